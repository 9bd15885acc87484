"""Layers whose real products go to oneDNN."""

import copy

import pytest
import torch

from qtorch import nn
from qtorch._ops import real_product
from tests import oracles as ref
from tests.nn.references import rotating, widely
from tests.oracles import relative_error
from tests.processors import choose_as

pytestmark = pytest.mark.skipif(real_product.onednn_linear is None, reason="needs oneDNN")

LAYERS = {
    "widely linear": (lambda: nn.QWidelyLinear(40, 44), widely),
    "rotation": (lambda: nn.QRotationLinear(40, 44), rotating),
    "expand_weight": (lambda: nn.QLinear(40, 44, algorithm="expand_weight"), ref.linear),
}


@pytest.fixture
def calls(monkeypatch):
    choose_as("Zen 5", monkeypatch)
    seen, product = [], real_product.onednn_linear
    monkeypatch.setattr(real_product, "onednn_linear", lambda *t: seen.append(0) or product(*t))
    return seen


def derivatives(function, leaves):
    output = function(*leaves).relu_()
    first = torch.autograd.grad(output.square().mean(), leaves, retain_graph=True)
    again = torch.autograd.grad(output.square().mean(), leaves[0], create_graph=True)[0]
    return output, *first, *torch.autograd.grad(again.square().sum(), leaves[1])


@pytest.mark.parametrize("name", LAYERS)
def test_two_derivatives_follow_the_definition(name, calls):
    build, definition = LAYERS[name]
    layer, x = build(), torch.randn(2, 300, 40, 4)
    torch.nn.init.constant_(layer.bias, 30)  # so that rounding flips no ReLU
    wide = [x.double().requires_grad_(), *copy.deepcopy(layer).double().parameters()]
    results = derivatives(lambda x, *_: layer(x), [x.requires_grad_(), *layer.parameters()])
    assert len(calls) >= 2
    for got, expected in zip(results, derivatives(definition, wide), strict=True):
        assert relative_error(got.double(), expected) < 1e-5


def test_other_processors_and_torchs_switch_leave_it_to_torch(calls, monkeypatch):
    layer, x = nn.QWidelyLinear(40, 44), torch.randn(600, 40, 4)
    with monkeypatch.context() as patch:
        patch.setattr(torch.backends.mkldnn, "enabled", False)
        layer(x)
    with monkeypatch.context() as patch:
        patch.setattr(real_product, "onednn_linear", None)
        layer(x)
    choose_as("Ice Lake", monkeypatch)
    layer(x)
    assert not calls


def test_a_gradient_of_zeros_that_has_no_memory(calls):
    x = torch.randn(600, 40, 4, requires_grad=True)
    nn.QWidelyLinear(40, 44, bias=False)(x).sgn().sum().backward()
    assert calls
    assert not x.grad.any()
