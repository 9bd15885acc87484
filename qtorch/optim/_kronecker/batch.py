"""Parameters that step together, in a few calls however many they are."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from qtorch._core import compat
from qtorch._core.numerics import widen, widen_dtype
from qtorch.optim._groups import Mark, dimensions, is_quaternion, marks_in
from qtorch.optim._masters import MASTER, is_half, take_up_writes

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
    marks = dict(zip(map(id, group["params"]), marks_in(group), strict=True))
    return {p: _form_of(p, group, marks[id(p)]) for p in params}


def _form_of(p: Tensor, group: Mapping[str, Any], mark: Mark) -> Form:
    quaternion = is_quaternion(p, group, mark)
    components, sides = 4 if quaternion else 1, dimensions(p, quaternion)
    if quaternion and group["unit"]:
        return Form("unit", components)
    if len(sides) > 2:
        stacked = group.get("stacked")
        if stacked is None and mark == "stack":
            stacked = True
        if stacked is None and mark == "unmarked" and p.ndim == 3:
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
        #: By name: ``(batch, *shape)`` for matrices, flat for masters, else ``(entries, 1 or 4)``.
        self.state: dict[str, Tensor] = {}
        self._views: list[dict[str, Tensor]] = [{} for _ in params]
        for name, first in shapes[0].items():
            parts = [
                entry[name].to(like) if name in entry else like.new_zeros(own[name])
                for entry, own in zip(entries, shapes, strict=True)
            ]
            joined = torch.cat([part.flatten() for part in parts])
            views = joined.split([part.numel() for part in parts])
            for own, part, view in zip(self._views, parts, views, strict=True):
                own[name] = view.view(part.shape)
            width = first[-1] if form.components == 4 else 1
            if name == MASTER:
                self.state[name] = joined
            else:
                self.state[name] = joined.view((-1, *first[-3:]) if form.sides else (-1, width))
        for entry, own in zip(entries, self._views, strict=True):
            if MASTER not in own:
                entry.pop(MASTER, None)
            entry.update(own, step=entry.get("step", 0))  # at once, in case of Ctrl-C
        #: What a step changes: the parameters, or the masters of half-precision ones.
        self.values = [own.get(MASTER, p) for p, own in zip(params, self._views, strict=True)]

    def holds(self, entries: Sequence[Mapping[str, Any]]) -> bool:
        """Whether these states are still views of the joined tensors."""
        rows = zip(entries, self._entries, self._views, strict=True)
        return all(
            entry is old and entry.get(name) is view
            for entry, old, own in rows
            for name, view in own.items()
        )

    def split(self, joined: Tensor) -> list[Tensor]:
        parts = joined.reshape(-1).split(self._sizes)
        return [part.view_as(p) for p, part in zip(self.params, parts, strict=True)]

    @property
    def step(self) -> int:
        """The number of the step under way, from 1."""
        return int(self._entries[0]["step"]) + 1

    def start_step(self) -> None:
        if is_half(self.params[0]):
            take_up_writes([self.state[MASTER]], [torch.cat([p.flatten() for p in self.params])])

    def finish_step(self) -> None:
        """Counting last, SOAP does again whatever Ctrl-C cut short, such as its first bases."""
        if is_half(self.params[0]):
            compat.foreach_copy_(self.params, self.values)
        for entry in self._entries:
            entry["step"] += 1

    def move(self, direction: Tensor, rate: float = 1) -> None:
        compat.foreach_add_(self.values, self.split(direction), alpha=rate)
