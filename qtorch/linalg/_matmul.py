"""The quaternion matrix product and the adjoint."""

from torch import Tensor

from qtorch._core.checks import check_alike, check_broadcast, check_matrix, check_option
from qtorch._core.dispatch import autocast
from qtorch._core.table import A_TIMES_B
from qtorch._ops.matmul import contract
from qtorch.algebra._product import conj


def adjoint(a: Tensor) -> Tensor:
    """The conjugate transpose of quaternion matrices: the twin of :func:`torch.adjoint`.

    Its entries are Aᴴ[n, m] = A[m, n]*. It reverses products, (A B)ᴴ = Bᴴ Aᴴ, which the plain
    transpose of a quaternion matrix does not. Unlike torch's, the result is not a view of ``a``.

    Args:
        a: the matrices.

    Shape:
        - a: ``(*, m, n, 4)``
        - output: ``(*, n, m, 4)``

    Example:
        >>> row = torch.tensor([[[1.0, 2.0, 3.0, 4.0], [5.0, 6.0, 7.0, 8.0]]])
        >>> qtorch.linalg.adjoint(row)
        tensor([[[ 1., -2., -3., -4.]],
                [[ 5., -6., -7., -8.]]])
    """
    check_matrix("a", a)
    return conj(a).transpose(-3, -2)


def matmul(a: Tensor, b: Tensor, *, algorithm: str = "auto") -> Tensor:
    """Multiply quaternion matrices: the twin of :func:`torch.matmul`.

    With the Hamilton product ⊗, the entries are (A B)[m, n] = Σₖ A[m, k] ⊗ B[k, n]. Both factors
    must be matrices, so give a vector as one column or one row.

    Rounding errors are relative to the quaternions' moduli, not to each component. The algorithm
    ``"eight"``, which ``"auto"`` takes for large work, adds components before it multiplies them.
    In float32, a component a million times smaller than its neighbour can then be several percent
    off, even if the other factor is the identity. Dense and convolutional layers share this. To
    avoid it, bring the components to one scale, use float64, or choose ``"expand_a"`` or
    ``"expand_b"`` (in a layer, ``"expand_weight"``).

    Args:
        a: the left factors.
        b: the right factors, with the dtype and device of ``a``.
        algorithm: ``"auto"`` chooses by shape. ``"eight"`` takes eight real matrix products in
            place of the usual sixteen. ``"expand_a"`` and ``"expand_b"`` take one larger product,
            after expanding each quaternion of that factor into a real 4×4 block.

    Shape:
        - a: ``(*, m, k, 4)``; b: ``(*, k, n, 4)``. The leading dimensions broadcast.
        - output: ``(*, m, n, 4)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> row, column = torch.stack([i, j]).view(1, 2, 4), torch.stack([j, k]).view(2, 1, 4)
        >>> qtorch.linalg.matmul(row, column)  # i j + j k = k + i
        tensor([[[0., 1., 0., 1.]]])
    """
    check_matrix("a", a)
    check_matrix("b", b)
    check_option("algorithm", algorithm, ("auto", "eight", "expand_a", "expand_b"))
    if a.shape[-2] != b.shape[-3]:
        raise ValueError(
            f"b must have as many rows as a has columns, {a.shape[-2]}, got {b.shape[-3]}"
        )
    check_broadcast("a", a.shape[:-3], "b", b.shape[:-3])
    a, b = autocast(a), autocast(b)
    check_alike("b", b, "a", a)
    b = b.transpose(-3, -2)
    if b.ndim == 3 and a.ndim > 3:  # one large product beats a batch of small ones
        out = contract(a.flatten(0, -3), b, A_TIMES_B, algorithm)
        return out.view(*a.shape[:-2], b.shape[0], 4)
    return contract(*same_rank(a, b), A_TIMES_B, algorithm)


def same_rank(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """Give both tensors the same number of dimensions, by leading ones."""
    while a.ndim != b.ndim:
        a, b = (a, b.unsqueeze(0)) if a.ndim > b.ndim else (a.unsqueeze(0), b)
    return a, b
