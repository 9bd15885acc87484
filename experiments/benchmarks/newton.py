"""QuaternionNewton against pytorch-minimize, LBFGS and Adam."""

import copy
import statistics
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import qtorch
from experiments.benchmarks.small_problems import step_costs
from experiments.benchmarks.timing import Row, compare, peak_bytes, peer, single
from experiments.problems import Problem, classic_problems, nist_problems
from qtorch._doctor.timing import seconds
from qtorch.optim import QuaternionAdam, QuaternionNewton

_TOLERANCE = 1e-8


class _Fit:
    """A tanh network on 256 noisy outputs of another one."""

    def __init__(
        self, inputs: int, hidden: int, device: torch.device, dtype: torch.dtype = torch.float64
    ) -> None:
        self.model, teacher = (
            nn.Sequential(
                qtorch.nn.QLinear(inputs, hidden), nn.Tanh(), qtorch.nn.QLinear(hidden, 1)
            ).to(device, dtype)
            for _ in range(2)
        )
        self.x = torch.randn(256, inputs, 4, device=device, dtype=dtype)
        self.y = teacher(self.x).detach() + 0.1 * torch.randn_like(self.x[:, :1])
        self.start = nn.utils.parameters_to_vector(self.model.parameters()).detach()

    def closure(self) -> Any:
        self.model.zero_grad()
        loss = qtorch.nn.functional.mse_loss(self.model(self.x), self.y)
        loss.backward()
        return loss

    def of_vector(self, vector: Tensor) -> Tensor:
        named = dict(self.model.named_parameters())
        parts = vector.split([p.numel() for p in named.values()])
        values = {
            name: part.view_as(p) for (name, p), part in zip(named.items(), parts, strict=True)
        }
        return qtorch.nn.functional.mse_loss(
            torch.func.functional_call(self.model, values, self.x), self.y
        )

    def restart(self) -> None:
        nn.utils.vector_to_parameters(self.start.clone(), self.model.parameters())


def run(device: torch.device, nist: Path | None) -> Iterator[Row]:
    warnings.filterwarnings("ignore", module="torchmin")
    if torchmin := peer("torchmin"):
        yield from _hessians(torchmin, device)
    yield from step_costs(device)
    yield from _time_to_converge(torchmin, device)
    yield from _matrix_free(device)
    yield from _adam(device)
    for name, problems in {
        "Classic functions": classic_problems(),
        "NIST runs": nist_problems(nist) if nist else [],
    }.items():
        if problems:
            solved = sum(_solves(problem) for problem in problems)
            yield single(
                f"{name} solved",
                "all",
                solved / len(problems),
                None,
                f"{solved} of {len(problems)}",
            )


def _hessians(torchmin: Any, device: torch.device) -> Iterator[Row]:
    for inputs, hidden in ((3, 4), (8, 8), (13, 16)):
        fit = _Fit(inputs, hidden, device)
        function = torchmin.function.ScalarFunction(fit.of_vector, fit.start.shape, hess=True)

        def ours(fit: _Fit = fit) -> None:
            fit.restart()
            QuaternionNewton(fit.model.parameters(), solver="dense", damping=100.0).step(
                fit.closure
            )

        others = {"pytorch-minimize": (partial(function.closure, fit.start), 1.7)}
        size, point = f"{len(fit.start)} unknowns", fit.start.view(-1, 4)
        yield from compare(f"A whole dense Newton step, {size}", ours, others, rounds=9)
        hessian = qtorch.calculus.hessian(lambda q, fit=fit: fit.of_vector(q.flatten()))
        yield from compare(f"calculus.hessian, {size}", partial(hessian, point), others, rounds=5)


def _time_to_converge(torchmin: Any, device: torch.device) -> Iterator[Row]:
    def newton(fit: _Fit) -> None:
        optimizer = QuaternionNewton(fit.model.parameters())
        for _ in range(1000):
            optimizer.step(fit.closure)
            if (
                optimizer.last_step is None
                or optimizer.last_step.gradient_norm < _TOLERANCE
                or not optimizer.last_step.accepted
            ):
                return

    def lbfgs(fit: _Fit) -> None:
        # Its test is on the largest entry, which is if anything easier to meet.
        options: Any = {
            "tolerance_grad": _TOLERANCE,
            "tolerance_change": 0,
            "line_search_fn": "strong_wolfe",
        }
        torch.optim.LBFGS(fit.model.parameters(), max_iter=5000, **options).step(fit.closure)

    def trust_exact(fit: _Fit) -> None:
        result = torchmin.minimize(
            fit.of_vector, fit.start, "trust-exact", tol=_TOLERANCE, max_iter=1000
        )
        nn.utils.vector_to_parameters(result.x, fit.model.parameters())

    methods: dict[str, Callable[[_Fit], None]] = {"ours": newton, "torch.optim.LBFGS": lbfgs}
    methods |= {"trust-exact": trust_exact} if torchmin else {}
    times: dict[str, list[float]] = {name: [] for name in methods}
    reached = dict.fromkeys(methods, 0)
    for seed in range(10, 17):
        torch.manual_seed(seed)
        fit = _Fit(3, 4, device)
        for name, method in methods.items():
            fit.restart()
            times[name].append(seconds(partial(method, fit)))
            point = nn.utils.parameters_to_vector(fit.model.parameters()).detach()
            reached[name] += bool(torch.func.grad(fit.of_vector)(point).norm() < _TOLERANCE)
    for name in list(methods)[1:]:
        ratios = [theirs / ours for theirs, ours in zip(times[name], times["ours"], strict=True)]
        low, ratio, high = statistics.quantiles(ratios, n=4, method="inclusive")
        note = f"reached on {reached['ours']} of 7 seeds, against {reached[name]}"
        yield Row("Time to a gradient norm of 1e-8, 84 unknowns", name, ratio, low, high, 1, note)


def _matrix_free(device: torch.device) -> Iterator[Row]:
    per_product = []
    for width in (158, 500):
        fit = _Fit(width, width, device, torch.float32)
        twin, size = copy.deepcopy(fit), fit.start.nbytes
        optimizer = QuaternionNewton(fit.model.parameters(), solver="cg")
        losses = [float(optimizer.step(fit.closure)) for _ in range(8)]
        # Fixed damping runs the solver to its limit, so that its products dominate the step.
        long = QuaternionNewton(
            twin.model.parameters(), solver="cg", damping=100.0, max_cg_iterations=1
        )
        long.step(twin.closure)
        short = min(seconds(partial(long.step, twin.closure)) for _ in range(3))
        long.param_groups[0].update(max_cg_iterations=40, damping=1.0)
        spent = seconds(partial(long.step, twin.closure)) - short
        per_product.append(
            spent / max(long.last_step.solver_iterations - 1 if long.last_step else 1, 1)
        )
    state = sum(
        t.nbytes for s in optimizer.state.values() for t in s.values() if isinstance(t, Tensor)
    )
    fit.model.zero_grad()
    ours = size + state + peak_bytes(partial(optimizer.step, fit.closure), device)
    twin.model.zero_grad()
    adam = size + peak_bytes(
        partial(torch.optim.Adam(twin.model.parameters()).step, twin.closure), device
    )
    work = f"cg, {len(fit.start):,} parameters"
    yield single(
        f"{work}, peak memory",
        "Adam",
        adam / ours,
        0.2,
        f"loss {losses[0]:.2f} to {losses[-1]:.2g} in 7 steps",
    )
    yield single(
        f"{work}, one product",
        "ten at a tenth the size",
        10 * per_product[0] / per_product[1],
        None,
    )


def _adam(device: torch.device) -> list[Row]:
    def stepper(kind: Any) -> Callable[[], object]:
        parameters = [
            torch.randn(128, 256, 4, device=device, requires_grad=True) for _ in range(20)
        ]
        for p in parameters:
            p.grad = torch.randn_like(p)
        step: Callable[[], object] = kind(parameters, foreach=True).step
        return step

    return compare(
        "QuaternionAdam, 2.6 million parameters",
        stepper(QuaternionAdam),
        {"Adam, foreach": (stepper(torch.optim.Adam), None)},
    )


def _solves(problem: Problem) -> bool:
    b = problem.start.clone().requires_grad_()
    optimizer = QuaternionNewton([b])

    def closure() -> None:
        optimizer.zero_grad()
        problem.loss(b).backward()

    for _ in range(1000):
        optimizer.step(closure)
        if optimizer.last_step is None or not optimizer.last_step.accepted:
            break
    return problem.is_solved_by(float(problem.loss(b.detach())))
