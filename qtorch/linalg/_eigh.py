"""The eigendecomposition of a Hermitian matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.devices import factorizing
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import (
    Factors,
    Grads,
    decomposition,
    hermitian_part,
    real_diagonal,
    with_zeros,
)
from qtorch.linalg._forms import (
    check_factorizable,
    from_real_entries,
    to_complex,
    with_real_diagonal,
)
from qtorch.linalg._gaps import DIFFERENCES, divide_change, divide_gradients
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._pairing import mix_ties, pair_up


class EighResult(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


@factorizing
def eigh(a: Tensor, UPLO: str = "L") -> EighResult:
    """A = V diag(λ) Vᴴ, with real ascending λ ``(..., n)`` and unitary V ``(..., n, n, 4)``.

    ``a`` is taken to be Hermitian, unchecked: only its lower (``"L"``) or upper (``"U"``) triangle
    is read, with the real part of its diagonal. As in torch, derivatives are for Hermitian changes.

    Each eigenvector is fixed only up to a unit quaternion on its right, and gradients are those
    of functions that do not depend on it. At repeated eigenvalues, the eigenvectors are an
    arbitrary basis, and a derivative that cannot be found from them is NaN.
    """
    check_factorizable("a", a, square=True)
    check_option("UPLO", UPLO, ("L", "U"))
    return EighResult(*_eigh(a, UPLO == "U"))


def _compute(a: Tensor, upper: bool) -> Factors:
    doubled, vectors = complex_factors.eigh(to_complex(with_real_diagonal(a)), upper)
    values = doubled[..., ::2]
    return values, *mix_ties(pair_up([vectors]), values)


def _differential(factors: Factors, da: Tensor) -> Factors:
    values, vectors = factors
    p = hermitian_part(matmul(adjoint(vectors), matmul(da, vectors)))
    return real_diagonal(p), matmul(vectors, divide_change(p, DIFFERENCES, values))


def _gradient(factors: Factors, grads: Grads) -> Tensor:
    (values, vectors), (grad_values, grad_vectors) = factors, with_zeros(grads, factors)
    if grads[1] is None or values.shape[-1] == 0:
        return matmul(vectors * grad_values[..., None, :, None], adjoint(vectors))
    turn = matmul(adjoint(vectors), grad_vectors)
    (p,) = divide_gradients(turn, [], values, grad_values, [grad_vectors])
    p = p + from_real_entries(torch.diag_embed(grad_values))
    return matmul(vectors, matmul(p, adjoint(vectors)))


_eigh = decomposition(
    "eigh", _compute, lambda n, _, upper: [(n,), (n, n, 4)], _differential, _gradient
)
