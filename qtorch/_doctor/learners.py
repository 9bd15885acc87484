"""Checks of the filters, the optimizers and the metrics."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import qtorch
from qtorch import linalg, optim
from qtorch._doctor.check import Check, of_function
from qtorch._doctor.ops import op, then


def filters() -> Iterator[Check]:
    variants: dict[str, dict[str, Any]] = {
        "QLMS": {},
        "QLMS normalized": {"step": 0.5, "normalized": True},
        "QLMS widely linear": {"step": 0.002, "widely_linear": True},
        "QLMS tanh": {"activation": "tanh"},
        "QRLS": {"regularization": 1.0},
        "QAffineProjection": {},
    }
    for name, options in variants.items():
        build = partial(getattr(qtorch.filters, name.split()[0]), 2, 3, 3, streams=3, **options)
        signals = [(3, 40, 2, 4), (3, 40, 3, 4)]
        yield Check(f"filters.{name}", build, signals, derivatives=False)
    short = (12, 2, 4), (12, 1, 4)
    yield of_function("filters.QLMS differentiated", _learning, *short, halves=False)
    statistic = partial(op, call=then(3), derivatives=False, halves=False)
    yield statistic("filters.wiener", (99, 2, 4), (99, 3, 4))
    yield statistic("filters.step_limits", (99, 2, 4))


def _learning(x: Tensor, d: Tensor) -> Tensor:
    return qtorch.filters.QLMS(2, 1, 2, device=x.device, dtype=x.dtype)(x, d)


def _fit(
    build: Callable[..., Any], steps: int, start: Tensor, x: Tensor, teacher: Tensor
) -> Tensor:
    """How far the weights of a one-layer network move as it learns from a teacher."""
    weight = start.clone().requires_grad_()
    optimizer = build([weight])
    target = (linalg.matmul(x, teacher) / 8).tanh()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = optim.sum_of_squares((linalg.matmul(x, weight) / 8).tanh() - target)
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return weight.detach() - start


def optimizers() -> Iterator[Check]:
    def check(
        name: str, steps: int, halves: bool = False, slack: float = 3, **options: Any
    ) -> Check:
        build = partial(getattr(optim, name.split()[0]), **options)
        inputs = _near_one, (64, 3, 4), _near_one
        function = partial(_fit, build, steps)
        return of_function(
            f"optim.{name}", function, *inputs, derivatives=False, halves=halves, slack=slack
        )

    yield check("QuaternionAdam", 4, True, lr=0.1)
    yield check("QuaternionAdam amsgrad", 4, True, lr=0.1, amsgrad=True, weight_decay=0.1)
    yield check("QuaternionAdam capturable", 4, True, lr=0.1, capturable=True)
    yield check("QuaternionAdam unit", 4, True, lr=0.1, unit=True)
    yield check("QuaternionMuon", 4, True, lr=0.1)
    yield check("QuaternionSOAP", 4, True, 30, lr=0.1)
    # These run to the minimum, since rounding may send a line search or cg another way.
    yield check("QuaternionCG", 25)
    for solver in ("dense", "cg"):
        for mode in ("exact", "approximate"):
            yield check(f"QuaternionNewton {mode}, {solver}", 12, mode=mode, solver=solver)
        name = f"QuaternionNewton Gauss-Newton, {solver}"
        yield check(name, 8, curvature="gauss_newton", solver=solver)
    yield check("QuaternionNewton unit", 8, unit=True)


def _near_one() -> Tensor:
    return qtorch.normalize(torch.tensor([2.0, 0, 0, 0]) + torch.randn(3, 3, 4))


def _measure(kind: Callable[[], Any], preds: Tensor, target: Tensor) -> Tensor:
    metric = kind().to(preds.device)
    for batch in zip(preds.chunk(2), target.chunk(2), strict=True):
        metric.update(*batch)
    return metric.compute()


def metrics() -> Iterator[Check]:
    def check(name: str, *inputs: Any) -> Check:
        function = partial(_measure, getattr(qtorch.metrics, name))
        return of_function(f"metrics.{name}", function, *inputs, derivatives=False)

    for name in ("QuaternionMSE", "PredictionGain", "GeodesicError"):
        yield check(name, (38, 4), (38, 4))
    for name in ("MeanRank", "MeanReciprocalRank", "HitsAtK"):
        yield check(name, (38, 19), lambda: torch.randint(19, (38,)))
