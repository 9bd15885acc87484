"""The GHR calculus, on two functions that couple all components."""

from collections.abc import Iterator

import torch
from torch import Tensor

import qtorch
from qtorch._cases.case import NO_HALF, NO_OPERAND, Case, op, placed, randn

_POINT = (2, 4)
_TRANSFORM = {"export": "torch.export does not trace torch.func transforms"}


def bowl(q: Tensor) -> Tensor:
    """A convex real function."""
    return q.square().sum() + (q.flatten().cumsum(0) / 3).square().sum().add(1).sqrt()


def bend(q: Tensor) -> Tensor:
    return q.sin() * q.roll(1, -1)


class _Squared(qtorch.autograd.GHRFunction):
    @staticmethod
    def value(*qs: Tensor) -> Tensor:
        return qtorch.mul(qs[0], qs[0])

    @staticmethod
    def derivatives(*qs: Tensor) -> list[Tensor]:
        (q,) = qs
        units = torch.eye(4, dtype=q.dtype, device=q.device)
        parts = [qtorch.conj(mu) * qtorch.real(qtorch.mul(q, mu), True) for mu in units]
        return [parts[0] + q, *parts[1:]]


def rows() -> Iterator[Case]:
    yield op("calculus.augment", [(3, 4)])
    yield op("calculus.deaugment", [lambda: qtorch.calculus.augment(randn(3, 4))])
    yield op("calculus.augmentation_matrix", [(1,)], 2, call=placed, exempt=NO_OPERAND)
    for name, inputs, call, exempt in (
        ("jacobian", [_POINT, (4,)], lambda f, q, mu: f(bend, mu=mu)(q), {}),
        ("grad", [_POINT], lambda f, q: f(bowl)(q), {}),
        ("hessian", [_POINT], lambda f, q: f(bowl)(q), {}),
        ("augmented_hessian", [_POINT], lambda f, q: f(bowl)(q), {}),
        ("hvp", [_POINT] * 2, lambda f, q, v: f(bowl)(q, v), {}),
        ("taylor", [_POINT] * 2, lambda f, q, step: f(bowl, q)(step), {}),
        ("newton_step", [_POINT], lambda f, q: f(bowl, q, method="schur"), NO_HALF),
        ("approximation_bound", [_POINT], lambda f, q: f(bowl, q), NO_HALF),
    ):
        yield op(f"calculus.{name}", inputs, call=call, exempt=_TRANSFORM | exempt)
    yield op("autograd.GHRFunction", [(3, 4)], call=lambda _, q: _Squared.apply(q))
