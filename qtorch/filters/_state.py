"""Changing a filter's buffers all at once, and loading those that were stored."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qtorch._core.compat import in_func_transform, outside_transforms, own_buffers
from qtorch._core.devices import as_float64
from qtorch._core.numerics import widen
from qtorch._kernels.filter_rules import all_or_none

#: The buffers that only a filter with an automatic setting has.
AUTOMATIC_STATE = ("level", "ceilings")


def store(buffers: Mapping[str, Tensor], values: Mapping[str, Tensor]) -> None:
    """Overwrite all these buffers or none, without the values' derivatives."""
    all_or_none(_overwrite, [(buffers[name], value) for name, value in values.items()])


def _overwrite(buffer: Tensor, value: Tensor) -> None:
    if torch.func.debug_unwrap(buffer) is buffer and in_func_transform():
        # torch.func forbids writing to a tensor that the transformed function was not given.
        outside_transforms(Tensor.copy_, buffer, value)
    else:
        buffer.copy_(value.detach())


def widened_level(level: Tensor) -> Tensor:
    """Release 0.2.0 stored the level alone, without its window."""
    return nn.functional.pad(level.unsqueeze(-1), (0, 2))


@torch.no_grad()
def load_whole(
    layer: nn.Module, doubles: list[str], state: dict[str, Any], prefix: str, assign: bool
) -> None:
    """Fit a state dict to the filter, and load it at once, before torch does so entry by entry."""
    buffers, peak = own_buffers(layer), state.get(f"{prefix}peak")
    if isinstance(peak, Tensor):  # it may come from a filter with other settings
        level = state.get(f"{prefix}level")
        if isinstance(level, Tensor) and level.shape == peak.shape:
            state[f"{prefix}level"] = widened_level(level)
        for name in AUTOMATIC_STATE:
            if name in buffers:
                state.setdefault(prefix + name, peak.new_zeros(buffers[name].shape))
            else:
                state.pop(prefix + name, None)
    # Narrow ones are widened, since ``assign=True`` would keep their dtype.
    given = {
        name: as_float64(value) if name in doubles else widen(value)
        for name in buffers
        if isinstance(value := state.get(prefix + name), Tensor)
    }
    settings = {n: p for n, p in layer.named_parameters(recurse=False) if type(p) is nn.Parameter}
    if not assign:  # which leaves it to torch to wrap them
        given |= {n: v for n in settings if type(v := state.get(prefix + n)) is Tensor}
    own = {**buffers, **settings}
    if misfits := [name for name, value in given.items() if value.shape != own[name].shape]:
        # torch names these, but would first load the others.
        given = {name: given[name] if name in misfits else own[name] for name in given}
    elif assign:
        all_or_none(layer.__setattr__, given.items())
    elif not any(value.is_meta for value in given.values()):
        store(own, given)
    state.update({prefix + name: value for name, value in given.items()})
