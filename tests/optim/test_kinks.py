"""Newton's method passes the kinks of our ops, where their second derivatives are NaN."""

import pytest
import torch

import qtorch
from qtorch.optim import QuaternionNewton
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
