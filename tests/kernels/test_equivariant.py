"""The equivariant layers' kernels, at the sizes and values where they could go wrong."""

import pytest
import torch

from qtorch._kernels import recording
from qtorch.nn import equivariant as eq
from tests.nn.test_equivariant import defect, perturbed, turning
from tests.nn.test_equivariant_layers import BY_CHANNEL, assert_trains_as
from tests.oracles import randn

each_layer = pytest.mark.parametrize("kind", [eq.Product, eq.Gate, eq.Norm])


@each_layer
@pytest.mark.parametrize(("channels", "length"), [(1, 300), (16, 64), (35, 9), (17, 1100)])
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(torch.float64, 1e-12), (torch.float32, 2e-6), (torch.bfloat16, 3e-2)]
)
def test_partial_vectors_and_bands(kind, channels, length, dtype, tolerance):
    x = randn(2, channels, length, 4)
    with recording() as ran:
        assert_trains_as(BY_CHANNEL[kind], perturbed(kind(channels)), x, dtype, tolerance)
    assert len(ran) == 2


@each_layer
def test_they_turn_with_their_input_and_have_finite_gradients_at_zero(kind):
    module, zeros = perturbed(kind(5)), randn(2, 5, 60, 4).zero_().requires_grad_()
    with recording() as ran:
        assert defect(module, randn(2, 5, 60, 4) + 1, turning(2)) < 1e-13
        grads = torch.autograd.grad((module(zeros) + 1).sin().sum(), [zeros, *module.parameters()])
    assert len(ran) == 2
    assert all(grad.isfinite().all() for grad in grads)


def test_the_norm_keeps_a_small_variance_beside_a_large_mean():
    x = randn(4, 3, 500, 4) + torch.tensor([1e3, 0, 0, 0])
    assert_trains_as(BY_CHANNEL[eq.Norm], perturbed(eq.Norm(3)), x, torch.float32, 1e-3)
