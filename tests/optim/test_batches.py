"""On shuffled batches of 64, the defaults match a tuned Adam on held-out data."""

import pytest
import torch

from qtorch.optim import QuaternionNewton
from tests.optim.batch_tasks import TASKS
from tests.optim.helpers import closure_of

MARKS = {
    "small tanh": pytest.mark.xfail(
        reason="the damping is too cautious for so little noise", strict=True
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", [pytest.param(n, marks=MARKS.get(n, ())) for n in TASKS])
def test_matches_a_tuned_adam(name):
    task = TASKS[name]()
    adam = min(
        task.held_out_loss(lambda p, lr=lr: torch.optim.Adam(p, lr))
        for lr in (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
    )
    newton = task.held_out_loss(QuaternionNewton)
    print(f"{name}, held-out loss: Newton {newton:.3f}, tuned Adam {adam:.3f}")
    assert newton < 1.1 * adam


def test_full_steps_resume_once_the_loss_stops_changing():
    x, q = torch.randn(40, 4, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    optimizer = QuaternionNewton([q.requires_grad_()])
    for row in [*x, *[x[0]] * 15]:
        optimizer.step(closure_of(optimizer, lambda row=row: (q - row).square().sum()))
    assert (q - x[0]).norm() < 1e-10
