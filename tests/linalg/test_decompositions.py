"""The factors are true quaternion factors also where the complex form's are not."""

import math
from functools import cache

import pytest
import torch

from qtorch import linalg
from tests import oracles as ref
from tests.linalg.matrices import diagonal, unitary
from tests.oracles import close, randn, relative_error

SPECTRA = {
    "generic": lambda k: 1 + torch.rand(k).double(),
    "equal": lambda k: torch.ones(k).double(),
    "clusters": lambda k: 1 + torch.arange(k) // 3 + 1e-14 * randn(k),
    "near": lambda k: 1 + 1e-8 * randn(k),
    "rank one": lambda k: (torch.arange(k) == 0).double(),
    "graded": lambda k: torch.logspace(0, -18, k, dtype=torch.float64),
    "zero": lambda k: torch.zeros(k).double(),
}
SIZES = [(torch.float64, 1), (torch.float64, 1e150), (torch.float64, 1e-150), (torch.float32, 1)]
hard = pytest.mark.parametrize("spectrum", SPECTRA)
sized = pytest.mark.parametrize(("dtype", "scale"), SIZES)
shaped = pytest.mark.parametrize(("m", "n"), [(1, 1), (2, 2), (7, 4), (3, 8), (24, 24)])


@cache
def batch_of(spectrum, m, n, hermitian=False):
    values = SPECTRA[spectrum](min(m, n))
    left = torch.stack([ref.eye(m), *(unitary(m) for _ in range(7))])
    right = (
        ref.adjoint(left)
        if hermitian
        else torch.stack([ref.eye(n), *(unitary(n) for _ in range(7))])
    )
    return ref.matmul(left, diagonal(values, m, n), right), values.sort(descending=True).values


def on(device, decomposition, a, *options):
    return [factor.cpu() for factor in decomposition(a.to(device), *options)]


def assert_small(residual, n, dtype):
    assert residual.abs().max() <= 10 * max(n, 4) * torch.finfo(dtype).eps


def assert_orthonormal(columns, dtype):
    assert columns.dtype == dtype
    gram = ref.matmul(ref.adjoint(columns.double()), columns.double())
    assert_small(gram - ref.eye(columns.shape[-2]), columns.shape[-3], dtype)


@hard
@sized
@shaped
@pytest.mark.parametrize("full", [True, False])
def test_svd(spectrum, dtype, scale, m, n, full, device):
    a, values = batch_of(spectrum, m, n)
    size = max(values.max(), 1)
    u, s, vh = on(device, linalg.svd, (a * scale).to(dtype), full)
    assert (u.shape[-2], vh.shape[-3]) == ((m, n) if full else (min(m, n),) * 2)
    assert_orthonormal(u, dtype)
    assert_orthonormal(ref.adjoint(vh), dtype)
    middle = diagonal(s.double() / scale, u.shape[-2], vh.shape[-3])
    assert_small((ref.matmul(u.double(), middle, vh.double()) - a) / size, max(m, n), dtype)
    assert_small((s / scale - values) / size, 4 * max(m, n), dtype)


@hard
@sized
@pytest.mark.parametrize("n", [1, 2, 5, 24])
def test_eigh(spectrum, dtype, scale, n, device):
    a, values = batch_of(spectrum, n, n, hermitian=True)
    lower = a * torch.ones(n, n).tril().unsqueeze(-1)
    for triangle, uplo in ((lower, "L"), (ref.adjoint(lower), "U")):
        found, vectors = on(device, linalg.eigh, (triangle * scale).to(dtype), uplo)
        assert_orthonormal(vectors, dtype)
        rebuilt = ref.matmul(
            vectors.double(), diagonal(found.double() / scale, n, n), ref.adjoint(vectors.double())
        )
        assert_small((rebuilt - a) / max(values.max(), 1), n, dtype)
        assert (found.diff() >= 0).all()


@hard
@sized
@shaped
@pytest.mark.parametrize("mode", ["reduced", "complete"])
def test_qr(spectrum, dtype, scale, m, n, mode, device):
    a, values = batch_of(spectrum, m, n)
    a = a.clone()
    a[1, :, 0] = 0
    a[2, :, 1:2] = ref.mul(a[2, :, :1], randn(4) / 2)
    for part in (a, a[3:]):
        q, r = on(device, linalg.qr, (part * scale).to(dtype), mode)
        assert q.shape[-2] == (m if mode == "complete" else min(m, n))
        assert_orthonormal(q, dtype)
        assert_small(
            (ref.matmul(q.double(), r.double() / scale) - part) / max(values.max(), 1),
            max(m, n),
            dtype,
        )
        assert not r.movedim(-1, 1).tril(-1).any()
        assert not r.diagonal(dim1=1, dim2=2)[:, 1:].any()
        assert (r.diagonal(dim1=1, dim2=2) >= 0).all()


@pytest.mark.parametrize("scale", [1e-30, 1e-20, 1e20])
@pytest.mark.parametrize("shape", [(3, 6, 6), (40, 40)])
def test_float32_matrices_whose_squares_leave_its_range(shape, scale, device):
    a = randn(*shape, 4)
    a = ref.matmul(a, ref.adjoint(a)) + shape[-1] * ref.eye(shape[-1])
    form, scaled = ref.real_form(a), (a * scale).to(device, torch.float32)
    values, inverse = torch.linalg.eigvalsh(form)[..., ::4], ref.from_real_form(form.inverse())
    results = {
        "eigh": (linalg.eigh(scaled).eigenvalues, values * scale),
        "svd": (linalg.svdvals(scaled), values.flip(-1) * scale),
        "qr": (ref.matmul(*(factor.double() for factor in linalg.qr(scaled))), a * scale),
        "pinv": (linalg.pinv(scaled, atol=1e-3 * scale), inverse / scale),
        "inv": (linalg.inv(scaled), inverse / scale),
        "cholesky": (
            linalg.cholesky(scaled),
            ref.from_real_form(torch.linalg.cholesky(form * scale)),
        ),
        "solve": (linalg.solve(scaled, scaled), ref.eye(shape[-1]).expand_as(a)),
        "lstsq": (linalg.lstsq(scaled, scaled).solution, ref.eye(shape[-1]).expand_as(a)),
    }
    assert not [name for name, pair in results.items() if not relative_error(*pair) < 1e-4]


def test_many_repeated_values_have_no_unlucky_case():
    a = linalg.qr(randn(20_000, 3, 3, 4)).Q
    u, _, vh = linalg.svd(a)
    assert_small(ref.matmul(u, vh) - a, 3, torch.float64)


@pytest.mark.parametrize(("m", "n"), [(0, 0), (0, 3), (3, 0)])
def test_empty_matrices(m, n):
    a = randn(2, m, n, 4)
    assert [t.shape[1:] for t in linalg.svd(a)] == [(m, m, 4), (0,), (n, n, 4)]
    assert [t.shape[1:] for t in linalg.qr(a, "complete")] == [(m, m, 4), (m, n, 4)]
    assert linalg.pinv(a).shape == (2, n, m, 4)
    close(linalg.lstsq(a, randn(m, 1, 4)).solution, torch.zeros(2, n, 1, 4))
    close(linalg.matrix_norm(a, 2), [0, 0])
    square = randn(m, n, n, 4) if m == 0 else randn(m, 0, 0, 4)
    for function in (
        linalg.inv,
        linalg.cholesky,
        lambda a: linalg.eigh(a).eigenvectors,
        lambda a: linalg.svd(a).U,
        lambda a: linalg.qr(a).Q,
    ):
        assert function(square).shape == square.shape


def test_gradients_of_values_at_repeated_ones_and_of_complete_qr():
    a = unitary(3).requires_grad_()
    close(torch.autograd.grad(linalg.svdvals(a).sum(), a)[0], a)

    def projector(a):
        rest = linalg.qr(a, "complete").Q[:, 2:]
        return ref.matmul(rest, ref.adjoint(rest))

    tall = randn(4, 2, 4).requires_grad_()
    assert torch.autograd.gradcheck(projector, tall, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(projector, tall, fast_mode=True)


@pytest.mark.parametrize(("m", "n", "rank"), [(7, 3, 3), (3, 7, 3), (6, 5, 2)])
def test_lstsq_gives_the_least_norm_solution(m, n, rank):
    a, b = ref.matmul(randn(m, rank, 4), randn(rank, n, 4)), randn(m, 2, 4)
    inverse = ref.from_real_form(torch.linalg.pinv(ref.real_form(a)))
    result = linalg.lstsq(a, b)
    close(result.solution, ref.matmul(inverse, b))
    close(result.residuals, (b - ref.matmul(a, inverse, b)).square().sum((0, 2)))
    close(linalg.pinv(a), inverse)
    assert result.rank == rank


def test_lstsq_does_not_square_the_condition_number():
    a = ref.matmul(unitary(9), diagonal(torch.logspace(0, -11, 5).double(), 9, 5), unitary(5))
    x = randn(5, 1, 4)
    found = linalg.lstsq(a, ref.matmul(a, x)).solution
    close(found, x, 1e-3)
    close(ref.matmul(a, found), ref.matmul(a, x), 1e-14)


def test_failures_raise_as_in_torch():
    with pytest.raises(torch.linalg.LinAlgError, match="singular"):
        linalg.solve(ref.scalar(torch.ones(2, 2)), randn(2, 1, 4))
    with pytest.raises(torch.linalg.LinAlgError, match="positive-definite"):
        linalg.cholesky(-ref.eye(2))
    with pytest.raises(ValueError, match="square"):
        linalg.inv(randn(2, 3, 4))


def test_a_right_hand_side_is_never_taken_for_a_batch_of_vectors():
    a, b = randn(2, 1, 1, 4), randn(1, 2, 4)
    close(linalg.solve(a, b), ref.mul(ref.inv(a), b))


def test_norms_and_eye():
    a = randn(2, 3, 5, 4)
    values, moduli = torch.linalg.svdvals(ref.real_form(a))[:, ::4], a.norm(dim=-1)
    expected = {
        2: values[:, 0],
        -2: values[:, -1],
        "nuc": values.sum(1),
        1: moduli.sum(1).amax(1),
        math.inf: moduli.sum(2).amax(1),
    }
    for order, norm in expected.items():
        close(linalg.matrix_norm(a, order), norm)
    close(
        linalg.vector_norm(a * 1e200, dim=(0, 2), keepdim=True) / 1e200,
        moduli.norm(dim=(0, 2), keepdim=True),
    )
    close(linalg.vector_norm(a[0, 0, 0]), moduli[0, 0, 0])
    close(linalg.eye(3), ref.eye(3))
    assert linalg.eye(3, device="meta").is_meta


@pytest.mark.parametrize("upper", [False, True])
@pytest.mark.parametrize("tracked", [False, True])
def test_cholesky_reads_one_triangle_and_the_real_diagonal(upper, tracked):
    b = randn(3, 3, 4)
    a = ref.matmul(b, ref.adjoint(b)) + ref.eye(3)
    unread = randn(3, 3, 4) * torch.ones(3, 3).triu().unsqueeze(-1) * (1 - ref.eye(3))
    given = (a + (ref.adjoint(unread) if upper else unread)).requires_grad_(tracked)
    expected = ref.from_real_form(torch.linalg.cholesky(ref.real_form(a), upper=upper))
    close(linalg.cholesky(given, upper=upper), expected)
