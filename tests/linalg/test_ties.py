"""At tied values, a derivative of ``eigh`` or ``svd`` is NaN if it needs their vectors."""

import pytest
import torch

from qtorch import linalg
from tests import oracles as ref
from tests.linalg.matrices import along, by_real_form, derivatives, diagonal, hermitian, turned
from tests.oracles import close, randn, relative_error


def eigh(a):
    values, vectors = linalg.eigh(hermitian(a))
    return vectors.flip(-2), values.flip(-1), linalg.adjoint(vectors).flip(-3)


def svd(a):
    return linalg.svd(a, full_matrices=False)


def rebuilt(decompose, f, calls=1, count=None):
    """U f(S) Vᴴ of the leading terms, with the values from a second call if there are two."""

    def function(a):
        u, values, vh = decompose(a)
        values = decompose(a)[1] if calls == 2 else values
        scaled = u[..., :count, :] * f(values[..., None, :count, None])
        return linalg.matmul(scaled, vh[..., :count, :, :])

    return function


def weighted(function, weights):
    return lambda a: (function(a) * weights.to(a)).sum()


def slope(function, a, direction):
    return (function(a + 1e-6 * direction) - function(a - 1e-6 * direction)) / 2e-6


both = pytest.mark.parametrize("decompose", [eigh, svd])
placed = pytest.mark.parametrize("make", [diagonal, turned])


def test_the_vectors_of_the_identity_are_the_axes():
    for vectors in (linalg.eigh(ref.eye(3)).eigenvectors, linalg.svd(ref.eye(3)).U):
        close(vectors.norm(dim=-1), torch.eye(3))


@both
@placed
@pytest.mark.parametrize("calls", [1, 2])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_derivatives_through_tied_vectors_are_nan(decompose, make, calls, dtype):
    a = torch.stack([make([2, 2, 2]), make([2, 1, 1]), make([3, 2, 1])]).to(dtype)
    function, vectors = rebuilt(decompose, torch.sqrt, calls), randn(2, *a.shape)
    tangent = torch.func.jvp(function, (a,), (vectors[0].to(a),))[1]
    for result in (*derivatives(function, a, *vectors), tangent):
        assert result[:2].isnan().all()
        assert result[2].isfinite().all()


@both
@pytest.mark.parametrize(
    ("f", "values", "calls", "loss"),
    [
        (torch.log, [1, 1, 1], 2, torch.sum),
        (torch.log, [2, 1, 1], 1, torch.sum),
        (torch.log, [2, 1, 1], 2, torch.sum),
        (lambda x: (x - 1) * (x - 2), [3, 1, 1], 1, lambda y: y[1, 2, 1] + y[0, 1, 0]),
        (torch.log, [2, 1, 1], 1, lambda y: y[1, 2, 0]),
        (torch.sin, [0, 0, 0], 2, torch.sum),
        (torch.sin, [1, 0, 0], 1, torch.sum),
        (lambda x: x.exp() - 1, [1, 2e-20, 1e-20], 1, lambda y: y[:2].sum()),
    ],
)
def test_also_where_the_tied_vectors_are_weighted_by_zero(decompose, f, values, calls, loss):
    a = diagonal(values).requires_grad_()
    assert torch.autograd.grad(loss(rebuilt(decompose, f, calls)(a)), a)[0].isnan().all()


@both
@placed
@pytest.mark.parametrize("values", [[2, 1, 1], [2, 1 + 1e-15, 1], [2, 0, 0]])
@pytest.mark.parametrize("calls", [1, 2])
def test_the_vectors_of_an_untied_value_keep_their_derivatives(decompose, make, values, calls):
    a, (weights, direction) = make(values), randn(2, 3, 3, 4)
    function = weighted(rebuilt(decompose, torch.exp, calls, count=1), weights)
    expected, found = slope(function, a, direction), along(function, a, direction, "R")
    close(along(function, a, direction, "F"), expected, 1e-7)
    # Beside an exact tie, reverse mode cannot tell that the tied vectors are unused.
    tie = decompose(a)[1][1:]
    assert found.isnan() if tie[0] == tie[1] else (found - expected).abs() < 1e-7 * expected.abs()


@pytest.mark.parametrize("make", [diagonal, turned])
@pytest.mark.parametrize("m", [3, 5])
def test_so_does_a_lone_null_vector(make, m):
    def projector(a):
        row = svd(a).Vh[-1:]
        return linalg.matmul(linalg.adjoint(row), row)

    a, direction, function = (
        make([2, 1, 0], m, 3),
        randn(m, 3, 4),
        weighted(projector, randn(3, 3, 4)),
    )
    close(along(function, a, direction, "R"), slope(function, a, direction), 1e-7)


@both
@placed
def test_a_loss_on_the_values_has_a_gradient_and_no_wrong_hessian(decompose, make):
    def penalty(a):
        return (decompose(a)[1] - 1).square().sum()

    for values in ([1, 1, 1], [2, 1, 1], [3, 2, 2]):
        a = make(values)
        direction = hermitian(randn(3, 3, 4))
        first, second = derivatives(penalty, a, torch.ones(()), direction)
        close(first, 2 * (a - ref.eye(3)))
        assert second.isnan().all() or relative_error(second, 2 * direction) < 1e-5


@pytest.mark.parametrize("order", [2, -2])
def test_the_extreme_singular_values_have_a_whole_hessian_beside_a_tie(order):
    def norm(a):
        return linalg.matrix_norm(a, order)

    a, direction = diagonal([2, 1, 1] if order == 2 else [1, 2, 2]), randn(3, 3, 4)
    hessian = torch.autograd.functional.hessian(norm, a, vectorize=True)
    close(torch.tensordot(hessian, direction, 3), slope(torch.func.grad(norm), a, direction), 1e-7)


def test_float32_keeps_the_gradient_of_a_spectrum_that_falls_steeply():
    a, vectors = turned(torch.logspace(0, -5, 8)).float(), randn(2, 8, 8, 4)
    found = derivatives(rebuilt(eigh, torch.square), a, *vectors)[0]
    expected = derivatives(
        lambda a: by_real_form(lambda m: m @ m)(hermitian(a)), a.double(), *vectors
    )
    assert relative_error(found, expected[0]) < 1e-4
