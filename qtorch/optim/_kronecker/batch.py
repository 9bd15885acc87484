"""Parameters that step together, in a few calls however many they are."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from qtorch._core import compat
from qtorch._core.numerics import widen, widen_dtype
from qtorch.optim._groups import dimensions, is_quaternion, unmarked_in

#: The shape of each of a parameter's state tensors.
Shapes = Mapping[str, tuple[int, ...]]


class Form(NamedTuple):
    """How a parameter is stepped."""

    kind: Literal["matrix", "entries", "unit"]
    #: 4 for quaternions, and 1 for reals.
    components: int
    #: The rows and columns of a matrix, or of each one in a stack.
    sides: tuple[int, ...] = ()

    def join(self, tensors: Sequence[Any]) -> Tensor:
        """Tensors of this form, in a new ``(batch, rows, columns, c)`` or ``(entries, c)``."""
        joined = torch.cat([tensor.flatten() for tensor in tensors])
        return widen(joined.view(-1, *self.sides, self.components))


def forms_of(params: Iterable[Tensor], group: Mapping[str, Any]) -> dict[Tensor, Form]:
    unmarked = dict(zip(map(id, group["params"]), unmarked_in(group), strict=True))
    return {p: _form_of(p, group, unmarked[id(p)]) for p in params}


def _form_of(p: Tensor, group: Mapping[str, Any], unmarked: bool) -> Form:
    quaternion = is_quaternion(p, group, unmarked)
    components, sides = 4 if quaternion else 1, dimensions(p, quaternion)
    if quaternion and group["unit"]:
        return Form("unit", components)
    if len(sides) > 2:
        stacked = group.get("stacked")
        if stacked is None and unmarked and p.ndim == 3:
            sides = ()  # a convolution's weight or a stack: Adam's step is right for both
        elif stacked is True or (stacked and tuple(p.shape) in map(tuple, stacked)):
            sides = sides[-2:]
        else:
            sides = sides[0], math.prod(sides[1:])
    if group["matrix"] and len(sides) == 2 and min(sides) > 1:
        return Form("matrix", components, sides)
    return Form("entries", components)


class Batch:
    """Parameters of one form, dtype, device and step count, with their states joined.

    Each parameter's entry in the optimizer's state holds views of the joined tensors, so a
    ``state_dict`` has torch's usual layout.

    Args:
        params: the parameters.
        form: theirs.
        entries: their states. Empty ones are filled with zeros.
        shapes: the shapes of each state.
    """

    def __init__(
        self,
        params: Sequence[Tensor],
        form: Form,
        entries: Sequence[dict[str, Any]],
        shapes: Sequence[Shapes],
    ) -> None:
        self.params, self.form, self._entries = list(params), form, entries
        self._sizes = [p.numel() for p in params]
        like = params[0].new_empty(0, dtype=widen_dtype(params[0].dtype))
        #: By name: ``(batch, *shape)`` for matrices, and else ``(entries, 1 or 4)``.
        self.state: dict[str, Tensor] = {}
        self._views: list[tuple[dict[str, Any], str, Tensor]] = []
        for name, first in shapes[0].items():
            parts = [
                entry[name].to(like) if name in entry else like.new_zeros(own[name])
                for entry, own in zip(entries, shapes, strict=True)
            ]
            joined = torch.cat([part.flatten() for part in parts])
            views = joined.split([part.numel() for part in parts])
            for entry, part, view in zip(entries, parts, views, strict=True):
                entry[name] = view.view(part.shape)
                self._views.append((entry, name, entry[name]))
            width = first[-1] if form.components == 4 else 1
            self.state[name] = joined.view((-1, *first[-3:]) if form.sides else (-1, width))
        for entry in entries:
            entry.setdefault("step", 0)

    def holds(self, entries: Sequence[Mapping[str, Any]]) -> bool:
        """Whether these states are still views of the joined tensors."""
        same = all(new is old for new, old in zip(entries, self._entries, strict=True))
        return same and all(entry.get(name) is view for entry, name, view in self._views)

    def split(self, joined: Tensor) -> list[Tensor]:
        parts = joined.reshape(-1).split(self._sizes)
        return [part.view_as(p) for p, part in zip(self.params, parts, strict=True)]

    def count_step(self) -> int:
        for entry in self._entries:
            entry["step"] += 1
        return int(self._entries[0]["step"])

    def move(self, direction: Tensor, rate: float = 1) -> None:
        compat.foreach_add_(self.params, self.split(direction), alpha=rate)
