"""The eigendecomposition of a Hermitian matrix."""

from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.devices import factorizing
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._decomposition import Factors, Grads, decomposition, with_zeros
from qtorch.linalg._forms import (
    check_factorizable,
    from_real_entries,
    to_complex,
    with_real_diagonal,
)
from qtorch.linalg._gaps import DIFFERENCES, divide_change, divide_gradients
from qtorch.linalg._matmul import adjoint, matmul
from qtorch.linalg._pairing import pair_up
from qtorch.linalg._parts import hermitian_part, real_diagonal, scale_columns, skew_part


class EighResult(NamedTuple):
    eigenvalues: Tensor
    eigenvectors: Tensor


@factorizing
def eigh(a: Tensor, UPLO: str = "L") -> EighResult:
    """Diagonalize Hermitian quaternion matrices: the twin of :func:`torch.linalg.eigh`.

    It finds real eigenvalues λ, in ascending order, and a unitary V whose columns are the
    eigenvectors::

        A = V diag(λ) Vᴴ

    An eigenvector stays one when it is multiplied by a unit quaternion on its right, so gradients
    are valid only for functions that do not depend on that factor. The eigenvectors of a repeated
    eigenvalue are an arbitrary basis of its eigenspace, and derivatives through them are NaN. For
    V f(λ) Vᴴ, use :func:`matrix_function`, whose derivatives are right there too. As in torch,
    derivatives are for changes that keep A Hermitian.

    Args:
        a: the matrices, in float32 or float64. They are assumed to be Hermitian, without a check.
        UPLO: which triangle to read, ``"L"`` for the lower or ``"U"`` for the upper. Of the
            diagonal, only the real part is read.

    Returns:
        A named tuple of ``eigenvalues`` and ``eigenvectors``.

    Shape:
        - a and eigenvectors: ``(*, n, n, 4)``
        - eigenvalues: ``(*, n)``

    Example:
        >>> from qtorch.linalg import eigh, matmul
        >>> one, i, j, k = torch.eye(4)
        >>> a = torch.stack([2 * one, j, -j, 2 * one]).view(2, 2, 4)
        >>> values, vectors = eigh(a)
        >>> values.round(decimals=4)  # 2 ± |j|
        tensor([1., 3.])
        >>> torch.allclose(matmul(a, vectors), vectors * values[:, None], atol=1e-5)
        True
    """
    check_factorizable("a", a, square=True)
    check_option("UPLO", UPLO, ("L", "U"))
    return EighResult(*_eigh(a, UPLO == "U"))


def _compute(a: Tensor, upper: bool) -> Factors:
    doubled, vectors = complex_factors.eigh(to_complex(with_real_diagonal(a)), upper)
    values = doubled[..., ::2]
    return values, *pair_up([vectors])


def _differential(factors: Factors, da: Tensor) -> Factors:
    values, vectors = factors
    p = hermitian_part(matmul(adjoint(vectors), matmul(da, vectors)))
    return real_diagonal(p), matmul(vectors, divide_change(p, DIFFERENCES, values))


def _gradient(factors: Factors, grads: Grads) -> Tensor:
    (values, vectors), (grad_values, grad_vectors) = factors, with_zeros(grads, factors)
    if grads[1] is None or values.shape[-1] == 0:
        return matmul(scale_columns(vectors, grad_values), adjoint(vectors))
    turn = skew_part(matmul(adjoint(vectors), grad_vectors))
    (p,) = divide_gradients([(turn, DIFFERENCES)], values, grad_values, [grad_vectors])
    p = p + from_real_entries(torch.diag_embed(grad_values))
    return matmul(vectors, matmul(p, adjoint(vectors)))


_eigh = decomposition(
    "eigh", _compute, lambda n, _, upper: [(n,), (n, n, 4)], _differential, _gradient
)
