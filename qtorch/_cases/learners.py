"""The filters, the optimizers and the metrics, which are compared by their results and state."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor

import qtorch
from qtorch import linalg, optim
from qtorch._cases.case import NO_HALF, Case, indices, layer, op, randn

_LEARNS = {"derivatives": "it keeps a state"}


def rows() -> Iterator[Case]:
    yield from _filters()
    yield from _optimizers()
    metric = partial(op, call=_measured, exempt=_LEARNS)
    for name in ("QuaternionMSE", "PredictionGain", "GeodesicError"):
        yield metric(f"metrics.{name}", [(38, 4)] * 2)
    for name in ("MeanRank", "MeanReciprocalRank", "HitsAtK"):
        yield metric(f"metrics.{name}", [(38, 19), indices(19, 38)])


def _filters() -> Iterator[Case]:
    variants: dict[str, dict[str, Any]] = {
        "QLMS": {},
        "QLMS normalized": {"step": 0.6, "normalized": True, "leak": 0.05, "eps": 0.1},
        "QLMS widely linear": {"step": 0.002, "widely_linear": True},
        "QLMS tanh": {"activation": "tanh", "leak": 0.3},
        "QRLS": {"forgetting": 0.95, "regularization": 1.0},
        "QAffineProjection": {"order": 3, "eps": 0.01},
    }
    signals, kernel = [(3, 30, 2, 4), (3, 30, 3, 4)], {"kernel run_filter"}
    for name, options in variants.items():
        options |= {"streams": 3, "takes": kernel, "exempt": _LEARNS}
        yield layer(f"filters.{name}", signals, 2, 3, 3, **options)
    yield op("filters.QLMS differentiated", [(12, 2, 4), (12, 1, 4)], call=_fresh, exempt=NO_HALF)
    statistic = NO_HALF | {"derivatives": "it reads its signal in float64"}
    yield op("filters.wiener", [(99, 2, 4), (99, 3, 4)], 3, exempt=statistic)
    yield op("filters.step_limits", [(99, 2, 4)], 3, exempt=statistic)


def _fresh(kind: Any, x: Tensor, d: Tensor) -> Tensor:
    return kind(2, 1, 2, device=x.device, dtype=x.dtype)(x, d)


def _optimizers() -> Iterator[Case]:
    def stepping(name: str, shape: tuple[int, ...], **row: Any) -> Case:
        return op(f"optim.Quaternion{name}", [shape], call=_stepped, exempt=_LEARNS, **row)

    adam, product, few = {"kernel adam_update"}, {"kernel stacked_product"}, (4, 2, 3, 3, 4)
    yield stepping("Adam", (3, 1, 70, 64, 4), betas=(0.8, 0.9), eps=0.01, takes=adam)
    yield stepping("Adam amsgrad", few, amsgrad=True, weight_decay=0.1)
    yield stepping("Adam capturable", few, capturable=True)
    yield stepping("Adam unit", few, unit=True)
    yield stepping("Muon", (6, 3, 17, 20, 4), takes=product, slack=3)
    yield stepping("SOAP", (6, 3, 17, 20, 4), takes=product | adam, slack=100)

    # These run to the minimum, since rounding may send a line search or cg another way.
    def fitting(name: str, steps: int, **options: Any) -> Case:
        options["exempt"] = _LEARNS | {"half": "the loss is too coarse to find the minimum"}
        inputs = _near_one, (64, 3, 4), _near_one
        return op(f"optim.Quaternion{name}", inputs, steps, call=_fitted, slack=3, **options)

    yield fitting("CG", 25)
    for solver in ("dense", "cg"):
        for mode in ("exact", "approximate"):
            yield fitting(f"Newton {mode}, {solver}", 12, mode=mode, solver=solver)
        yield fitting(f"Newton Gauss-Newton, {solver}", 8, curvature="gauss_newton", solver=solver)
    yield fitting("Newton unit", 8, unit=True)


def _stepped(kind: Any, gradients: Tensor, **options: Any) -> Tensor:
    """Where weights end at ``lr=0.1``, for gradients ``(steps, weights, *shape)``.

    They start at 0, or at 1 if they are unit quaternions.
    """
    weights = [torch.zeros_like(g) for g in gradients[0]]
    for weight in weights:
        weight[..., 0] = "unit" in options
    optimizer = kind([weight.requires_grad_() for weight in weights], lr=0.1, **options)
    for step in gradients:
        for weight, gradient in zip(weights, step, strict=True):
            weight.grad = gradient.clone()
        optimizer.step()
    return torch.stack(weights).detach()


def _near_one() -> Tensor:
    return qtorch.normalize(torch.tensor([2.0, 0, 0, 0]) + randn(3, 3, 4))


def _fitted(
    kind: Any, start: Tensor, x: Tensor, teacher: Tensor, steps: int, **options: Any
) -> Tensor:
    """How far the weights of a one-layer network move as it learns from a teacher."""
    weight = start.clone().requires_grad_()
    optimizer = kind([weight], **options)
    target = (linalg.matmul(x, teacher) / 8).tanh()

    def closure() -> Tensor:
        optimizer.zero_grad()
        loss = optim.sum_of_squares((linalg.matmul(x, weight) / 8).tanh() - target)
        loss.backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return weight.detach() - start


def _measured(kind: Any, preds: Tensor, target: Tensor) -> Tensor:
    metric = kind().to(preds.device)
    for batch in zip(preds.chunk(2), target.chunk(2), strict=True):
        metric.update(*batch)
    return metric.compute()
