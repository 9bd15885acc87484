"""``polar`` against SciPy, and against autograd through an iteration with no singular vectors."""

import pytest
import scipy.linalg
import torch

from qtorch import linalg
from tests import oracles as ref
from tests.linalg.matrices import along, derivatives, diagonal, turned
from tests.oracles import close, randn, relative_error

shaped = pytest.mark.parametrize(("m", "n"), [(3, 3), (5, 3), (3, 4)])


def by_newton_schulz(a):
    form = ref.real_form(a)
    u = form / 3
    for _ in range(20):
        u = 1.5 * u - 0.5 * u @ u.mT @ u
    return torch.cat([ref.from_real_form(u), ref.from_real_form(u.mT @ form)], -3)


def stacked(a):
    return torch.cat(linalg.polar(a), -3)


@shaped
def test_equals_scipy(m, n, device):
    a = torch.stack([randn(m, n, 4), turned([2, 2, 2], m, n)])
    for matrix, *factors in zip(a, *linalg.polar(a.to(device)), strict=True):
        expected = scipy.linalg.polar(linalg.to_complex(matrix).numpy())
        for factor, wanted in zip(factors, expected, strict=True):
            close(linalg.to_complex(factor), wanted)


@shaped
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.float64, 1e-12)])
def test_two_derivatives_are_accurate_at_every_gap(m, n, dtype, tolerance, device):
    spectra = [[2, 1 + gap, 1] for gap in (0, 1e-15, 1e-10, 1e-7, 1e-4, 0.5)] + [[1, 1, 1]]
    a = torch.stack([make(s, m, n) for make in (diagonal, turned) for s in spectra]).to(dtype)
    vectors = randn(len(a), m + n, n, 4), randn(*a.shape)
    found = derivatives(stacked, a.to(device), *vectors)
    for got, wanted in zip(found, derivatives(by_newton_schulz, a.double(), *vectors), strict=True):
        assert max(map(relative_error, got, wanted)) < tolerance


@shaped
def test_every_mode_at_ties(m, n):
    a, direction, weights = diagonal([2, 1, 1], m, n), randn(m, n, 4), randn(m + n, n, 4)
    for modes in (["F"], ["FF", "FR", "RF"], ["RRR", "FFF"]):
        order = "R" * len(modes[0])
        expected = along(lambda a: (by_newton_schulz(a) * weights).sum(), a, direction, order)
        for mode in modes:
            close(along(lambda a: (stacked(a) * weights).sum(), a, direction, mode), expected)


def test_fourth_derivatives_are_nan():
    assert along(lambda a: stacked(a).sum(), randn(2, 2, 4), randn(2, 2, 4), "RRRR").isnan()


@shaped
def test_deficient_rank(m, n):
    spectra = [1, 1, 0], [1, 0, 0], [0, 0, 0], [1, 1, 1]
    a = torch.stack([turned(values, m, n) for values in spectra])
    u, p = linalg.polar(a)
    close(ref.matmul(u, p), a)
    close(ref.matmul(p, p), ref.matmul(ref.adjoint(a), a))
    close(torch.linalg.svdvals(ref.real_form(u)), torch.ones(4, 12))
    of_u = derivatives(lambda a: linalg.polar(a).U, a, randn(*u.shape), randn(*a.shape))
    of_p = derivatives(lambda a: linalg.polar(a).P, a, randn(*p.shape), randn(*a.shape))
    assert of_p[0].isfinite().all()
    for result in (*of_u, of_p[1]):
        assert result[:3].isnan().all()
        assert result[3].isfinite().all()


@shaped
def test_the_nuclear_norm_has_two_derivatives_at_ties(m, n):
    def trace(a):
        return by_newton_schulz(a)[m:, :, 0].trace()

    for a in (diagonal([1, 1, 1], m, n), turned([2, 1, 1], m, n)):
        vectors = torch.ones(()), randn(m, n, 4)
        found = derivatives(lambda a: linalg.matrix_norm(a, "nuc"), a, *vectors)
        close(found, derivatives(trace, a, *vectors))
    first, second = derivatives(
        lambda a: linalg.matrix_norm(a, "nuc"), turned([2, 1, 0], m, n), *vectors
    )
    assert first.isfinite().all()
    assert second.isnan().all()


@pytest.mark.parametrize(("m", "n"), [(0, 0), (0, 3), (3, 0)])
def test_empty_matrices(m, n):
    a = randn(2, m, n, 4).requires_grad_()
    close(stacked(a), torch.zeros(2, m + n, n, 4))
    assert torch.autograd.grad(stacked(a).sum(), a)[0].shape == a.shape
