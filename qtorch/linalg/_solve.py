"""Square systems and the Cholesky factor. These are unique, so the complex form gives them."""

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_broadcast
from qtorch._core.devices import factorizing
from qtorch._core.dispatch import in_forward_mode, is_plain, is_traced, tracks_derivatives
from qtorch.linalg._forms import (
    check_factorizable,
    from_columns,
    from_complex,
    to_columns,
    to_complex,
    with_real_diagonal,
)
from qtorch.linalg._matmul import same_rank

_IN_COMPLEX_FORM = "Positions count the rows of the complex form, two for each quaternion row."


@factorizing
def solve(a: Tensor, b: Tensor) -> Tensor:
    """The X of A X = B, for ``a`` of shape ``(..., n, n, 4)`` and ``b`` of ``(..., n, k, 4)``.

    Raises:
        torch.linalg.LinAlgError: if A is singular.
    """
    check_system(a, b, square=True)
    # With one dimension fewer, torch could take the right-hand side for a batch of vectors.
    a, b = same_rank(a, b)
    return from_columns(solve_plainly(to_complex(a), to_columns(b)))


@factorizing
def solve_plainly(a: Tensor, b: Tensor) -> Tensor:
    """:func:`torch.linalg.solve`, whose own forward mode cannot be differentiated again."""
    split = (is_traced() and not torch.compiler.is_compiling()) or in_forward_mode()
    x: Tensor = (
        torch.linalg.lu_solve(*torch.linalg.lu_factor(a), b) if split else torch.linalg.solve(a, b)
    )
    return x


def solve_triangular(a: Tensor, b: Tensor, *, upper: bool, unitriangular: bool = False) -> Tensor:
    """The X of A X = B, for a triangular A with a real diagonal."""
    options = {"upper": upper, "unitriangular": unitriangular}
    return from_columns(torch.linalg.solve_triangular(to_complex(a), to_columns(b), **options))


@factorizing
def inv(a: Tensor) -> Tensor:
    """The inverse of ``(..., n, n, 4)``.

    Raises:
        torch.linalg.LinAlgError: if A is singular.
    """
    check_factorizable("a", a, square=True)
    return from_complex(torch.linalg.inv(to_complex(a)))


@factorizing
def cholesky(a: Tensor, *, upper: bool = False) -> Tensor:
    """The lower triangular L with a positive real diagonal and A = L Lᴴ, or Lᴴ with ``upper``.

    ``a``, of shape ``(..., n, n, 4)``, is taken to be Hermitian, unchecked: only that triangle is
    read, with the real part of its diagonal. As in torch, derivatives are for Hermitian changes.

    Raises:
        torch.linalg.LinAlgError: if A is not positive definite.
    """
    check_factorizable("a", a, square=True)
    if is_plain(a) and not tracks_derivatives(a):  # spare a copy of the matrix
        form = to_complex(a)
        for offset in (-1, 1):
            form.diagonal(offset, -2, -1)[..., ::2] = 0
    else:
        form = to_complex(with_real_diagonal(a))
    try:
        # Transposed, the matrix already lies in LAPACK's order.
        return from_complex(torch.linalg.cholesky(form.mT, upper=not upper).mT)
    except torch.linalg.LinAlgError as error:
        error.add_note(_IN_COMPLEX_FORM)
        raise


def check_system(a: Tensor, b: Tensor, *, square: bool) -> None:
    check_factorizable("a", a, square=square)
    check_factorizable("b", b)
    check_alike("b", b, "a", a)
    if a.shape[-3] != b.shape[-3]:
        raise ValueError(f"b must have as many rows as a, {a.shape[-3]}, got {b.shape[-3]}")
    check_broadcast("a", a.shape[:-3], "b", b.shape[:-3])
