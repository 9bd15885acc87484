"""The approximate Newton step's error, beside its bound."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

import qtorch
from qtorch import calculus

_TAPS = range(1, 9)


def error_and_bound(f: Callable[[Tensor], Tensor], q: Tensor, block: str) -> tuple[float, float]:
    """The step's relative error in the norm that its block defines, and the bound on that."""
    hessian = torch.func.hessian(f)(q).reshape(q.numel(), q.numel())

    def length(v: Tensor) -> Tensor:
        units, v = torch.eye(4, dtype=q.dtype)[:, None], v.reshape(-1, 4)
        turned = (qtorch.mul(v, units) if block == "qq*" else qtorch.mul(units, v)).flatten(1)
        return (turned @ hessian * turned).sum().sqrt()

    exact = calculus.newton_step(f, q)
    approximate = calculus.newton_step(f, q, method="approximate", block=block)
    bound = calculus.approximation_bound(f, q, block=block)
    return float(length(approximate - exact) / length(exact)), float(bound)


def draw_errors(axes: Any, signal: Tensor) -> None:
    """On forecasting ``signal`` by least squares, from random weights."""
    torch.manual_seed(0)
    for colour, block in (("C4", "qq*"), ("C5", "q*q")):
        found = []
        for taps in _TAPS:
            windows, targets = signal[:-1].unfold(0, taps, 1).mT, signal[taps:, None]

            def loss(weight: Tensor, x: Tensor = windows, y: Tensor = targets) -> Tensor:
                return qtorch.nn.functional.mse_loss(qtorch.nn.functional.linear(x, weight), y)

            found.append(error_and_bound(loss, torch.randn(1, taps, 4).double(), block))
        errors, bounds = zip(*found, strict=True)
        axes.plot(_TAPS, errors, f"{colour}o", label=f"error, {block}")
        axes.plot(_TAPS, bounds, colour, label=f"bound, {block}")
    axes.set(xlabel="taps", title="Least squares: the approximate step")
    axes.legend(frameon=False)
