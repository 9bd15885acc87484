"""Small problems that are fitted on all their data at once, and what the smallest steps cost."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import qtorch
from experiments.benchmarks.timing import Row, compare
from qtorch.models import QMLP
from qtorch.optim import QuaternionNewton, sum_of_squares

Function = Callable[[Tensor], Tensor]
#: The derivative of a function that maps each number of a column to a row.
Derivative = Callable[[Function], Function]


def by_autograd(function: Function) -> Function:
    def derivative(x: Tensor) -> Tensor:
        x = x if x.requires_grad else x.detach().requires_grad_()
        columns = function(x).sum(0).unbind()
        return torch.cat([torch.autograd.grad(c, x, create_graph=True)[0] for c in columns], -1)

    return derivative


def by_transform(function: Function) -> Function:
    """For optimizers that call the model under ``torch.func``."""
    return lambda x: torch.func.jvp(function, (x,), (torch.ones_like(x),))[1]


class SmallProblem(NamedTuple):
    model: nn.Module
    inputs: Tensor
    #: Values of the outputs' shape, or class indices.
    targets: Tensor

    def loss(self) -> Tensor:
        squared = self.targets.is_floating_point()
        criterion = nn.functional.mse_loss if squared else nn.functional.cross_entropy
        return criterion(self.model(self.inputs), self.targets)


class _Equation(nn.Module):
    """The left side of a differential equation in u, or u itself at the boundary.

    An input row is a point, and then 1 if it is on the boundary.
    """

    def __init__(self, left_side: Callable[..., Tensor], outputs: int, derive: Derivative) -> None:
        super().__init__()
        self.network = QMLP(1, 1, (8, 8), activation="tanh")
        self._left_side, self._outputs, self._derive = left_side, outputs, derive

    def forward(self, rows: Tensor) -> Tensor:
        x, on_boundary = rows[:, :1], rows[:, 1:] == 1
        return torch.where(on_boundary, self._u(x), self._left_side(self._u, x, self._derive))

    def _u(self, x: Tensor) -> Tensor:
        return self.network(nn.functional.pad(x, (0, 3)).unsqueeze(1))[:, 0, : self._outputs]


def _points(inner: Tensor, boundary: list[float]) -> Tensor:
    x = torch.cat([inner, inner.new_tensor(boundary)])
    return torch.stack([x, torch.arange(len(x)) >= len(inner)], 1)


def poisson(derive: Derivative) -> SmallProblem:
    """u″ = f on [−1, 1] with u = 0 at both ends, whose solution is sin πx + 0.1 sin 4πx."""
    rows = _points(torch.linspace(-1, 1, 64, dtype=torch.float64), [-1, 1])
    angle = math.pi * rows[:, :1]
    f = -(math.pi**2) * (angle.sin() + 1.6 * (4 * angle).sin())
    model = _Equation(lambda u, x, d: d(d(u))(x), 1, derive)
    return SmallProblem(model, rows, f * (1 - rows[:, 1:]))


def attitude(derive: Derivative) -> SmallProblem:
    """q′ = ½ q ω(t) on [−1, 1] from q = 1, for an angular velocity ω that sweeps a cone."""

    def left_side(q: Function, t: Tensor, d: Derivative) -> Tensor:
        omega = torch.cat([0 * t, 4 * (3 * t).cos(), 4 * (3 * t).sin(), 2 + 0 * t], -1)
        return d(q)(t) - qtorch.mul(q(t), omega) / 2

    rows = _points(torch.linspace(-1, 1, 50, dtype=torch.float64), [-1])
    return SmallProblem(
        _Equation(left_side, 4, derive), rows, nn.functional.pad(rows[:, 1:], (0, 3))
    )


def lorenz(_: Derivative) -> SmallProblem:
    """The state of the Lorenz system 0.05 time units on, from the present one."""
    (x, y, z), states = (1.0, 1.0, 25.0), []
    for _step in range(499 * 25):
        states.append((0, x / 10, y / 10, z / 10 - 2.5))
        x, y, z = x + (y - x) / 50, y + (x * (28 - z) - y) / 500, z + (x * y - 8 * z / 3) / 500
    series = torch.tensor(states[::25], dtype=torch.float64).unsqueeze(1)
    return SmallProblem(QMLP(1, 1, (6, 6), activation="tanh"), series[:-1], series[1:])


def product(_: Derivative) -> SmallProblem:
    """exp(p) q from p and q, at 200 random points."""
    pairs = torch.rand(200, 2, 4, dtype=torch.float64) - 0.5
    return SmallProblem(
        QMLP(2, 1, (10, 8)), pairs, qtorch.mul(qtorch.exp(pairs[:, :1]), pairs[:, 1:])
    )


def classifier(_: Derivative) -> SmallProblem:
    """Which component of p q is the largest, at 500 random points."""
    pairs = torch.randn(500, 2, 4, dtype=torch.float64)
    labels = qtorch.mul(pairs[:, 0], pairs[:, 1]).argmax(-1)
    return SmallProblem(nn.Sequential(QMLP(2, 1, (8, 6)), nn.Flatten()), pairs, labels)


PROBLEMS = {
    "Poisson's equation": poisson,
    "Attitude kinematics": attitude,
    "Lorenz map": lorenz,
    "exp(p) q": product,
    "Classifier": classifier,
}


def build(
    name: str, seed: int, device: torch.device, derive: Derivative = by_autograd
) -> SmallProblem:
    torch.manual_seed(seed)
    model, inputs, targets = PROBLEMS[name](derive)
    return SmallProblem(model.to(device, torch.float64), inputs.to(device), targets.to(device))


_STEPS = 5


def step_costs(device: torch.device) -> Iterator[Row]:
    """The first dense steps with under ten unknowns, beside as many iterations of LBFGS."""
    torch.manual_seed(0)
    t = torch.linspace(0, 4, 40, dtype=torch.float64, device=device)
    y = 2.5 * (-1.3 * t).exp() + 0.5 + 0.02 * (9 * t).sin()
    x = torch.randn(30, 4, dtype=torch.float64, device=device)
    images = qtorch.mul(t.new_tensor([0.5, 0.5, -0.5, 0.5]), x) + 0.1 * torch.randn_like(x)

    def turned(q: Tensor) -> Tensor:
        return qtorch.mul(q, x).tanh() - images.tanh()

    fits: dict[str, tuple[Function, list[float], bool]] = {
        "3 reals": (lambda b: b[0] * (-b[1] * t).exp() + b[2] - y, [1, 0.5, 0], False),
        "a quaternion": (turned, [1, 0, 0, 0], False),
        "a unit quaternion": (turned, [1, 0, 0, 0], True),
    }
    for name, (residuals, values, unit) in fits.items():
        p = t.new_tensor(values).requires_grad_()
        lbfgs = torch.optim.LBFGS(
            [p], max_iter=_STEPS, max_eval=2 * _STEPS, tolerance_grad=0, tolerance_change=0
        )
        others = {"as many LBFGS iterations": (_from_the_start(lbfgs, residuals, 1), None)}
        for curvature in ("hessian", "gauss_newton"):
            newton = QuaternionNewton(
                [t.new_tensor(values).requires_grad_()], curvature=curvature, unit=unit
            )
            ours = _from_the_start(newton, residuals, _STEPS)
            yield from compare(f"{_STEPS} dense steps, {curvature}, {name}", ours, others)


def _from_the_start(
    optimizer: torch.optim.Optimizer, residuals: Function, steps: int
) -> Callable[[], None]:
    (p,) = optimizer.param_groups[0]["params"]
    start = p.detach().clone()

    def closure() -> Any:
        optimizer.zero_grad()
        loss = sum_of_squares(residuals(p))
        torch.autograd.backward(loss)
        return loss

    def work() -> None:
        p.detach().copy_(start)
        optimizer.state.clear()
        for _ in range(steps):
            optimizer.step(closure)

    return work
