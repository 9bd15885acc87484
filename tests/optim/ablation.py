"""What each of QuaternionNewton's special rules earns: the results with it switched off.

    python -m tests.optim.ablation [--nist DIR] [--seeds N] [--suites SUITE ...] [RULE ...]

It counts steps, closure calls and Hessian products, so a busy machine changes nothing.
"""

import argparse
import math
import re
import statistics
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch

from experiments.benchmarks import small_problems
from experiments.problems import classic_problems, nist_problems
from qtorch import nn
from qtorch.optim import QuaternionNewton
from qtorch.optim._settings import NewtonSettings
from tests.optim.batch_tasks import TASKS
from tests.optim.helpers import closure_of


class Rule(NamedTuple):
    #: The suites that it can affect.
    suites: tuple[str, ...]
    #: The part of NewtonSettings that holds it, and the values that switch it off.
    part: str
    off: dict

    def switched_off(self):
        settings = NewtonSettings()
        return replace(settings, **{self.part: replace(getattr(settings, self.part), **self.off)})


SUITES = ("functions", "digits", "dense", "cg", "corners", "fits", "batches")
DENSE, FULL = ("functions", "dense", "corners"), ("functions", "dense", "cg", "corners")
CG, BATCHES = ("cg", "corners", "batches"), ("batches",)
RULES = {
    "equilibration": Rule(DENSE, "solver", {"dense_rounds": 0}),
    "tracking": Rule(CG, "solver", {"tracking_probes": 0}),
    "loose-solves": Rule(CG, "solver", {"loosest_tolerance": 0}),
    "cg-first-damping": Rule(CG, "damping", {"first_matrix_free": 0.1}),
    "definite-margin": Rule(DENSE, "damping", {"definite_margin": 1}),
    "accurate-model": Rule(FULL, "damping", {"accurate_factors": (1 / 3, 1 / 3)}),
    "relaxation": Rule(FULL, "damping", {"relaxation": 1}),
    "polish": Rule(("digits", *FULL), "damping", {"polish_lengths": ()}),
    "polish-retries": Rule(("digits", *FULL), "damping", {"polish_lengths": (1.0,)}),
    "valley-correction": Rule(DENSE, "full_batch", {"corrections": 0}),
    "valley-extension": Rule(DENSE, "full_batch", {"doublings": 0}),
    "ordinary-steps": Rule(DENSE, "full_batch", {"ordinary_steps": 0}),
    "saddle-descent": Rule(FULL, "full_batch", {"saddle_trials": 0}),
    "kinks": Rule(FULL, "kink", {"falls": ()}),
    "idle": Rule(FULL, "full_batch", {"idle_roundings": 0}),
    "idle-majority": Rule(("corners",), "full_batch", {"idle_majority": 1}),
    "even-scaling": Rule(("fits",), "gauss_newton", {"widest_ratio": 1}),
    "geodesic-correction": Rule(("fits",), "gauss_newton", {"corrections": 0}),
    "doubling": Rule(("fits",), "gauss_newton", {"doublings": 0}),
    "secants": Rule(("fits",), "gauss_newton", {"secants": 0}),
    "mini-batch-mode": Rule(BATCHES, "mini_batch", {"remembered_changes": 0}),
    "remembered-changes": Rule(("corners", *BATCHES), "mini_batch", {"remembered_changes": 1}),
    "momentum": Rule(BATCHES, "mini_batch", {"momentum": 0}),
    "fallback": Rule(("corners", *BATCHES), "mini_batch", {"fallback_damping": math.inf}),
    "batch-damping": Rule(BATCHES, "mini_batch", {"rate": 0}),
    "trail": Rule(BATCHES, "mini_batch", {"trail_decay": 0}),
    "required-slope": Rule(BATCHES, "mini_batch", {"required_slope": 0}),
    "settling": Rule(BATCHES, "mini_batch", {"settling_batches": math.inf}),
    "averaged-scaling": Rule(BATCHES, "mini_batch", {"scaling_memory": 1}),
    "model-share": Rule(BATCHES, "mini_batch", {"model_share": 0}),
    "own-units": Rule(BATCHES, "mini_batch", {"swamping": math.inf}),
    "first-step": Rule(BATCHES, "mini_batch", {"taken_back": ()}),
}


class Counted(QuaternionNewton):
    """Newton with other settings, which adds its work to a counter."""

    def __init__(self, settings, work, params, **options):
        super().__init__(params, **options)
        self._settings, self._work = settings, work

    def step(self, closure):
        loss = super().step(closure)
        self._work.update(steps=1, calls=1 + self.last_step.trials)
        return loss

    def _curvature(self, objective, state):
        curvature = super()._curvature(objective, state)
        product = curvature.product

        def counted(v, *nonzero):
            self._work.update(products=int(v.ndim == 1))
            return product(v, *nonzero)

        curvature.product = counted
        return curvature


# A run takes a function that makes the optimizer. It returns whether it succeeded, or a loss.


def reaches(goal, optimizer, loss, steps):
    closure = closure_of(optimizer, loss)
    for _ in range(steps):
        optimizer.step(closure)
        if goal():
            return True
        if not optimizer.last_step.accepted:
            break
    return False


def minimise(problem, make, steps=1000):
    b = problem.start.clone().requires_grad_()
    loss = partial(problem.loss, b)
    return reaches(lambda: problem.is_solved_by(loss().item()), make([b]), loss, steps)


def certify(problem, folder, make):
    """Whether 60 steps give ten digits of each parameter that NIST certifies, up to its sign."""
    text = (folder / f"{problem.name.partition('/')[0]}.dat").read_text()
    values = re.findall(r"b\d+ *= +\S+ +\S+ +(\S+) +\S+ *$", text, re.MULTILINE)
    certified = problem.start.new_tensor([abs(float(value)) for value in values])
    b = problem.start.clone().requires_grad_()
    reaches(lambda: False, make([b]), partial(problem.loss, b), 60)
    return torch.allclose(b.abs(), certified, rtol=1e-10, atol=0)


def fit_network(seed, make):
    """A tanh network on another one's noisy outputs, to a gradient norm of 1e-8."""
    torch.manual_seed(seed)
    model, teacher = (
        torch.nn.Sequential(nn.QLinear(2, 2), torch.nn.Tanh(), nn.QLinear(2, 1)).double()
        for _ in range(2)
    )
    x = torch.randn(128, 2, 4).double()
    y = teacher(x).detach() + 0.1 * torch.randn_like(x[:, :1])
    optimizer = make(model.parameters())

    def converged():
        return optimizer.last_step.gradient_norm < 1e-8

    return reaches(converged, optimizer, lambda: (model(x) - y).square().mean(), 150)


def leave_saddle(make):
    q = torch.tensor([0, 1.0, 0, 0], dtype=torch.float64, requires_grad=True)

    def loss():
        return (q[0] ** 2 - 1) ** 2 + 3 * q[1:].square().sum()

    return reaches(lambda: loss() < 1e-10, make([q]), loss, 60)


def sharp_valley(make):
    """Its floor is a kink, which each gradient leads straight across."""
    q = torch.tensor([2.0, 1.3], requires_grad=True)

    def loss():
        return 10 * (q[0] - q[1]).abs() + (q.sum() + 1).abs()

    return reaches(lambda: loss() < 1e-3, make([q]), loss, 100)


def last_digits(make):
    """The minimum is far from zero, so the loss cannot resolve the last steps."""
    q, centre = torch.randn(2, 12, dtype=torch.float64)

    def loss():
        shift = (q - centre).cumsum(0)
        return (shift.exp() - shift).sum()

    return reaches(lambda: (q - centre).norm() < 1e-12, make([q.requires_grad_()]), loss, 60)


def unlike_units(make):
    scales = torch.tensor([1e-6, 1e-3, 1.0])[:, None]
    q, target = torch.zeros(3, 4, requires_grad=True), torch.randn(3, 4)

    def error():
        return scales * q - target

    def loss():
        return error().cumsum(0).cosh().log().sum()

    return reaches(lambda: error().abs().max() < 2e-3, make([q]), loss, 40)


def valley_floor(make):
    """A float32 start on a nearly flat floor, where the first λ allows no visible progress."""
    q = (1 + torch.rand(1)).repeat(2).requires_grad_()

    def loss():
        return 1 + 1e4 * (q[0] - q[1]) ** 2 + 1e-2 * q.sum() ** 2

    return reaches(lambda: loss() < 1.001, make([q]), loss, 40)


def idle_bias(make):
    """A bias before a batch norm must stay where it is."""
    model = torch.nn.Sequential(
        torch.nn.Linear(5, 8), torch.nn.BatchNorm1d(8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    )
    x, y, bias = torch.randn(200, 5), torch.randn(200, 1), model[0].bias.clone()

    def drifted():
        return (model[0].bias - bias).abs().max() > 1e-2

    optimizer = make(model.parameters())
    return not reaches(drifted, optimizer, lambda: (model(x) - y).square().mean(), 15)


def equal_losses(make):
    """Two batches whose losses agree by chance must not bring a full step."""
    x, q = torch.randn(40, 4, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    optimizer = make([q.requires_grad_()])

    def step(row):
        optimizer.step(closure_of(optimizer, lambda: (q - row).square().sum()))

    for row in x:
        step(row)
    before = q.detach().clone()
    step(2 * before - x[-1])
    return bool((q - before).norm() < 0.25 * (before - x[-1]).norm())


def distant_batches(make):
    """A robust loss is nearly linear far from the data, so a lightly damped step overshoots."""
    x, q = torch.randn(60, 4, dtype=torch.float64), torch.full((4,), 8.0, dtype=torch.float64)
    optimizer = make([q.requires_grad_()], stochastic=True)
    for row in x:
        optimizer.step(closure_of(optimizer, lambda row=row: (q - row).cosh().log().sum()))
    return bool(q.abs().max() < 2)


CORNERS = (
    sharp_valley,
    leave_saddle,
    last_digits,
    unlike_units,
    valley_floor,
    idle_bias,
    equal_losses,
    distant_batches,
)


def corner(run, solver, seed, make):
    torch.manual_seed(seed)
    return run(partial(make, solver=solver))


def train_on_batches(task, seed, make):
    torch.manual_seed(seed)
    return task().held_out_loss(make, seed + 1)


def fit_by_gauss_newton(name, seed, make):
    problem = small_problems.build(name, 20 + seed, torch.device("cpu"))
    optimizer = make(problem.model.parameters(), curvature="gauss_newton")
    reaches(lambda: False, optimizer, problem.loss, 15 if name == "Classifier" else 60)
    return max(problem.loss().item(), 1e-30)


def suites(nist, seeds):
    """Each suite's runs, by name."""
    regressions = nist_problems(nist) if nist else []
    problems = classic_problems() + regressions
    networks = {f"network/{seed}": partial(fit_network, seed) for seed in range(2 * seeds)}
    by_cg = networks | {p.name: partial(minimise, p, steps=100) for p in classic_problems()}
    return {
        "functions": {problem.name: partial(minimise, problem) for problem in problems},
        "digits": {p.name: partial(certify, p, nist) for p in regressions},
        "dense": networks,
        "cg": {name: partial(corner, run, "cg", 0) for name, run in by_cg.items()},
        "corners": {
            f"{run.__name__}, {solver}/{seed}": partial(corner, run, solver, seed)
            for run in CORNERS
            for solver in ("dense", "cg")
            for seed in range(seeds)
        },
        "fits": {
            f"{name}/{seed}": partial(fit_by_gauss_newton, name, seed)
            for name in small_problems.PROBLEMS
            for seed in range(seeds)
        },
        "batches": {
            f"{name}/{seed}": partial(train_on_batches, task, seed)
            for name, task in TASKS.items()
            for seed in range(seeds)
        },
    }


def measure(runs, settings):
    """Each run's outcome and work."""
    work = {name: Counter() for name in runs}
    outcomes = {name: run(partial(Counted, settings, work[name])) for name, run in runs.items()}
    return {name: (outcomes[name], work[name]) for name in runs}


def summary(results, baseline):
    """The outcomes, and the work of the runs that succeed both with and without the rule."""
    shared = [name for name in results if results[name][0] and baseline[name][0]]
    ours, usual = (sum((r[name][1] for name in shared), Counter()) for r in (results, baseline))
    work = ", ".join(f"{ours[k]} {k} (×{ours[k] / usual[k]:.2f})" for k in +usual)
    if all(isinstance(outcome, bool) for outcome, _ in results.values()):
        solved = sum(outcome for outcome, _ in results.values())
        changed = [
            f"{'+' if o else '−'}{n}" for n, (o, _) in results.items() if o != baseline[n][0]
        ]
        return f"{solved} of {len(results)} {changed or ''}; {work}"
    ours, usual = _mean_losses(results), _mean_losses(baseline)
    losses = ", ".join(
        f"{task} {ours[task]:.4g} ({ours[task] / usual[task] - 1:+.1%})" for task in ours
    )
    return f"{losses}; {work}"


def _mean_losses(results):
    losses = {}
    for name, (loss, _) in results.items():
        losses.setdefault(name.partition("/")[0], []).append(loss)
    return {task: statistics.geometric_mean(values) for task, values in losses.items()}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rules", nargs="*", help=f"by default all of: {', '.join(RULES)}")
    parser.add_argument("--nist", type=Path, help="a folder of NIST's StRD .dat files")
    parser.add_argument("--seeds", type=int, default=2)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=SUITES)
    options = parser.parse_args(arguments)
    if unknown := set(options.rules) - set(RULES):
        parser.error(f"unknown rules: {', '.join(sorted(unknown))}")
    for suite, runs in suites(options.nist, options.seeds).items():
        rules = [name for name in options.rules or RULES if suite in RULES[name].suites]
        if suite in options.suites and runs and rules:
            baseline = measure(runs, NewtonSettings())
            print(f"{suite}: {summary(baseline, baseline)}", flush=True)
            for name in rules:
                results = measure(runs, RULES[name].switched_off())
                print(f"  without {name}: {summary(results, baseline)}", flush=True)


if __name__ == "__main__":
    main()
