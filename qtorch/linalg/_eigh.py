"""The eigendecomposition of a Hermitian matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import (
    Factors,
    decomposition,
    hermitian_part,
    inverse_gaps,
    real_diagonal,
)
from qtorch.linalg._forms import check_factorizable, from_real_entries, to_complex
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._pairing import pair_up


class EighResult(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


def eigh(a: Tensor, UPLO: str = "L") -> EighResult:
    """A = V diag(λ) Vᴴ, with real ascending λ ``(..., n)`` and unitary V ``(..., n, n, 4)``.

    ``a`` is taken to be Hermitian: only its lower (``"L"``) or upper (``"U"``) triangle is read.
    Each eigenvector is fixed only up to a unit quaternion on its right, and gradients are those
    of functions that do not depend on it.
    """
    check_factorizable("a", a, square=True)
    check_option("UPLO", UPLO, ("L", "U"))
    return EighResult(*_eigh(a, UPLO == "U"))


def _compute(a: Tensor, upper: bool) -> Factors:
    diagonal = torch.eye(a.shape[-2], dtype=torch.bool, device=a.device).unsqueeze(-1)
    a = torch.where(diagonal, from_real_entries(a[..., 0]), a)
    doubled, vectors = complex_factors.eigh(to_complex(a), upper)
    return doubled[..., ::2], *pair_up([vectors])


def _differential(factors: Factors, da: Tensor) -> Factors:
    values, vectors = factors
    p = hermitian_part(matmul(adjoint(vectors), matmul(da, vectors)))
    return real_diagonal(p), matmul(vectors, p * inverse_gaps(values))


def _gradient(factors: Factors, grads: Factors) -> Tensor:
    (values, vectors), (grad_values, grad_vectors) = factors, grads
    p = hermitian_part(matmul(adjoint(vectors), grad_vectors) * inverse_gaps(values))
    p = p + from_real_entries(torch.diag_embed(grad_values))
    return matmul(vectors, matmul(p, adjoint(vectors)))


_eigh = decomposition(
    "eigh", _compute, lambda n, _, upper: [(n,), (n, n, 4)], _differential, _gradient
)
