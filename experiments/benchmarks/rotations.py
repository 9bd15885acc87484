"""Newton on the unit sphere against LBFGS, by the time to average a pose graph's rotations."""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from experiments.benchmarks.full_batch import LBFGS_SCALES, lbfgs, stepper
from experiments.benchmarks.pose_graphs import PoseGraph, read_g2o
from experiments.benchmarks.timing import Row
from qtorch._doctor.timing import Work, seconds
from qtorch.optim import QuaternionNewton

_TOLERANCE, _MOST_SECONDS, _SEEDS = 1e-8, 20, (0, 1, 2)


class _End(NamedTuple):
    seconds: float
    gradient_norm: float
    modulus_error: float


def run(device: torch.device, paths: list[Path]) -> Iterator[Row]:
    ours = {name: partial(_newton, name) for name in ("hessian", "gauss_newton")}
    others = {name: partial(_lbfgs, scale) for name, scale in LBFGS_SCALES.items()}
    for path in paths:
        graph = read_g2o(path, device)
        for start in ours.values():
            start(graph, graph.start.clone().requires_grad_())()  # which compiles any kernels
        races = [
            {name: _solve(graph, m, seed) for name, m in (ours | others).items()} for seed in _SEEDS
        ]
        for name in ours:
            for other in others:
                low, ratio, high = sorted(
                    race[other].seconds / race[name].seconds for race in races
                )
                note = "; ".join(_summary([race[n] for race in races]) for n in (name, other))
                yield Row(f"{path.stem}, {name}", other, ratio, low, high, 1, note)


def _newton(curvature: str, graph: PoseGraph, q: Tensor) -> Work:
    return stepper(QuaternionNewton([q], curvature=curvature, unit=True), partial(graph.loss, q))


def _lbfgs(scale: float, graph: PoseGraph, q: Tensor) -> Work:
    return lbfgs([q], lambda: graph.loss(_unit(q)), scale)


def _unit(q: Tensor) -> Tensor:
    return q / torch.linalg.vector_norm(q, dim=-1, keepdim=True)


def _solve(graph: PoseGraph, method: Callable[[PoseGraph, Tensor], Work], seed: int) -> _End:
    """From the file's estimate, with each orientation turned by about two degrees."""
    torch.manual_seed(seed)
    q = _unit(graph.start + 0.01 * torch.randn_like(graph.start)).requires_grad_()
    step, spent, slope = method(graph, q), 0.0, 1.0
    while slope > _TOLERANCE and spent < _MOST_SECONDS:
        spent += seconds(step)
        slope = float(torch.func.grad(lambda p: graph.loss(_unit(p)))(_unit(q.detach())).norm())
    return _End(spent, slope, float((q.detach().norm(dim=-1) - 1).abs().max()))


def _summary(ends: list[_End]) -> str:
    spent, slope, _ = map(statistics.median, zip(*ends, strict=True))
    return (
        f"{slope:.0e} in {spent:.1f} s, moduli within {max(e.modulus_error for e in ends):.0e} of 1"
    )
