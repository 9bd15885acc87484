import torch

from qtorch import nn
from tests.oracles import randn


def closure_of(optimizer, loss):
    def closure():
        optimizer.zero_grad()
        value = loss()
        value.backward()
        return value

    return closure


def run(optimizer, loss, steps):
    """The loss before each step, and after the last."""
    closure = closure_of(optimizer, loss)
    return [optimizer.step(closure).item() for _ in range(steps)] + [loss().item()]


def small_network(*middle):
    """Quaternion layers, a real head with a bias of four, and a loss on fixed data."""
    model = torch.nn.Sequential(
        nn.QLinear(2, 2), *middle, torch.nn.Tanh(), nn.QToReal(), torch.nn.Linear(8, 4)
    ).double()
    x, y = randn(40, 2, 4), randn(40, 4)
    return model, lambda: (model(x) - y).square().mean()


def vector(model):
    return torch.nn.utils.parameters_to_vector(model.parameters()).detach()


def never_rises(losses):
    return torch.tensor(losses, dtype=torch.float64).diff().max() <= 0
