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


@pytest.mark.parametrize(("features", "sharpness"), [(32, 0.4), (5, 1.0), (12, 3.0)])
def test_softmax_regression(features, sharpness):
    x = torch.randn(3072, features)
    y = torch.distributions.Categorical(logits=sharpness * x @ torch.randn(features, 10)).sample()
    assert_matches_adam(lambda: torch.nn.Linear(features, 10), x, y, epochs=5)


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
