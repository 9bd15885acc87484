"""Gradients, Hessians and Newton steps: the paper's identities, and their wrong look-alikes."""

import itertools

import pytest
import torch

from qtorch import calculus, linalg
from qtorch.calculus import (
    approximation_bound,
    augment,
    augmented_hessian,
    grad,
    hessian,
    newton_step,
)
from tests.calculus.test_rules import differs
from tests.least_squares import COSTS
from tests.oracles import (
    adjoint,
    close,
    conj,
    eye,
    ghr,
    matmul,
    mul,
    randn,
    real_form,
    scalar,
    turned,
    unit,
)

N = 3
BLOCKS = ["qq*", "q*q", "qq", "q*q*"]


def quadratic(matrix, centre=0):
    return lambda q: (q - centre).flatten() @ matrix @ (q - centre).flatten() / 2


def definite(size=4 * N):
    root = randn(size, size)
    return root @ root.T + 0.1 * torch.eye(size)


def times(matrix, vector):
    return matmul(matrix, vector[:, None])[:, 0]


def transposed(matrix):
    return matrix.transpose(0, 1)


def test_products_and_inverses_commute_with_the_adjoint_but_not_the_transpose():
    a, b, v = randn(N, N, 4), randn(N, N, 4), randn(1, N, 4)
    close(linalg.adjoint(linalg.matmul(a, b)), matmul(adjoint(b), adjoint(a)))
    differs(transposed(linalg.matmul(a, b)), matmul(transposed(b), transposed(a)))
    differs(linalg.inv(transposed(a)), transposed(linalg.inv(a)))
    differs(*(linalg.eigh(m).eigenvalues for m in (a + adjoint(a), transposed(a + adjoint(a)))))
    close(linalg.solve(adjoint(a), adjoint(matmul(v, a))), adjoint(v))


def test_gradient_identities():
    q, mu, a, f = randn(N, 4).requires_grad_(), randn(4), randn(2, N, 4), quadratic(definite())
    g, real = grad(f)(q), torch.autograd.grad(f(q), q)[0]
    close(4 * g, real)
    close(grad(f, conjugate=False)(q), conj(g))
    close(grad(f, mu=mu)(q), turned(g, mu))
    close(calculus.jacobian(lambda q: times(a, q))(q), a)
    close(calculus.jacobian(lambda q: times(a, q), conjugate=True)(q), -a / 2)
    j = calculus.augmentation_matrix(N, dtype=torch.float64)
    close(matmul(j, adjoint(j)), 4 * eye(4 * N))
    close(times(j, scalar(q.T.flatten())), augment(q))
    differs(times(j, scalar(q.flatten())), augment(q))
    close(times(adjoint(j), augment(q)) / 4, scalar(q.T.flatten()))
    close(times(adjoint(j), augment(g)), scalar(real.T.flatten()))
    close(matmul(conj(augment(g))[None], j)[0], scalar(real.T.flatten()))


def test_the_unconjugated_gradient_is_the_wrong_direction():
    f, q = quadratic(torch.eye(4).double()), unit("i")
    assert f(q - grad(f)(q)) < f(q) < f(q - grad(f, conjugate=False)(q))


@pytest.mark.parametrize("block", BLOCKS)
@pytest.mark.parametrize("real", [True, False])
def test_every_block_is_two_nested_derivatives(block, real):
    q, v, (mu, nu) = randn(2, 4), randn(2, 4), randn(2, 4)

    def f(q):
        value = mul(q[0], q[1].sin(), q[0])
        return value.sum() if real else value

    expected = ghr(
        lambda q: ghr(f, q, nu, block.endswith("*"), real_output=real), q, mu, block[1] == "*"
    )
    close(hessian(f, block=block, mu=mu, nu=nu)(q), expected)
    nested = calculus.jacobian(
        grad(f, mu=nu, conjugate=block.endswith("*")), mu=mu, conjugate=block[1] == "*"
    )
    close(nested(q), expected)
    if real:
        close(calculus.hvp(f, block=block, mu=mu, nu=nu)(q, v), times(expected, v))


def test_second_derivatives_in_one_variable():
    q, mu, nu = randn(3, 4)

    def f(q):
        return mul(q, q.sin(), q)

    laplacian = torch.func.hessian(f)(q).diagonal(dim1=1, dim2=2).sum(1)
    for block in ("qq*", "q*q"):
        close(16 * hessian(f, block=block, mu=mu, nu=mu)(q)[0, 0], laplacian)
    real = quadratic(definite(4))
    close(
        conj(hessian(real, block="qq", mu=mu, nu=nu)(q)),
        hessian(real, block="q*q*", mu=nu, nu=mu)(q),
    )
    differs(hessian(real, block="qq", mu=mu, nu=nu)(q), hessian(real, block="qq", mu=nu, nu=mu)(q))


def test_hessian_identities():
    matrix, q, v = definite(), randn(N, 4), randn(N, 4)
    f = quadratic(matrix)
    b = [hessian(f, mu=mu)(q) for mu in "1ijk"]
    a, k, whole = b[0], hessian(f, block="q*q")(q), augmented_hessian(f)(q)
    for hermitian in (a, k, whole):
        close(adjoint(hermitian), hermitian)
    close(a.diagonal().T, scalar(matrix.diagonal().view(N, 4).sum(1) / 16))
    differs(k, a)
    differs(k, transposed(a))
    close(k, hessian(lambda q: f(conj(q)))(conj(q)))
    close(hessian(f, block="qq")(q), (adjoint(b[1] + b[2] + b[3]) - a) / 2)
    for (row, nu), column in itertools.product(enumerate("1ijk"), range(4)):
        close(whole[row * N :, column * N :][:N, :N], turned(b[row ^ column], nu))
        close(adjoint(b[row]), turned(b[row], nu))
    j = calculus.augmentation_matrix(N, dtype=torch.float64)
    by_component = scalar(matrix.view(N, 4, N, 4).permute(1, 0, 3, 2).reshape(4 * N, 4 * N))
    close(whole, matmul(j, by_component, adjoint(j)) / 16)
    close(linalg.eigh(whole).eigenvalues, torch.linalg.eigvalsh(matrix) / 4)
    crossed = sum(times(block, turned(v, mu)) for block, mu in zip(b, "1ijk", strict=True))
    close(calculus.hvp(f, block="real")(q, v), 4 * crossed)
    close(4 * crossed.flatten(), matrix @ v.flatten())
    close(calculus.taylor(f, q)(v), f(q) + 4 * (grad(f)(q) * v).sum() + 2 * (v * crossed).sum())
    close(hessian(lambda p, q: f(torch.cat([p, q])), (0, 1))(q[:1], q[1:])[0][1], a[:1, 1:])


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_taylor_error_has_the_next_order(order):
    q, dq = randn(2, 4), randn(2, 4)
    errors = [
        (calculus.taylor(torch.exp, q, order)(t * dq) - (q + t * dq).exp()).norm()
        for t in (2e-3, 1e-3)
    ]
    assert errors[0] / errors[1] == pytest.approx(2 ** (order + 1), rel=0.02)


@pytest.mark.parametrize("method", ["exact", "augmented", "schur"])
@pytest.mark.parametrize("shift", [0, -7])
def test_exact_steps_reach_the_stationary_point(method, shift):
    centre, q = randn(N, 1, 4), randn(N, 1, 4)
    close(
        q + newton_step(quadratic(definite() + shift * torch.eye(4 * N), centre), q, method=method),
        centre,
        1e-8,
    )


@pytest.mark.parametrize("name", COSTS)
def test_least_squares_table(name):
    cost = COSTS[name]()
    q, other = torch.randn_like(cost.minimiser), {"qq*": "q*q", "q*q": "qq*"}[cost.block]
    close(grad(cost.loss)(q), cost.gradient(q))
    close(hessian(cost.loss, block=cost.block)(q), cost.hessian)
    close(hessian(cost.loss, block=other)(q), scalar(cost.hessian[..., 0]))
    close(q + newton_step(cost.loss, q, method="approximate", block=cost.block), cost.minimiser)
    differs(q + newton_step(cost.loss, q, method="approximate", block=other), cost.minimiser)
    close(approximation_bound(cost.loss, q, block=cost.block), 0.0)
    for index, mu in enumerate("ijk", 1):
        crossed = -cost.hessian[..., index, None] * unit(mu) * (cost.block == "q*q")
        close(hessian(cost.loss, mu=mu)(q), crossed)


def test_the_other_blocks_step_needs_both_conjugates():
    cost = COSTS["transposed filter"]()
    q = torch.randn_like(cost.minimiser)
    g = cost.gradient(q)[:, None]
    for matrix in (cost.hessian, transposed(cost.hessian)):
        differs(q - linalg.solve(matrix, g)[:, 0], cost.minimiser)


def test_neither_block_is_exact_with_matrices_on_both_sides():
    left, right = randn(3, 2, 4), randn(2, 3, 4)
    for block in ("qq*", "q*q"):
        assert (
            approximation_bound(
                lambda q: matmul(left, q, right).square().sum(), randn(2, 2, 4), block=block
            )
            > 0.1
        )


@pytest.mark.parametrize("block", ["qq*", "q*q"])
@pytest.mark.parametrize("seed", range(5))
def test_the_bound_holds_and_is_attained(block, seed):
    torch.manual_seed(seed)
    matrix, basis = definite(), torch.eye(4 * N).double().view(-1, N, 4)
    turns = [
        (mul(basis, unit(mu)) if block == "qq*" else mul(unit(mu), basis)).flatten(1)
        for mu in "1ijk"
    ]
    seen = sum(turn @ matrix @ turn.T for turn in turns) / 4
    f = quadratic(matrix)
    rho = approximation_bound(f, randn(N, 4), block=block)

    def relative_error(q):
        error = (newton_step(f, q, method="approximate", block=block) + q).flatten()
        return (error @ seen @ error / (q.flatten() @ seen @ q.flatten())).sqrt()

    assert all(relative_error(randn(N, 4)) <= rho < 3 for _ in range(10))
    ratios, vectors = torch.linalg.eig(torch.linalg.solve(seen, matrix))
    close(relative_error(vectors[:, (ratios - 1).abs().argmax()].real.reshape(N, 4)), rho)
    if block == "qq*":
        close(4 * real_form(hessian(f)(randn(N, 4))), seen)


def test_the_full_approximate_step_can_diverge():
    f, q = quadratic(torch.tensor([26.0, 2, 2, 2]).double().diag()), unit("1")
    close(q + newton_step(f, q, method="approximate"), -2.25 * q)
    close(approximation_bound(f, q), 2.25)
    u = torch.eye(4).double()[:, None]
    correlation = matmul(u, adjoint(u)) + 0.1 * eye(4)
    w = conj(u[:, 0])
    step = newton_step(
        lambda w: matmul(w[None], correlation, conj(w)[:, None])[0, 0, 0], w, method="approximate"
    )
    close(w + step, -30 / 11 * w)


def test_a_definite_block_does_not_mean_a_definite_hessian():
    f = quadratic(torch.tensor([10.0, -3, -3, -3]).double().diag())
    close(hessian(f)(randn(4)), eye(1) / 16)
    with pytest.raises(torch.linalg.LinAlgError):
        approximation_bound(lambda q: -f(q), randn(4))


def test_a_hessian_too_large_to_take_at_once():
    matrix, q = randn(60, 41, 4), randn(41, 4)

    def cost(q):
        return (real_form(matrix) @ q.flatten()).square().sum()

    close(2 * real_form(hessian(cost)(q)), real_form(matrix).T @ real_form(matrix), 1e-9)
    close(torch.vmap(lambda q: newton_step(cost, q))(q[None])[0], -q, 1e-9)
