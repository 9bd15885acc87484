"""The real and complex matrices that act as a quaternion matrix does."""

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_matrix, check_real
from qtorch._core.constant import ONE, Constant
from qtorch._core.dispatch import is_plain, tracks_derivatives
from qtorch._core.table import TABLE
from qtorch._ops.hamilton import as_complex_pairs

# Entry [c, b] of the real block of q is q[b XOR c], times this sign.
_BLOCK_SIGNS = Constant(TABLE.sum(0).T)


def eye(
    n: int,
    m: int | None = None,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
) -> Tensor:
    """The quaternion identity matrix: the twin of :func:`torch.eye`.

    Its diagonal holds the quaternion 1 = (1, 0, 0, 0), and its other entries are zero.

    Args:
        n: the number of rows.
        m: the number of columns, by default ``n``.
        dtype: the result's dtype, by default torch's default dtype.
        device: where the result lives, by default on torch's default device.

    Shape:
        - output: ``(n, m, 4)``

    Example:
        >>> qtorch.linalg.eye(2)
        tensor([[[1., 0., 0., 0.],
                 [0., 0., 0., 0.]],
                [[0., 0., 0., 0.],
                 [1., 0., 0., 0.]]])
    """
    check_count("n", n)
    m = n if m is None else m
    check_count("m", m)
    return from_real_entries(torch.eye(n, m, dtype=dtype, device=device))


def from_real_entries(entries: Tensor) -> Tensor:
    """Real numbers ``(...)`` as quaternions ``(..., 4)``."""
    return entries.unsqueeze(-1) * ONE.like(entries)


def with_real_diagonal(a: Tensor) -> Tensor:
    """A square matrix without the imaginary parts of its diagonal."""
    diagonal = torch.eye(a.shape[-2], dtype=torch.bool, device=a.device).unsqueeze(-1)
    return torch.where(diagonal & (ONE.like(a) == 0), 0, a)


def to_real(a: Tensor) -> Tensor:
    """The real form of a quaternion matrix: the real matrix that acts as it does.

    Each entry w + x i + y j + z k becomes the 4×4 block that multiplies by it from the left::

        w −x −y −z
        x  w −z  y
        y  z  w −x
        z −y  x  w

    So for a column v, ``to_real(a) @ v.flatten()`` is ``matmul(a, v).flatten()``. The form of a
    product is the product of the forms, and the form of Aᴴ is the transpose of A's.
    :func:`from_real` is the inverse.

    Args:
        a: the quaternion matrices.

    Shape:
        - a: ``(*, m, n, 4)``
        - output: ``(*, 4 * m, 4 * n)``

    Example:
        >>> qtorch.linalg.to_real(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]))
        tensor([[ 1., -2., -3., -4.],
                [ 2.,  1., -4.,  3.],
                [ 3.,  4.,  1., -2.],
                [ 4., -3.,  2.,  1.]])
    """
    check_matrix("a", a)
    *batch, m, n, _ = a.shape
    parts = a.unbind(-1)
    rows = [torch.stack([parts[b ^ c] for b in range(4)], -1) for c in range(4)]
    blocks = torch.stack(rows, -3) * _BLOCK_SIGNS.like(a).unsqueeze(-2)
    return blocks.reshape(*batch, 4 * m, 4 * n)


def from_real(m: Tensor) -> Tensor:
    """The quaternion matrix whose real form is nearest a real matrix, in the Frobenius norm.

    It undoes :func:`to_real`. Each component is the mean of the four entries that would hold it in
    a 4×4 block, with their signs, so any other matrix is projected onto the quaternion matrices.

    Args:
        m: real matrices whose sides are multiples of 4.

    Shape:
        - m: ``(*, 4 * rows, 4 * columns)``
        - output: ``(*, rows, columns, 4)``

    Example:
        >>> block = qtorch.linalg.to_real(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]))
        >>> block[0, 0] += 8  # one of the four copies of w
        >>> qtorch.linalg.from_real(block)
        tensor([[[3., 2., 3., 4.]]])
    """
    check_real("m", m)
    blocks = _blocks(m, 4) * (_BLOCK_SIGNS.like(m).unsqueeze(-2) / 4)
    terms = [[blocks[..., c, :, a ^ c] for c in range(4)] for a in range(4)]
    return torch.stack([(w + x) + (y + z) for w, x, y, z in terms], -1)


def to_complex(a: Tensor) -> Tensor:
    """The complex form of a quaternion matrix, also called its complex adjoint matrix.

    With the complex numbers z₁ = w + x i and z₂ = y + z i, each entry w + x i + y j + z k becomes
    the 2×2 block::

         z₁   z₂
        −z₂*  z₁*

    Products and conjugate transposes carry over to the form. Every singular value of A, and every
    eigenvalue of a Hermitian A, appears in it twice. :func:`from_complex` is the inverse.

    Args:
        a: the quaternion matrices, in float32 or float64.

    Shape:
        - a: ``(*, m, n, 4)``
        - output: ``(*, 2 * m, 2 * n)``, complex

    Example:
        >>> qtorch.linalg.to_complex(torch.tensor([[[1.0, 2.0, 3.0, 4.0]]]))
        tensor([[ 1.+2.j,  3.+4.j],
                [-3.+4.j,  1.-2.j]])
    """
    check_factorizable("a", a)
    *batch, m, n, _ = a.shape
    upper = as_complex_pairs(a)
    if _may_fill_in_place(a):
        form = upper.new_empty(*batch, m, 2, n, 2)
        form[..., 0, :, :] = upper
        torch.conj_physical(upper[..., 1], out=form[..., 1, :, 0]).neg_()
        torch.conj_physical(upper[..., 0], out=form[..., 1, :, 1])
        return form.view(*batch, 2 * m, 2 * n)
    first, second = torch.complex(upper.real, -upper.imag).unbind(-1)  # vmap lacks conj_physical
    lower = torch.stack([-second, first], -1)
    return torch.stack([upper, lower], -3).reshape(*batch, 2 * m, 2 * n)


def from_complex(m: Tensor) -> Tensor:
    """The quaternion matrix whose complex form is nearest a complex matrix, in the Frobenius norm.

    It undoes :func:`to_complex`. A 2×2 block [[a, b], [c, d]] gives w + x i = (a + d*)/2 and
    y + z i = (b − c*)/2, so any other matrix is projected onto the quaternion matrices.

    Args:
        m: complex matrices whose sides are even.

    Shape:
        - m: ``(*, 2 * rows, 2 * columns)``
        - output: ``(*, rows, columns, 4)``

    Example:
        >>> qtorch.linalg.from_complex(torch.tensor([[1 + 2j, 3 + 4j], [-3 + 4j, 1 - 2j]]))
        tensor([[[1., 2., 3., 4.]]])
    """
    if not (isinstance(m, Tensor) and m.is_complex()):
        raise TypeError(f"m must be a complex tensor, got {getattr(m, 'dtype', type(m).__name__)}")
    blocks = _blocks(m, 2)
    if _may_fill_in_place(m):
        pairs = m.new_empty(blocks[..., 0, :, :].shape)
        torch.conj_physical(blocks[..., 1, :, 1], out=pairs[..., 0])
        torch.conj_physical(blocks[..., 1, :, 0], out=pairs[..., 1]).neg_()
        return torch.view_as_real(pairs.add_(blocks[..., 0, :, :])).flatten(-2).div_(2)
    first = blocks[..., 0, :, 0] + blocks[..., 1, :, 1].conj()
    second = blocks[..., 0, :, 1] - blocks[..., 1, :, 0].conj()
    return _from_pairs(first, second) / 2


def to_columns(a: Tensor) -> Tensor:
    """The even columns ``(..., 2m, n)`` of the complex form. They determine the others."""
    *batch, m, n, _ = a.shape
    first, second = as_complex_pairs(a).unbind(-1)
    return torch.stack([first, -second.conj()], -2).reshape(*batch, 2 * m, n)


def from_columns(columns: Tensor) -> Tensor:
    """The inverse of :func:`to_columns`. Every complex vector is some quaternion vector."""
    return _from_pairs(columns[..., 0::2, :], -columns[..., 1::2, :].conj())


def check_factorizable(name: str, value: Tensor, *, square: bool = False) -> None:
    check_matrix(name, value, square=square)
    if value.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"{name} must be float32 or float64, got {value.dtype}")


def _may_fill_in_place(source: Tensor) -> bool:
    """Whether ``out=`` is safe. Temporaries would make a Cholesky factorisation a third slower."""
    return source.is_cpu and is_plain(source) and not tracks_derivatives(source)


def _from_pairs(first: Tensor, second: Tensor) -> Tensor:
    return torch.view_as_real(torch.stack([first, second], -1)).reshape(*first.shape, 4)


def _blocks(m: Tensor, size: int) -> Tensor:
    if m.ndim < 2 or m.shape[-2] % size or m.shape[-1] % size:
        raise ValueError(f"m must have shape (..., {size}m, {size}n), got {tuple(m.shape)}")
    return m.reshape(*m.shape[:-2], m.shape[-2] // size, size, m.shape[-1] // size, size)
