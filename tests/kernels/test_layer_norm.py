"""The kernels of layer and RMS norm."""

from functools import partial

import pytest
import torch

from qtorch._core.numerics import widen_dtype
from qtorch.nn import functional as QF
from tests.kernels.training import assert_follows, every_dtype, trained, trained_by
from tests.nn.references import normalized
from tests.oracles import close, randn


def ours(x, gain=None, bias=None, *, dimensions=1, centre=True):
    shape = x.shape[-dimensions - 1 : -1]
    return QF.layer_norm(x, shape, gain, bias) if centre else QF.rms_norm(x, shape, gain, 1e-5)


def oracle(x, gain=None, bias=None, *, dimensions=1, centre=True):
    unit = normalized(x, tuple(range(-dimensions - 1, -1)), centre=centre)
    return unit * (1 if gain is None else gain) + (0 if bias is None else bias)


def check(*operands, threads=3, **options):
    results = trained_by("layer_norm", partial(ours, **options), *operands, threads=threads)
    assert_follows(results, partial(oracle, **options), *operands)
    return results


def affine(*shape, dtype=torch.float32):
    return torch.randn(*shape, 1, dtype=dtype), torch.randn(*shape, 4, dtype=dtype)


@every_dtype
@pytest.mark.parametrize("threads", [1, 3])
def test_rows_of_any_length(dtype, threads):
    for rows, *shape in [(600, 2), (1111, 3), (2000, 5), (300, 64), (7, 3, 343), (1, 515)]:
        x = (randn(rows, *shape, 4) + randn(4)).to(dtype)
        gain, bias = affine(*shape, dtype=widen_dtype(dtype))
        check(x, gain, bias, dimensions=len(shape), threads=threads)
        check(x, gain, dimensions=len(shape), centre=False, threads=threads)


def test_missing_parameters_and_bfloat16_ones():
    x, (gain, bias) = torch.randn(90, 7, 4), affine(7)
    check(x)
    check(x, None, bias)
    check(x.bfloat16(), gain.bfloat16(), bias.bfloat16())


def test_a_large_mean_costs_no_accuracy():
    check(torch.randn(50, 37, 4) + 1e5 * torch.randn(50, 1, 4), *affine(37))
    gain, bias = affine(37)
    constant = 1e3 * torch.randn(50, 1, 4).expand(50, 37, 4)
    close(ours(constant, gain, bias), bias.expand(50, 37, 4), 1e-6)


@pytest.mark.parametrize("shape", [(1, 2**19), (2**18, 2)])
def test_long_sums_stay_accurate(shape):
    check(torch.rand(*shape, 4) + 3, *affine(shape[1]), threads=1)


@pytest.mark.parametrize("centre", [True, False])
def test_a_row_that_is_not_finite_spoils_no_other(centre):
    x = randn(200, 5, 4)
    x[3, 4, 3], x[8, 0, 0] = torch.nan, torch.inf
    results = trained_by("layer_norm", partial(ours, centre=centre), x)
    torch.testing.assert_close(results, trained(partial(oracle, centre=centre), x), equal_nan=True)


def test_layouts():
    x, (gain, bias) = torch.randn(9, 20, 6, 4).transpose(0, 1), affine(12)
    assert check(x, gain[::2], bias[::2])[0].is_contiguous()
    assert check(x, gain[::2], centre=False)[0].stride() == x.stride()
    x = x.double().requires_grad_()
    close(*(torch.autograd.grad(f(x, centre=False).relu_().sum(), x) for f in (ours, oracle)))


@pytest.mark.slow
def test_opcheck():
    x, (gain, bias) = torch.randn(200, 5, 4).bfloat16(), affine(5)
    operators = torch.ops.qtorch
    for arguments in ((x, gain, bias, 1, 1e-5, True), (x, gain, None, 1, 1e-5, False)):
        torch.library.opcheck(operators.layer_norm_gradients, (x.flip(0), [], *arguments))
        torch.library.opcheck(operators.layer_norm, (x.clone().requires_grad_(), *arguments[1:]))
