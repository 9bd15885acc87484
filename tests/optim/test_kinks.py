"""Newton and CG pass kinks: those of our ops, and those that lie across their way down."""

import numpy as np
import pytest
import torch
from scipy.optimize import linprog

import qtorch
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.oracles import close


@pytest.mark.parametrize("solver", ["dense", "cg"])
@pytest.mark.parametrize(("power", "length"), [(2, 2.5), (1, 4.5)])
def test_it_starts_at_a_kink(solver, power, length):
    q = torch.zeros(3, 4, dtype=torch.float64, requires_grad=True)
    target = torch.tensor([0, 3, 0, 4], dtype=torch.float64)
    optimizer = QuaternionNewton([q], solver=solver)

    def closure():
        optimizer.zero_grad()
        loss = (q - target).square().sum() + qtorch.abs(q).pow(power).sum()
        loss.backward()
        return loss

    for _ in range(15):
        optimizer.step(closure)
    close(q.detach(), (target * length / 5).expand(3, 4), 1e-6)


def minimised(kind, layer, loss_of, steps):
    optimizer = kind(layer.parameters())

    def closure():
        optimizer.zero_grad()
        (loss := loss_of()).backward()
        return loss

    for _ in range(steps):
        optimizer.step(closure)
    return loss_of().item()


each_optimizer = pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])


@each_optimizer
@pytest.mark.parametrize("seed", [3, 5])
def test_a_hinge_on_separable_data_reaches_zero(kind, seed):
    torch.manual_seed(seed)
    layer, x = torch.nn.Linear(3, 1), torch.randn(60, 3)
    assert minimised(kind, layer, lambda: (1 - x[:, :1].sign() * layer(x)).relu().mean(), 150) == 0


@each_optimizer
def test_least_absolute_errors_reach_the_linear_programs_minimum(kind):
    torch.manual_seed(1)
    layer, x, y = torch.nn.Linear(5, 1, bias=False), torch.randn(30, 5), torch.randn(30, 1)
    costs, signed = np.r_[np.zeros(10), np.ones(60)], np.c_[x, -x, np.eye(30), -np.eye(30)]
    least = linprog(costs, A_eq=signed, b_eq=y[:, 0].numpy()).fun
    reached = minimised(kind, layer, lambda: (layer(x) - y).abs().sum(), 60)
    assert reached == pytest.approx(least, rel=5e-5)
