"""The kernels of the filters and optimizers do run, and equal the definitions."""

import pytest
import torch

from qtorch.optim import QuaternionAdam, QuaternionMuon, QuaternionSOAP
from tests.contract.paths import paths_taken
from tests.filters.reference import loop
from tests.filters.test_filters import KINDS, build, signals
from tests.optim import kronecker_oracles
from tests.oracles import close, randn, relative_error

precisions = pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-9)]
)


@precisions
@pytest.mark.parametrize("kind", KINDS)
def test_filters(kind, dtype, tolerance):
    x, d = signals(30)
    output, weights = loop(build(kind), x, d)
    layer = build(kind, dtype=dtype)
    with paths_taken() as taken:
        close(layer(x.to(dtype), d.to(dtype)), output, tolerance)
    close(layer.weight, weights[-1], tolerance)
    assert taken == {"kernel run_filter"}


@precisions
def test_adam(dtype, tolerance):
    expected, mean, square = randn(70, 64, 4), 0, 0
    p = expected.to(dtype, copy=True).requires_grad_()
    optimizer = QuaternionAdam([p], lr=0.1, betas=(0.8, 0.9), eps=0.01)
    for step in (1, 2, 3):
        g = randn(70, 64, 4)
        mean, square = 0.8 * mean + 0.2 * g, 0.9 * square + 0.1 * g.square().mean(-1, True)
        expected = expected - 0.1 * mean / (1 - 0.8**step) / (
            (square / (1 - 0.9**step)).sqrt() + 0.01
        )
        p.grad = g.to(dtype)
        with paths_taken() as taken:
            optimizer.step()
        assert taken == {"kernel adam_update"}
    close(p, expected, tolerance)


@precisions
@pytest.mark.parametrize("kind", [QuaternionMuon, QuaternionSOAP])
def test_muon_and_soap(kind, dtype, tolerance):
    gradients = randn(6, 3, 17, 20, 4)
    with paths_taken() as taken:
        moved = kronecker_oracles.stepped(kind, gradients.to(dtype))
    for index, p in enumerate(moved):
        expected = kronecker_oracles.ORACLES[kind](gradients[:, index])
        assert relative_error(p, expected) < 100 * tolerance
    assert taken == {"kernel stacked_product"} | (
        {"kernel adam_update"} if kind is QuaternionSOAP else set()
    )
