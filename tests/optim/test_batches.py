"""On shuffled batches of 64, the defaults match a tuned Adam on held-out data."""

import pytest
import torch
from torch.nn.functional import cross_entropy

from qtorch import nn
from qtorch.optim import QuaternionNewton, param_groups
from tests.optim.helpers import closure_of


def held_out_loss(build, x, y, make_optimizer, epochs):
    torch.manual_seed(1)
    model, half = build(), len(y) // 2
    optimizer = make_optimizer(param_groups(model))
    for _ in range(epochs):
        for rows in torch.randperm(half).split(64):
            optimizer.step(
                closure_of(optimizer, lambda rows=rows: cross_entropy(model(x[rows]), y[rows]))
            )
    return cross_entropy(model.eval()(x[half:]), y[half:]).item()


def assert_matches_adam(*task, epochs):
    adam = min(
        held_out_loss(*task, lambda p, lr=lr: torch.optim.Adam(p, lr), epochs)
        for lr in (1e-3, 3e-3, 1e-2, 3e-2, 0.1)
    )
    newton = held_out_loss(*task, QuaternionNewton, epochs)
    print(f"held-out loss: Newton {newton:.3f}, tuned Adam {adam:.3f}")
    assert newton < 1.1 * adam


@pytest.mark.parametrize(("features", "sharpness"), [(32, 0.4), (5, 1.0), (12, 3.0), (128, 0.3)])
def test_softmax_regression(features, sharpness):
    x = torch.randn(3072, features)
    y = torch.distributions.Categorical(logits=sharpness * x @ torch.randn(features, 10)).sample()
    assert_matches_adam(lambda: torch.nn.Linear(features, 10), x, y, epochs=5)


def test_two_batches_with_one_loss_do_not_undo_the_run():
    x, q = torch.randn(40, 4, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    optimizer = QuaternionNewton([q.requires_grad_()])
    for row in x:
        optimizer.step(closure_of(optimizer, lambda row=row: (q - row).square().sum()))
    before = q.detach().clone()
    mirrored = 2 * before - x[-1]  # exactly as far from q as the last row is
    optimizer.step(closure_of(optimizer, lambda: (q - mirrored).square().sum()))
    assert (q - before).norm() < 0.25 * (mirrored - before).norm()


def test_full_steps_resume_once_the_loss_stops_changing():
    x, q = torch.randn(40, 4, dtype=torch.float64), torch.zeros(4, dtype=torch.float64)
    optimizer = QuaternionNewton([q.requires_grad_()])
    for row in [*x, *[x[0]] * 15]:
        optimizer.step(closure_of(optimizer, lambda row=row: (q - row).square().sum()))
    assert (q - x[0]).norm() < 1e-10


@pytest.mark.slow
def test_convolutional_network_with_batch_norm():
    y = torch.randint(4, (3072,))
    x = 0.15 * torch.randn(4, 1, 8, 8, 4)[y] + torch.randn(3072, 1, 8, 8, 4)

    def build():
        features = [
            nn.QConv2d(1, 4, 3, padding=1),
            nn.QBatchNorm2d(4),
            torch.nn.ReLU(),
            nn.QAvgPool2d(2),
        ]
        return torch.nn.Sequential(*features, nn.QFlatten(), nn.QToReal(), torch.nn.Linear(256, 4))

    assert_matches_adam(build, x, y, epochs=5)
