"""Training through kernels, to compare with a float64 oracle."""

import pytest
import torch

from qtorch._kernels import recording
from tests.kernels.toy_kernels import using_threads

TOLERANCES = {torch.float32: 5e-6, torch.float64: 1e-13, torch.bfloat16: 6e-3}
every_dtype = pytest.mark.parametrize("dtype", TOLERANCES, ids=str)


def trained(function, *operands):
    """The output and the gradients, for an upstream gradient that every dtype holds exactly."""
    leaves = [t if t is None else t.detach().requires_grad_() for t in operands]
    output = function(*leaves)
    upstream = torch.randn(output.shape, generator=torch.Generator().manual_seed(1))
    given = [t for t in leaves if t is not None]
    return output, *torch.autograd.grad(output, given, upstream.bfloat16().to(output.dtype))


def trained_by(kernel, function, *operands, threads=3):
    """:func:`trained`, which must run this kernel and that of its gradients."""
    with using_threads(threads), recording() as ran:
        results = trained(function, *operands)
    assert ran == {kernel: 1, f"{kernel}_gradients": 1}
    return results


def assert_follows(results, oracle, *operands):
    """Each result has its operand's dtype, and is as near to the oracle's as the input's allows."""
    given = [t for t in operands if t is not None]
    assert [t.dtype for t in results] == [t.dtype for t in (given[0], *given)]
    expected = trained(oracle, *(t if t is None else t.double() for t in operands))
    for got, wanted in zip(results, expected, strict=True):
        assert got.shape == wanted.shape
        assert (got.double() - wanted).norm() <= TOLERANCES[given[0].dtype] * wanted.norm()
