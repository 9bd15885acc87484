"""The dense kernels equal torch's real products at awkward sizes, layouts and thread counts."""

import pytest
import torch

from qtorch._core.eight import PLANES
from qtorch._core.table import B_TIMES_A
from qtorch._kernels.cpu.scratch import scratch
from qtorch._ops.convolution.tiled import tiled_convolution, tiled_convolution_gradients
from qtorch._ops.matmul.direct import direct_gradients, direct_product
from qtorch._ops.matmul.tiled import tiled_gradients, tiled_product
from tests import oracles as ref
from tests.kernels.toy_kernels import using_threads
from tests.oracles import randn, relative_error

#: The input's and the weight's dtype, and a few of the narrower one's roundings.
PRECISIONS = {
    "float64": (torch.float64, torch.float64, 1e-14),
    "float32": (torch.float32, torch.float32, 1e-6),
    "autocast": (torch.bfloat16, torch.float32, 5e-3),
}
every_precision = pytest.mark.parametrize("precision", PRECISIONS)


@pytest.fixture(autouse=True, params=[1, 3], ids="{} threads".format)
def threads(request):
    with scratch() as memory:  # which shows any leftover that reaches a result
        memory.numbers(torch.int32, 2**21).fill_(-1)
    with using_threads(request.param):
        yield


def compare(results, direct, operands, g, tolerance):
    wide = [t.double().requires_grad_() for t in operands]
    expected = direct(*wide)
    wanted = expected, *torch.autograd.grad(expected, wide[:2], g.double())
    for got, value in zip(results, wanted, strict=True):
        assert got.shape == value.shape
        assert relative_error(got.double(), value.detach()) < tolerance


def real_form(weight):
    """``(n, k, *taps, 4)`` as ``(4n, 4k, *taps)``, from its products with 1, i, j and k."""
    blocks = ref.mul(weight[..., None, :], torch.eye(4).to(weight))
    return blocks.movedim(-1, 1).movedim(-1, 3).flatten(0, 1).flatten(1, 2)


def direct_linear(x, weight, bias):
    return (x.flatten(1) @ real_form(weight).T).unflatten(1, (-1, 4)) + bias


def by_columns(matrix):
    return matrix.transpose(0, 1).contiguous().transpose(0, 1)


@every_precision
@pytest.mark.parametrize(
    ("m", "n", "k"),
    [(1, 3, 1), (33, 5, 17), (8, 48, 32), (1500, 19, 7), (50, 301, 333), (3, 2, 9001)],
)
@pytest.mark.parametrize("stored", [torch.clone, by_columns])
def test_matrix_products(m, n, k, stored, precision):
    narrow, wide, tolerance = PRECISIONS[precision]
    a, g = stored(randn(m, k, 4).to(narrow)), stored(randn(m, n, 4).to(narrow))
    b, bias, planes = stored(randn(n, k, 4).to(wide)), randn(n, 4).to(wide), PLANES[B_TIMES_A]
    results = tiled_product(a, b, bias, planes), *tiled_gradients(g, a, b, planes)
    assert [t.dtype for t in results] == [narrow, narrow, wide]
    compare(results, direct_linear, (a, b, bias), g, tolerance)


@every_precision
@pytest.mark.parametrize(("m", "n", "k"), [(1, 3, 1), (33, 5, 17), (2, 301, 333), (200, 9, 30)])
@pytest.mark.parametrize("stored", [torch.clone, by_columns])
def test_direct_products(m, n, k, stored, precision):
    narrow, wide, tolerance = PRECISIONS[precision]
    a, g = stored(randn(m, k, 4).to(narrow)), stored(randn(m, n, 4).to(narrow))
    b, bias = stored(randn(n, k, 4).to(wide)), randn(n, 4).to(wide)
    *grads, grad_bias = direct_gradients(g, a, b, B_TIMES_A)
    results = direct_product(a, b, bias, B_TIMES_A), *grads
    compare(results, direct_linear, (a, b, bias), g, tolerance)
    assert relative_error(grad_bias.double(), g.double().sum(0)) < tolerance


@every_precision
@pytest.mark.parametrize(
    ("shape", "outputs", "taps", "padding", "dilation"),
    [
        ((1, 1, 3, 3), 2, (3, 3), (0, 0), (1, 1)),
        ((3, 16, 9, 7), 17, (3, 3), (1, 1), (1, 1)),
        ((2, 5, 37, 41), 3, (2, 5), (3, 0), (2, 1)),
        ((7, 35, 4, 4), 70, (3, 2), (1, 2), (1, 3)),
        ((2, 9, 1, 1500), 6, (1, 7), (0, 3), (1, 2)),
        ((5, 150, 3, 5), 33, (1, 1), (0, 1), (1, 1)),
        ((2, 3, 5, 6, 7), 4, (3, 2, 3), (1, 0, 2), (2, 1, 1)),
    ],
)
def test_convolutions(shape, outputs, taps, padding, dilation, precision):
    def direct(x, weight, bias):
        convolve = getattr(torch.nn.functional, f"conv{len(taps)}d")
        real = x.movedim(-1, 2).flatten(1, 2)
        out = convolve(real, real_form(weight), bias.flatten(), 1, padding, dilation)
        return out.unflatten(1, (-1, 4)).movedim(2, -1)

    narrow, wide, tolerance = PRECISIONS[precision]
    x, bias = randn(*shape, 4).to(narrow), randn(outputs, 4).to(wide)
    weight = randn(outputs, shape[1], *taps, 4).to(wide)
    out = tiled_convolution(x, weight, bias, padding, dilation)
    g = randn(*out.shape).to(narrow)
    grads = tiled_convolution_gradients(g, x, weight, (True, True), padding, dilation)
    assert out.movedim(1, -2).is_contiguous()
    compare((out, *grads), direct, (x, weight, bias), g, tolerance)
