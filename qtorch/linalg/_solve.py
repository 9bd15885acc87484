"""Square systems, inverses and the Cholesky factor.

Each result is unique, so torch's result for the complex form is the complex form of ours.
"""

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_broadcast
from qtorch._core.devices import factorizing
from qtorch._core.dispatch import in_forward_mode, is_plain, is_traced, tracks_derivatives
from qtorch._core.numerics import rescale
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
    """Solve square quaternion systems A X = B: the twin of :func:`torch.linalg.solve`.

    There is no ``left`` argument. For X A = B, solve Aᴴ Xᴴ = Bᴴ, with :func:`adjoint`.

    Args:
        a: the matrices A, in float32 or float64.
        b: the right-hand sides B, with the dtype and device of ``a``. Give a vector as one column.

    Raises:
        torch.linalg.LinAlgError: if A is singular.

    Shape:
        - a: ``(*, n, n, 4)``; b: ``(*, n, k, 4)``. The leading dimensions broadcast.
        - output: ``(*, n, k, 4)``

    Example:
        >>> a = torch.randn(3, 3, 4, dtype=torch.float64)
        >>> x = torch.randn(3, 1, 4, dtype=torch.float64)
        >>> torch.allclose(qtorch.linalg.solve(a, qtorch.linalg.matmul(a, x)), x)
        True
    """
    check_system(a, b, square=True)
    # With one dimension fewer, torch could take the right-hand side for a batch of vectors.
    a, b = same_rank(a, b)
    if (scale := _scale_for_cuda(a)) is not None:
        a, b = a / scale, b / scale
    return from_columns(solve_differentiably(to_complex(a), to_columns(b)))


@factorizing
def solve_differentiably(a: Tensor, b: Tensor) -> Tensor:
    """Solve a real or complex system, with a forward mode that can be differentiated again.

    That of :func:`torch.linalg.solve` cannot, so forward mode takes the two LU steps separately.
    """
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
    """Invert square quaternion matrices: the twin of :func:`torch.linalg.inv`.

    The inverse satisfies A A⁻¹ = A⁻¹ A = I. To compute A⁻¹ B, use :func:`solve`. To invert each
    quaternion on its own, use :func:`qtorch.inv`.

    Args:
        a: the matrices, in float32 or float64.

    Raises:
        torch.linalg.LinAlgError: if A is singular.

    Shape:
        - a and output: ``(*, n, n, 4)``

    Example:
        >>> from qtorch.linalg import eye, inv, matmul
        >>> a = torch.randn(3, 3, 4, dtype=torch.float64)
        >>> torch.allclose(matmul(a, inv(a)), eye(3, dtype=torch.float64))
        True
    """
    check_factorizable("a", a, square=True)
    if (scale := _scale_for_cuda(a)) is not None:
        return from_complex(torch.linalg.inv(to_complex(a / scale))) / scale
    return from_complex(torch.linalg.inv(to_complex(a)))


def _scale_for_cuda(a: Tensor) -> Tensor | None:
    """A power of two for each matrix. CUDA's LU takes a pivot whose square underflows for zero."""
    return rescale(a.flatten(-3))[1][..., None, None] if a.is_cuda and a.numel() else None


@factorizing
def cholesky(a: Tensor, *, upper: bool = False) -> Tensor:
    """The Cholesky factor of quaternion matrices: the twin of :func:`torch.linalg.cholesky`.

    For a Hermitian, positive definite A, it finds the lower triangular L with a positive real
    diagonal and A = L Lᴴ. As in torch, derivatives are for changes that keep A Hermitian.

    Args:
        a: the matrices, in float32 or float64. They are assumed to be Hermitian, without a check:
            only the lower triangle and the real part of the diagonal are read.
        upper: whether to read the upper triangle instead, and return Lᴴ.

    Raises:
        torch.linalg.LinAlgError: if A is not positive definite.

    Shape:
        - a and output: ``(*, n, n, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> a = torch.stack([4 * one, -2 * j, 2 * j, 10 * one]).view(2, 2, 4)
        >>> factor = torch.stack([2 * one, 0 * one, j, 3 * one]).view(2, 2, 4)
        >>> torch.allclose(qtorch.linalg.cholesky(a), factor)
        True
    """
    check_factorizable("a", a, square=True)
    if is_plain(a) and not tracks_derivatives(a):
        # Clear the diagonal's j and k parts in place, to save a copy. LAPACK ignores its i part.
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
