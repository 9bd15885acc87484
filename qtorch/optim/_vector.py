"""An optimizer's parameters as one flat vector, quaternions first."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from qtorch._core.devices import float64_device
from qtorch._core.numerics import widen
from qtorch.optim import _sphere
from qtorch.optim._groups import is_quaternion, is_unit
from qtorch.optim._masters import is_half


class ParameterVector:
    """The unknowns that a step moves: those of the parameters with a gradient and a learning rate.

    A unit quaternion q has three, which count as real ones. They start at 1, and 1 + v stands for
    q exp(v). Starting at 1 and not 0 makes a step round about as coarsely as q itself does.

    Vectors lie on the first parameter's device, or on the CPU if that has no float64.
    """

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        everything = [(p, group) for group in groups for p in group["params"]]
        places = {p: place for place, (p, _) in enumerate(everything)}
        members = [
            (p, group)
            for p, group in dict(everything).items()
            if p.requires_grad and p.grad is not None and p.numel() and group["lr"] != 0
        ]
        members.sort(key=lambda member: not _is_free_quaternion(*member))
        self.parameters: list[Tensor] = [p for p, _ in members]
        self._groups = [group for _, group in members]
        self._shapes = [shape_of_unknowns(*member) for member in members]
        #: The unit quaternions, as the step found them.
        self.units = {p: widen(p.detach()).clone() for p, group in members if is_unit(p, group)}
        #: Each one's place among all the parameters, and then the shape of its unknowns.
        self.layout = [[places[p], *shape] for p, shape in self._with_shapes()]
        self.sizes = [shape.numel() for shape in self._shapes]
        #: Where each parameter starts, and where the last one ends.
        self.edges = list(accumulate(self.sizes, initial=0))
        self.size = sum(self.sizes)
        #: How many of the leading entries are components of quaternions.
        self.quaternion_size = sum(p.numel() for p, g in members if _is_free_quaternion(p, g))
        self.dtype = reduce(torch.promote_types, (p.dtype for p in self.parameters), torch.float32)
        self._device = float64_device(members[0][0].device) if members else None
        self._is_uniform = all(
            (p.device, p.dtype) == (self._device, self.dtype) for p, _ in members
        )
        #: What :meth:`read` gave, and the parameters' values there, to which every trial returns.
        self._start: tuple[Tensor | None, list[Tensor]] = None, []
        for p in self.parameters:
            if p.is_complex() or (p.grad is not None and p.grad.is_sparse):
                raise TypeError(
                    "parameters must be real, with dense gradients: store complex ones with "
                    "torch.view_as_real, and build embeddings with sparse=False"
                )

    def flatten(self, gradients: Sequence[Tensor | None], stack: Sequence[int] = ()) -> Tensor:
        """Join the parameters' gradients into one, with respect to the unknowns.

        None is zeros. ``stack`` is the shape of any leading dimensions.
        """
        parts = []
        for (p, shape), g in zip(self._with_shapes(), gradients, strict=True):
            if g is not None and p in self.units:
                g = _sphere.in_own_frame(widen(p.detach()), widen(g))[..., 1:]
            parts.append(p.new_zeros((*stack, *shape)) if g is None else g)
        return self._join(parts, stack)

    def split(self, change: Tensor) -> list[Tensor]:
        """The adjoint of :meth:`flatten`: each parameter's change to first order, in its dtype."""
        changes = []
        for p, part in self._parts(change):
            if p in self.units:
                part = _sphere.displacement(self.units[p], part.to(self.units[p]))
            changes.append(part.to(p))
        return changes

    def read(self) -> Tensor:
        """The unknowns where the step starts."""
        pairs = self._with_shapes()
        start = self._join([p.new_ones(s) if p in self.units else p.detach() for p, s in pairs])
        self._start = start, [self.units.get(p, part) for p, part in self._parts(start)]
        return start

    def write(self, point: Tensor, *, final: bool = False) -> None:
        """Set the parameters. Until ``final`` autograd is not told, so its graph stays usable."""
        start, values = self._start
        if point is not start:
            values = [self._value(p, part) for p, part in self._parts(point)]
        for p, value in zip(self.parameters, values, strict=True):
            (p.detach() if final else p.data).copy_(value)
        torch.clear_autocast_cache()

    def rounded(self, point: Tensor) -> Tensor:
        """A point of this vector's dtype, with each part rounded to its parameter's."""
        if self._is_uniform:
            return point
        parts = self._parts(point)
        return self._join([part if p in self.units else part.to(p.dtype) for p, part in parts])

    def remainder(self, step: Tensor) -> Tensor | None:
        """What half types round away of a step from the start, or None if there are none."""
        if self._start[0] is None or not any(map(is_half, self.parameters)):
            return None
        parts = []
        for p, part in self._parts((self._start[0] + step).to(self.dtype)):
            exact = self._value(p, part)
            kept = exact.to(p.dtype).to(exact)
            parts.append(
                _sphere.in_own_frame(kept, exact)[..., 1:] if p in self.units else exact - kept
            )
        return self._join(parts)

    def setting(self, name: str, on_sphere: float | None = None) -> Tensor | float:
        """A per-group number: itself if all groups agree, or else a value for every entry.

        ``on_sphere``, if given, replaces it for unit quaternions.
        """
        values = [
            float(on_sphere if on_sphere is not None and p in self.units else group[name])
            for p, group in zip(self.parameters, self._groups, strict=True)
        ]
        if len(set(values)) == 1:
            return values[0]
        pairs = zip(self._with_shapes(), values, strict=True)
        return self._join(
            [p.new_full(shape, value, dtype=self.dtype) for (p, shape), value in pairs]
        )

    def radial_slopes(self, gradients: Sequence[Tensor | None]) -> Tensor:
        """Re(q* G) for each unknown of a unit quaternion, and 0 for the others."""
        parts = [
            _sphere.in_own_frame(self.units[p], widen(g.detach()))[..., :1].expand(shape)
            if g is not None and p in self.units
            else p.new_zeros(shape)
            for (p, shape), g in zip(self._with_shapes(), gradients, strict=True)
        ]
        return self._join(parts)

    def _value(self, p: Tensor, unknowns: Tensor) -> Tensor:
        if (q := self.units.get(p)) is None:
            return unknowns
        v = (unknowns - 1).to(q)
        return _sphere.moved(q, v) if v.any() else q

    def _with_shapes(self) -> Iterator[tuple[Tensor, torch.Size]]:
        return zip(self.parameters, self._shapes, strict=True)

    def _parts(self, vector: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        parts = vector.split_with_sizes(self.sizes, -1) if len(self.sizes) > 1 else [vector]
        stack, members = vector.shape[:-1], zip(self.parameters, self._shapes, parts, strict=True)
        return ((p, part if len(s) == 1 else part.view((*stack, *s))) for p, s, part in members)

    def _join(self, parts: Sequence[Tensor], stack: Sequence[int] = ()) -> Tensor:
        flat = [part.reshape(*stack, size) for part, size in zip(parts, self.sizes, strict=True)]
        if not self._is_uniform:  # moved first, as a part's device may lack the dtype
            flat = [part.to(self._device).to(self.dtype) for part in flat]
        return torch.cat(flat, -1)


def shape_of_unknowns(p: Tensor, group: dict[str, Any]) -> torch.Size:
    return torch.Size((*p.shape[:-1], 3)) if is_unit(p, group) else p.shape


def _is_free_quaternion(p: Tensor, group: dict[str, Any]) -> bool:
    return is_quaternion(p, group) and not is_unit(p, group)


def concatenated(parts: Sequence[Tensor]) -> Tensor:
    """:func:`torch.cat`, without a copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(list(parts))


def dot(a: Tensor, b: Tensor) -> float:
    if a.dtype != b.dtype:
        dtype = torch.promote_types(a.dtype, b.dtype)
        a, b = a.to(dtype), b.to(dtype)
    product = a.dot(b).item()
    if a.dtype == torch.float64 or 1e-25 < abs(product) < math.inf:
        return product
    return float(torch.dot(a.double(), b.double()))  # its terms may have left float32's range


def norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector, dtype=torch.float64))


def random_signs(like: Tensor, count: int, seed: int) -> Tensor:
    """Rows of ±1 that are the same on every rank, and leave torch's random state alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    bits = torch.randint(2, (count, len(like)), generator=generator, device="cpu", dtype=torch.int8)
    return (2 * bits - 1).to(like)
