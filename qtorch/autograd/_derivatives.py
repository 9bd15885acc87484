"""The derivatives that a user's op states, as linear maps."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion
from qtorch._core.lazy_imports import import_symbolic_shapes
from qtorch._core.table import UNITS
from qtorch.algebra._basic import involution
from qtorch.algebra._product import conj, mul


class QuaternionDerivative:
    """df = Σ_μ (∂f/∂q^μ) dq^μ, for a quaternion-valued f and one of its inputs."""

    def __init__(self, parts: Sequence[Tensor], q: Tensor, shape: torch.Size) -> None:
        self.parts, self._input_shape, self._shape = parts, q.shape, shape

    def differential(self, dq: Tensor) -> Tensor:
        terms = zip(self.parts, UNITS, strict=True)
        return total([self.times(part, involution(dq, mu)) for part, mu in terms])

    def gradient(self, g: Tensor) -> Tensor:
        """The chain rule: 4∇_q* = Σ_μ ((∂f/∂q^μ)* g)^μ, where g is 4∇_f*."""
        terms = []
        for part, mu in zip(self.parts, UNITS, strict=True):
            term = involution(mul(conj(part), g.reshape(self._spread_shape(part))), mu)
            terms.append(_fit(term, self._input_shape))
        return total(terms)

    def times(self, part: Tensor, dq: Tensor) -> Tensor:
        """One term of the differential, in the value's shape."""
        return _fit(mul(part, dq), self._spread_shape(part)).reshape(self._shape)

    def _spread_shape(self, part: Tensor) -> tuple[int, ...]:
        """The value's shape, with room for the input's dimensions if ``part`` is a Jacobian."""
        return (*self._shape[:-1], *[1] * (part.ndim - len(self._shape)), 4)


class RealDerivative:
    """df = 4 Re(∇_q*ᴴ dq), for a real-valued f and one of its inputs."""

    def __init__(self, part: Tensor, q: Tensor, shape: torch.Size) -> None:
        self.part, self._input_shape, self._shape = part, q.shape, shape
        self._spread_shape = (*shape, *[1] * (max(part.ndim, q.ndim) - len(shape)))

    def differential(self, dq: Tensor) -> Tensor:
        return _fit(4 * self.part * dq, self._spread_shape).reshape(self._shape)

    def gradient(self, g: Tensor) -> Tensor:
        return _fit(4 * self.part * g.reshape(self._spread_shape), self._input_shape)


Derivative = QuaternionDerivative | RealDerivative


def interpret(stated: Any, qs: Sequence[Tensor], shape: torch.Size) -> list[Derivative]:
    """Read what ``derivatives`` returned, for a value of this shape."""
    if len(qs) == 1 and (isinstance(stated, Tensor) or len(stated) == 4):
        stated = (stated,)
    if isinstance(stated, Tensor) or len(stated) != len(qs):
        count = "a tensor" if isinstance(stated, Tensor) else len(stated)
        raise ValueError(f"derivatives must return one entry per input, {len(qs)}, got {count}")
    keeps_quaternions = shape[-1:] == (4,) and all(len(shape) >= q.ndim for q in qs)
    derivatives: list[Derivative] = []
    for index, (entry, q) in enumerate(zip(stated, qs, strict=True)):
        name = f"the derivative for input {index}"
        if isinstance(entry, Tensor) and not keeps_quaternions:
            check_quaternion(name, entry)
            derivatives.append(RealDerivative(entry, q, shape))
            continue
        too_few_dimensions = isinstance(entry, Tensor) and entry.ndim <= len(shape)
        if too_few_dimensions or len(entry) != 4 or shape[-1:] != (4,):
            raise ValueError(
                f"{name} must be the four ∂f/∂q^μ, for μ = 1, i, j, k, for a quaternion value, "
                f"and the one tensor ∇_q* f if it is real; the value has shape {tuple(shape)}"
            )
        parts = list(entry)
        for part in parts:
            check_quaternion(name, part)
        derivatives.append(QuaternionDerivative(parts, q, shape))
    return derivatives


def _fit(tensor: Tensor, shape: Sequence[int]) -> Tensor:
    """Broadcast where ``shape`` is larger, and sum where it is smaller."""
    import_symbolic_shapes()
    return tensor.expand(torch.broadcast_shapes(tensor.shape, shape)).sum_to_size(*shape)


def total(terms: Sequence[Tensor]) -> Tensor:
    return sum(terms[1:], terms[0])
