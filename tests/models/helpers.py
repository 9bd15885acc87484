import pytest
import torch

both_twins = pytest.mark.parametrize("quaternion", [True, False], ids=["quaternion", "real"])


def fit(model, loss, steps, lr=0.02):
    optimizer = torch.optim.Adam(model.parameters(), lr)
    for _ in range(steps):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


def shaken(model):
    """In float64, with no bias zero and no gain one."""
    for parameter in model.double().parameters():
        parameter.detach().add_(0.3 * torch.randn_like(parameter))
    return model
