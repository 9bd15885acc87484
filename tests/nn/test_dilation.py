"""Dilated convolutions, at sizes where oneDNN's own weight gradient is wrong."""

import copy

import pytest
import torch
from torch.func import functional_call

from qtorch import nn
from tests.nn import references
from tests.oracles import relative_error

LAYERS = {
    "odd channels": (nn.QConv2d, (6, 8, 3, 1, 2, 2), (6, 64)),
    "depthwise": (nn.QConv2d, (4, 4, 3, 1, 2, 2, 4), (6, 64)),
    "transposed": (nn.QConvTranspose2d, (45, 45, 2, 1, 0, 0, 1, True, 2), (5, 33)),
    "strided": (nn.QConv1d, (16, 4, 5, 2, 24, 12), (81,)),
    "strided, transposed": (nn.QConvTranspose1d, (4, 16, 5, 2, 24, 1, 1, True, 12), (41,)),
}


def eagerly(layer, x):
    return torch.autograd.grad(layer(x).square().sum(), layer.weight)[0]


def of_a_penalty(layer, x):
    slope = torch.autograd.grad(layer(x.requires_grad_()).square().sum(), x, create_graph=True)[0]
    return torch.autograd.grad(slope.square().sum(), layer.weight)[0]


def by_func(layer, x):
    gradient = torch.func.grad(lambda w: functional_call(layer, {"weight": w}, x).square().sum())
    return gradient(layer.weight)


def compiled(layer, x):
    torch.compiler.reset()
    output = torch.compile(layer, fullgraph=True, backend="aot_eager")(x)
    return torch.autograd.grad(output.square().sum(), layer.weight)[0]


@pytest.mark.parametrize(
    "gradient", [eagerly, of_a_penalty, by_func, pytest.param(compiled, marks=pytest.mark.slow)]
)
@pytest.mark.parametrize("algorithm", ["auto", "eight", "expand_weight"])
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.bfloat16, 0.03), (torch.float32, 1e-5)])
def test_the_weights_gradient(name, algorithm, gradient, dtype, tolerance):
    kind, arguments, sides = LAYERS[name]
    layer = kind(*arguments, algorithm=algorithm).to(dtype)
    x = torch.randn(2, arguments[0], *sides, 4).to(dtype)
    exact = copy.deepcopy(layer).double()
    exact.forward = lambda x: references.convolution(exact, x)
    expected = (of_a_penalty if gradient is of_a_penalty else eagerly)(exact, x.double())
    assert relative_error(gradient(layer, x).double(), expected) < tolerance
