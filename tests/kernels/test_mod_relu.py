"""The kernels of modReLU."""

import math

import pytest
import torch

from qtorch import nn
from qtorch._core.numerics import widen_dtype
from qtorch._kernels import recording
from qtorch.nn import functional as QF
from tests.kernels.training import assert_follows, every_dtype, trained, trained_by
from tests.nn import references
from tests.oracles import close, randn


def oracle(x, bias):
    return references.mod_relu(x, bias[..., None])


def check(x, bias, threads=3):
    # The gradient jumps at a modulus of −b, so rounding must not decide on which side it lies.
    x.masked_fill_((x.double().norm(dim=-1) + bias).abs()[..., None] < 1e-4, 3)
    results = trained_by("mod_relu", QF.mod_relu, x, bias, threads=threads)
    assert_follows(results, oracle, x, bias)
    return results


@every_dtype
@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("shape", "bias_shape"),
    [
        ((20001,), (1,)),
        ((4001, 3), (3,)),
        ((70, 531), (531,)),
        ((2, 300), (300,)),
        ((1, 5, 43, 41), (5, 1, 1)),
        ((9, 7, 11, 2), (9, 1, 11, 1)),
        ((30, 21), (30, 21)),
    ],
)
def test_any_bias_that_broadcasts(shape, bias_shape, threads, dtype):
    check(randn(*shape, 4).to(dtype), (randn(*bias_shape) - 1.5).to(widen_dtype(dtype)), threads)


def test_layouts_are_kept():
    stored, bias = torch.randn(6, 9, 10, 5, 4), torch.randn(5, 1, 1) - 1
    x = stored.movedim(-2, 1)
    for layout in (x, x.contiguous(), x.transpose(2, 3), x[:, :, ::2], x[::2, :, :, 1:]):
        assert check(layout, bias)[0].stride() == layout.neg().stride()
    check(torch.randn(4, 6, 5, 9, 10).movedim(0, -1), bias)
    x, bias = randn(300, 1, 4).expand(300, 5, 4).requires_grad_(), randn(5)
    assert QF.mod_relu(x, bias).is_contiguous()
    close(*(torch.autograd.grad(f(x, bias).relu_().sum(), x) for f in (QF.mod_relu, oracle)))


def test_a_long_sum_stays_accurate():
    x, layer = torch.rand(2**20, 4) + 1, nn.QModReLU()
    layer(x).sum().backward()
    close(layer.bias.grad.sum(), (x.double().sum(-1) / x.double().norm(dim=-1)).sum(), 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_tiny_and_huge_moduli(dtype):
    """Scaling the input and the bias scales the output, and leaves the gradients as they were."""
    reach = int(-math.log2(torch.finfo(dtype).tiny)) - 12
    scales = torch.linspace(-reach, reach, 600).round().to(dtype).exp2()
    x, bias = torch.randn(600, 4, dtype=dtype), torch.randn(600, dtype=dtype) - 1
    output, *grads = trained_by("mod_relu", QF.mod_relu, x * scales[:, None], bias * scales)
    assert_follows([output / scales[:, None], *grads], oracle, x, bias)


@pytest.mark.parametrize("bias", [-0.5, 0.0, 0.5])
def test_special_values_give_what_they_do_in_a_small_call(bias):
    x = torch.zeros(600, 4)
    x[:5, 1] = torch.tensor([torch.nan, torch.inf, 1e-44, 3e38, 0.5])

    def in_parts(x, bias):
        return torch.cat([QF.mod_relu(part, bias) for part in x.split(300)])

    with recording() as ran:
        expected = trained(in_parts, x, torch.tensor(bias))
    assert not ran
    results = trained_by("mod_relu", QF.mod_relu, x, torch.tensor(bias))
    torch.testing.assert_close(results[0], expected[0], equal_nan=True)
    rows = [0, 1, *range(3, 600)]  # a subnormal modulus has a gradient beyond the range
    torch.testing.assert_close(results[1][rows], expected[1][rows], equal_nan=True)


@pytest.mark.slow
def test_opcheck():
    x, bias = torch.randn(5, 200, 4).bfloat16().transpose(0, 1), torch.randn(5, 1)
    torch.library.opcheck(torch.ops.qtorch.mod_relu_gradients, (x.flip(0), [], x, bias))
    torch.library.opcheck(torch.ops.qtorch.mod_relu, (x.requires_grad_(), bias.requires_grad_()))


@pytest.mark.slow
def test_a_compiled_graph_keeps_the_kernel_and_channels_last_storage():
    x, bias = randn(4, 16, 16, 5, 4).movedim(-2, 1), randn(5, 1, 1) - 1
    compiled = torch.compile(QF.mod_relu, fullgraph=True, dynamic=True, backend="aot_eager")
    results = trained_by("mod_relu", compiled, x, bias)
    assert_follows(results, oracle, x, bias)
    assert results[0].stride() == x.stride()
