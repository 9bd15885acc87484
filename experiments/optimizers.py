"""Newton, conjugate gradients and baselines on two small problems, by steps and by time.

They are least squares and a small network. The steps run in a plain loop: a Trainer's own
time would swamp those of the cheap methods.
"""

import math
import time
import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

import qtorch
from experiments.approximation import draw_errors
from experiments.record import spread
from experiments.report import Report, markdown, panels
from experiments.study import Settings, Study

_SECONDS, _TOLERANCE = 2.0, 1e-8
_RATES = (0.003, 0.01, 0.03, 0.1, 0.3)
_NEWTON = "qtorch.optim.QuaternionNewton"
_OPTIMIZERS: dict[str, tuple[str, dict[str, Any]]] = {
    "gradient descent": ("torch.optim.SGD", {"lr": _RATES}),
    "Adam": ("torch.optim.Adam", {"lr": _RATES}),
    "LBFGS": (
        "torch.optim.LBFGS",
        {"max_iter": 1, "max_eval": 25, "line_search_fn": "strong_wolfe", "tolerance_change": 0},
    ),
    "QuaternionCG": ("qtorch.optim.QuaternionCG", {}),
    "approximate Newton, qq*": (_NEWTON, {"mode": "approximate", "block": "qq*"}),
    "approximate Newton, q*q": (_NEWTON, {"mode": "approximate", "block": "q*q"}),
    "exact Newton": (_NEWTON, {}),
}


class Network(nn.Sequential):
    """``hidden`` tanh quaternions, or with none, the linear map of quaternion least squares."""

    def __init__(self, taps: int = 4, hidden: int = 3) -> None:
        if hidden:
            super().__init__(
                qtorch.nn.QLinear(taps, hidden), nn.Tanh(), qtorch.nn.QLinear(hidden, 1)
            )
        else:
            super().__init__(qtorch.nn.QLinear(taps, 1, bias=False))


class _Descent(NamedTuple):
    """The loss at the start and after each step, and the seconds spent by then."""

    losses: Any
    seconds: Any


def compare(study: Study) -> Report:
    linear = {"model.network.hidden": 0}
    data = study.build(linear, 0).datamodule
    data.setup()
    windows, targets = data.splits["train"]
    solution = qtorch.linalg.lstsq(qtorch.conj(windows), qtorch.conj(targets)).solution
    fitted = qtorch.conj(qtorch.linalg.matmul(qtorch.conj(windows), solution))
    least = float(qtorch.nn.functional.mse_loss(fitted, targets))

    figure, grid = panels(2, 3, 12, 7)
    rows = []
    for name in _OPTIMIZERS:
        squares = _tuned(study, name, linear, least * (1 + _TOLERANCE))
        networks = _tuned(study, name, {}, 0)
        solved = all(run.losses[-1] <= least * (1 + _TOLERANCE) for run in squares)
        steps = spread((len(run.losses) - 1 for run in squares), ".0f")
        milliseconds = spread((1e3 * run.seconds[-1] for run in squares), ".0f")
        rows.append(
            [
                name,
                *([steps, milliseconds] if solved else ["not solved", ""]),
                spread((run.losses[: 20 + 1][-1] for run in networks), ".4f"),
                spread((run.losses[-1] for run in networks), ".4f"),
            ]
        )
        excess = np.maximum(squares[0].losses / least - 1, _TOLERANCE / 100)
        for axes, run, values in (
            (grid[0], squares[0], excess),
            (grid[1], networks[0], networks[0].losses),
        ):
            axes[0].plot(range(1, len(values)), values[1:], ".-", ms=2, label=name)
            axes[1].plot(run.seconds[1:], values[1:], ".-", ms=2)
    for column, unit in enumerate(("step", "seconds")):
        grid[0, column].set(xlabel=unit, xscale="log", yscale="log", title="Least squares")
        grid[1, column].set(
            xlabel=unit, xscale="log", title="Network", ylim=(0.6 * least, 1.6 * least)
        )
    grid[0, 0].set_ylabel("loss / least − 1")
    grid[1, 0].set_ylabel("training loss")
    draw_errors(grid[0, 2], data.signal[: len(windows)])
    grid[1, 2].legend(*grid[0, 0].get_legend_handles_labels(), frameon=False, loc="center")
    grid[1, 2].set_axis_off()
    header = ["optimizer", "least squares: steps", "ms", "network: loss after 20 steps"]
    return Report(markdown([*header, f"after {_SECONDS:g} s"], rows), figure)


def _tuned(study: Study, name: str, settings: Settings, goal: float) -> list[_Descent]:
    """The runs at the learning rate, if it takes one, that does best on a seed of its own."""
    class_path, options = _OPTIMIZERS[name]

    def outcome(candidate: Settings) -> tuple[float, int]:
        losses = _descend(study, candidate, study.seeds, goal).losses
        return max(np.nan_to_num(losses[-1], nan=math.inf), goal), len(losses)

    choices = [{"lr": rate} for rate in options["lr"]] if "lr" in options else [options]
    candidates = [
        {**settings, "model.optimizer": {"class_path": class_path, "init_args": choice}}
        for choice in choices
    ]
    best = min(candidates, key=outcome)  # even a lone candidate runs, which loads its kernels
    study.save_config(f"{'least squares' if settings else 'network'}, {name}", best)
    return [_descend(study, best, seed, goal) for seed in range(study.seeds)]


def _descend(study: Study, settings: Settings, seed: int, goal: float) -> _Descent:
    cli = study.build(settings, seed)
    cli.datamodule.setup()
    model, (x, y) = cli.model.double(), cli.datamodule.splits["train"]
    x, optimizer = x.contiguous(), model.configure_optimizers()

    def closure() -> torch.Tensor:
        optimizer.zero_grad()
        loss = model.loss(model.network(x), y)
        loss.backward()
        return loss

    losses, seconds = [closure().item()], [0.0]
    while losses[-1] > goal and seconds[-1] < _SECONDS and len(losses) <= (study.steps or math.inf):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):  # Newton may advise the other block
            optimizer.step(closure)
        seconds.append(seconds[-1] + time.perf_counter() - start)
        with torch.no_grad():
            losses.append(model.loss(model.network(x), y).item())
    return _Descent(np.array(losses), np.array(seconds))
