"""The NaN of a kink or a jump stays with the quaternion that causes it."""

import pytest
import torch
from torch.autograd import functional as by_autograd
from torch.func import grad, jacfwd, jacrev, jvp

import qtorch
from qtorch._core.kinks import with_flat_kinks
from qtorch.nn.functional import mod_relu
from tests.oracles import close

ZERO_AND_OTHER = torch.tensor([[0, 0, 0, 0], [1, -2, 3, 4]], dtype=torch.float64)
IDENTITY = torch.eye(4, dtype=torch.float64)


def sum_of_squares(q):
    return qtorch.abs(q).square().sum()


def by_products(f, q):
    return torch.stack([by_autograd.hvp(f, q, v.view_as(q))[1] for v in torch.eye(8).double()])


HESSIANS = {
    "autograd": by_autograd.hessian,
    "vectorized": lambda f, q: by_autograd.hessian(f, q, vectorize=True),
    "products": by_products,
    "reverse twice": lambda f, q: jacrev(jacrev(f))(q),
    "forward over reverse": lambda f, q: jacfwd(jacrev(f))(q),
    "forward twice": lambda f, q: jacfwd(jacfwd(f))(q),
}


@pytest.mark.parametrize("name", HESSIANS)
def test_only_the_zeros_own_block_of_a_hessian_is_nan(name):
    hessian = HESSIANS[name](sum_of_squares, ZERO_AND_OTHER).reshape(8, 8)
    expected = torch.block_diag(IDENTITY * torch.nan, 2 * IDENTITY)
    torch.testing.assert_close(hessian, expected, equal_nan=True)


def test_an_unused_zero_has_no_nan():
    hessian = by_autograd.hessian(lambda q: qtorch.abs(q)[1], ZERO_AND_OTHER)
    close(hessian, by_autograd.hessian(lambda q: q[1].norm(), ZERO_AND_OTHER))


@pytest.mark.parametrize("zeroed", [lambda q: q * torch.tensor([[0], [1]]), torch.relu])
@pytest.mark.parametrize(
    ("ours", "formula"),
    [
        (qtorch.abs, torch.norm),
        (qtorch.normalize, lambda q: q / q.norm()),
        (lambda q: mod_relu(q, 0.5), lambda q: q + q / q.norm() / 2),
    ],
)
def test_a_gradient_penalty_passes_zeros_that_stay_zero(zeroed, ours, formula):
    def gradient_of_penalty(f):
        gain = torch.tensor([1, 2, 3, 4], dtype=torch.float64, requires_grad=True)
        x = (ZERO_AND_OTHER - 0.5).requires_grad_()
        (slope,) = torch.autograd.grad(f(zeroed(gain * x)).sin().sum(), x, create_graph=True)
        return torch.autograd.grad((slope.norm() - 1).square(), gain)[0]

    close(gradient_of_penalty(ours), gradient_of_penalty(lambda q: formula(q[1])))


def test_functionalization_and_vmap_pass_a_kink():
    close(torch.func.functionalize(sum_of_squares)(ZERO_AND_OTHER), ZERO_AND_OTHER.square().sum())
    hessians = torch.vmap(jacrev(jacrev(sum_of_squares)))(ZERO_AND_OTHER)
    assert hessians[0].isnan().all()
    close(hessians[1], 2 * IDENTITY)


def test_flat_kinks_have_no_curvature():
    hessian = with_flat_kinks(lambda: by_autograd.hessian(sum_of_squares, ZERO_AND_OTHER))
    close(hessian.view(8, 8), torch.block_diag(0 * IDENTITY, 2 * IDENTITY))


@pytest.mark.parametrize("name", ["log", "sqrt"])
def test_derivatives_along_the_negative_reals_are_the_complex_ones(name):
    ours, q = getattr(qtorch, name), -3 * IDENTITY[0]
    z = torch.tensor(-3 + 0j, dtype=torch.complex128)
    slope = torch.view_as_real(jvp(getattr(torch, name), (z,), (z / z,))[1])
    close(jvp(ours, (q,), (IDENTITY[0],))[1][:2], slope)
    gradient = grad(lambda q: ours(q).sum())(q)
    close(gradient[0], slope.sum())
    assert gradient[1:].isnan().all()


@pytest.mark.slow
def test_an_exported_graph_keeps_the_nan():
    graph = torch.export.export(qtorch.nn.QModulus(), (ZERO_AND_OTHER,)).module()
    hessian = by_autograd.hessian(lambda q: graph(q).square().sum(), ZERO_AND_OTHER)
    assert hessian[0, :, 0].isnan().all()
    close(hessian[1, :, 1], 2 * IDENTITY)
