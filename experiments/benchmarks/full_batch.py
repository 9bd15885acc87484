"""Gauss-Newton against LBFGS and torch-levenberg-marquardt, by the loss after equal time."""

import statistics
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

from experiments.benchmarks import small_problems
from experiments.benchmarks.small_problems import PROBLEMS, SmallProblem
from experiments.benchmarks.timing import Row, peer
from qtorch._doctor.timing import Work, seconds
from qtorch.optim import QuaternionNewton

_SECONDS, _SEEDS, _TURNS = 4.0, (0, 1, 2), 8
_OURS, _PEER = "Gauss-Newton", "torch-levenberg-marquardt"
#: torch's LBFGS stops learning the curvature once the loss is small, unless that is scaled up.
LBFGS_SCALES = {"LBFGS": 1.0, "LBFGS on 10¹² times the loss": 1e12}

#: The loss after each step, and the seconds by then.
Curve = list[tuple[float, float]]


def stepper(optimizer: Any, loss: Callable[[], Tensor]) -> Work:
    def closure() -> Tensor:
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return partial(optimizer.step, closure)


def lbfgs(parameters: Any, loss: Callable[[], Tensor], scale: float) -> Work:
    optimizer = torch.optim.LBFGS(
        parameters,
        max_eval=100,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )
    return stepper(optimizer, lambda: scale * loss())


def run(device: torch.device, out: Path) -> Iterator[Row]:
    methods: dict[str, Callable[[SmallProblem], Work]] = {
        _OURS: partial(_newton, "gauss_newton"),
        "exact Newton": partial(_newton, "hessian"),
        **{name: partial(_lbfgs, scale) for name, scale in LBFGS_SCALES.items()},
    }
    if library := peer("torch_levenberg_marquardt"):
        methods[_PEER] = partial(_levenberg_marquardt, library)
    figure = Figure(figsize=(11, 6), layout="constrained")
    *panels, corner = figure.subplots(2, 3).flat
    for problem, axes in zip(PROBLEMS, panels, strict=True):
        races = [_race(problem, methods, seed, device) for seed in _SEEDS]
        ends = {name: [max(race[name][-1][1], 1e-30) for race in races] for name in methods}
        for index, name in enumerate(methods):
            for race in races:
                axes.semilogy(*zip(*race[name], strict=True), f"C{index}", lw=1, alpha=0.8)
        axes.set(title=problem, xlabel="seconds", ylabel="loss")
        for name in list(methods)[1:]:
            low, ratio, high = sorted(t / o for t, o in zip(ends[name], ends[_OURS], strict=True))
            target = (1 if problem == "Classifier" else 10) if name in LBFGS_SCALES else None
            note = " against ".join(f"{statistics.median(ends[n]):.1e}" for n in (_OURS, name))
            yield Row(f"{problem}, loss after {_SECONDS:g} s", name, ratio, low, high, target, note)
    for index, name in enumerate(methods):
        corner.plot([], f"C{index}", label=name)
    corner.legend(loc="center")
    corner.axis("off")
    figure.savefig(out / "full-batch curves.png", dpi=90)


def _newton(curvature: str, problem: SmallProblem) -> Work:
    return stepper(QuaternionNewton(problem.model.parameters(), curvature=curvature), problem.loss)


def _lbfgs(scale: float, problem: SmallProblem) -> Work:
    return lbfgs(problem.model.parameters(), problem.loss, scale)


def _levenberg_marquardt(library: Any, problem: SmallProblem) -> Work:
    squared = problem.targets.is_floating_point()
    loss = library.loss.MSELoss() if squared else library.loss.CrossEntropyLoss()
    solver = "cholesky" if squared else "qr"  # the first is quicker, and the second its default
    module = library.training.LevenbergMarquardtModule(problem.model, loss, solve_method=solver)
    return partial(module.training_step, problem.inputs, problem.targets)


def _race(
    name: str,
    methods: Mapping[str, Callable[[SmallProblem], Work]],
    seed: int,
    device: torch.device,
) -> dict[str, Curve]:
    """The methods take turns. A step that ends after the time is up does not count."""
    runs = {}
    for method, start in methods.items():
        derive = small_problems.by_transform if method == _PEER else small_problems.by_autograd
        start(small_problems.build(name, seed, device, derive))()  # which compiles any kernels
        problem = small_problems.build(name, seed, device, derive)
        runs[method] = problem, start(problem)
    curves = {method: [(0.0, problem.loss().item())] for method, (problem, _) in runs.items()}
    for turn in range(1, _TURNS + 1):
        for method, (problem, step) in runs.items():
            while (spent := curves[method][-1][0]) < _SECONDS * turn / _TURNS:
                curves[method].append((spent + seconds(step), problem.loss().item()))
    return {method: curve[:-1] for method, curve in curves.items()}
