"""Layers large enough for the compiled kernels and the scratch memory, against the definitions."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.autograd import forward_ad

from qtorch import linalg, nn
from tests import oracles as ref
from tests.nn import references
from tests.oracles import close, randn
from tests.processors import choose_as


def linear(algorithm, rows=70, inputs=67, outputs=75):
    layer = nn.QLinear(inputs, outputs, algorithm=algorithm)

    def definition(x):  # as one real product, since sixteen large sums would take seconds
        matrix = torch.einsum("oia,abc->iboc", layer.weight, ref.TABLE)
        return torch.tensordot(x, matrix) + layer.bias

    return layer, randn(rows, inputs, 4), definition


def convolution(kind, channels, *spatial, **options):
    layer = kind(channels, 18, 3, algorithm="eight", **options)
    return layer, randn(3, channels, *spatial, 4), lambda x: references.convolution(layer, x)


def expanded_convolution(channels):
    layer = nn.QConv2d(channels, 5, (2, 3), algorithm="expand_weight")
    return layer, randn(2, channels, 4, 5, 4), lambda x: references.convolution(layer, x)


def lstm():
    layer = nn.QLSTM(40, 33)
    return layer, randn(2, 2, 40, 4), lambda x: references.recurrent(layer, x)[0]


CASES = {
    "eight": lambda: linear("eight"),
    "eight, in uneven blocks": lambda: linear("eight", 2049, 3, 513),
    "small": lambda: linear("auto", 9, 5, 7),
    "one row": lambda: linear("auto", 1, 140, 130),
    "expand_input": lambda: linear("expand_input"),
    "expand_weight": lambda: linear("expand_weight"),
    "expand_weight, looked up": lambda: linear("expand_weight", 9, 5, 7),
    "expand_input, looked up": lambda: linear("expand_input", 2, 5, 7),
    "conv2d, looked up": lambda: expanded_convolution(2),
    "conv2d, expanded": lambda: expanded_convolution(30),
    "conv1d": lambda: convolution(nn.QConv1d, 6, 250, padding=2),
    "conv2d, one channel": lambda: convolution(nn.QConv2d, 1, 40, 41),
    "conv2d, grouped": lambda: convolution(nn.QConv2d, 6, 21, 22, stride=2, groups=3),
    "conv3d, transposed": lambda: convolution(nn.QConvTranspose3d, 7, 5, 6, 7),
    "lstm": lstm,
}


@pytest.fixture(autouse=True, params=["Arm", "Zen 5"])
def _with_and_without_our_own_products(request, monkeypatch):
    choose_as(request.param, monkeypatch)


@pytest.fixture(params=CASES)
def case(request):
    layer, x, definition = CASES[request.param]()
    layer.double()

    def ours(x):
        y = layer(x)
        return y[0] if isinstance(y, tuple) else y

    return ours, definition, [x.requires_grad_(), *layer.parameters()]


def test_values_and_gradients(case):
    *functions, leaves = case
    with torch.inference_mode():  # first, as memory from here must still serve training
        inferred = functions[0](leaves[0])
    ours, expected = (function(leaves[0]) for function in functions)
    functions[0](randn(*leaves[0].shape))  # would overwrite anything left in scratch memory
    close([inferred, ours], [expected, expected])
    close(*(torch.autograd.grad(y.sin().sum(), leaves) for y in (ours, expected)))


def test_each_gradient_alone(case):
    *functions, leaves = case
    for wanted in leaves:
        for leaf in leaves:
            leaf.requires_grad_(leaf is wanted)
        close(*(torch.autograd.grad(f(leaves[0]).sin().sum(), wanted) for f in functions))


def test_second_derivatives(case):
    *functions, leaves = case

    def curvature(function):
        grads = torch.autograd.grad(function(leaves[0]).sin().mean(), leaves, create_graph=True)
        return torch.autograd.grad(sum(grad.square().sum() for grad in grads), leaves)

    close(*map(curvature, functions))


def test_forward_over_reverse_without_a_graph(case):
    *functions, leaves = case
    tangent = randn(*leaves[0].shape)

    def change(function):
        with forward_ad.dual_level():
            y = function(forward_ad.make_dual(leaves[0], tangent))
            grads = torch.autograd.grad(y.sin().mean(), leaves)
            return [forward_ad.unpack_dual(grad).tangent for grad in grads]

    close(*map(change, functions))


@pytest.mark.parametrize("algorithm", ["eight", "expand_a", "expand_b"])
def test_transposed_and_strided_factors(algorithm):
    def layouts(rows, columns):
        return [
            randn(rows, columns, 4),
            randn(columns, rows, 4).transpose(0, 1),
            randn(rows, columns, 8)[..., ::2],
        ]

    for a in layouts(70, 66):
        for b in layouts(66, 73):
            leaves = a.requires_grad_(), b.requires_grad_()
            ours, expected = linalg.matmul(a, b, algorithm=algorithm), ref.matmul(a, b)
            close(ours, expected)
            close(*(torch.autograd.grad(y.sin().sum(), leaves) for y in (ours, expected)))


def test_threads_share_no_scratch_memory():
    layer, x, definition = linear("eight", 400)
    inputs = [randn(*x.shape) for _ in range(24)]
    with ThreadPoolExecutor(4) as pool:
        close(list(pool.map(layer.double(), inputs)), [definition(x) for x in inputs])
