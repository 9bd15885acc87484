"""Why a layer cannot be converted, and so stays real."""

from collections import defaultdict

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from qtorch._core.compat import attributes_but_parameters
from qtorch.interop._converted import Converted
from qtorch.interop._kinds import kind_of
from qtorch.interop._references import reachable

#: The attribute in which a layer that was left real keeps the reason.
REASON = "_stays_real_because"

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def obstacles(model: nn.Module) -> dict[nn.Module, str | None]:
    """Each real layer of a convertible class, and why it must stay real, or None if it need not."""
    holders = defaultdict(list)
    for path, module in model.named_modules():
        for name, value in module.named_parameters(path, False, remove_duplicate=False):
            holders[_memory(value)].append(name)
        # A list or a partial would go on holding the real weight.
        for name, attribute in sorted(attributes_but_parameters(module).items()):
            is_empty = isinstance(attribute, (dict, set)) and not attribute
            for value in () if is_empty else reachable([attribute]):
                if isinstance(value, nn.Parameter):
                    holders[_memory(value)].append(f"{path}.{name}".lstrip("."))
    return {
        module: _obstacle(path, module, *found, holders)
        for path, module in model.named_modules()
        if not isinstance(module, Converted) and (found := kind_of(module))
    }


def _memory(value: nn.Parameter) -> int:
    """The same number for parameters that are one, or are views of one."""
    return (type(value) is nn.Parameter and not value.is_sparse and value.data_ptr()) or id(value)


def _obstacle(
    path: str, layer: nn.Module, kind: type[Converted], base: type, holders: dict[int, list[str]]
) -> str | None:
    own = dict(layer.named_parameters(recurse=False, remove_duplicate=False))
    if any(is_lazy(value) for value in own.values()):
        return "it is lazy: run the model once first"
    below = type(layer).__mro__[: type(layer).__mro__.index(base)]
    methods = [name for owner in below for name in vars(owner) if name.endswith("forward")]
    if methods or "forward" in vars(layer):
        return "it has a forward of its own"
    # Checked before any weight is read, since reading may update a parametrization's state.
    if nn.utils.parametrize.is_parametrized(layer) or not own.keys() >= {*kind.weight_names(layer)}:
        return "it is pruned or parametrized"
    for name in kind.weight_names(layer):
        weight = own[name]
        others = [held for held in holders[_memory(weight)] if held != f"{path}.{name}".lstrip(".")]
        if others:
            return f"it is tied to {others[0]}"
        if type(weight) is not nn.Parameter or weight.is_sparse or weight.dtype not in _DTYPES:
            return "its weight is not a plain tensor of floats"
        if not weight.numel():
            return "its weight is empty"
    misfits = [f"{name} = {size}" for name, size in kind.sizes(layer).items() if size % 4]
    return f"4 does not divide {', '.join(misfits)}" if misfits else None
