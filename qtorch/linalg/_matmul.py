"""The quaternion matrix product and the adjoint."""

from torch import Tensor

from qtorch._core.checks import check_alike, check_broadcast, check_matrix, check_option
from qtorch._core.dispatch import autocast
from qtorch._core.table import A_TIMES_B
from qtorch._ops.matmul import contract
from qtorch.algebra._product import conj


def adjoint(a: Tensor) -> Tensor:
    """The conjugate transpose Aᴴ: ``(..., m, n, 4)`` to ``(..., n, m, 4)``."""
    check_matrix("a", a)
    return conj(a).transpose(-3, -2)


def matmul(a: Tensor, b: Tensor, *, algorithm: str = "auto") -> Tensor:
    """The product (A B)[m, n] = Σₖ A[m, k] B[k, n]. Leading dimensions broadcast.

    Rounding errors are relative to the quaternions' moduli, not to each component. The eight
    products, which ``"auto"`` takes for large work, add components before multiplying: in float32,
    a component a million times smaller than its neighbour can be several percent off, even if the
    other factor is the identity. Dense and convolutional layers share this. To avoid it, bring the
    components to one scale, use float64, or pin ``"expand_a"`` or ``"expand_b"`` (in a layer,
    ``"expand_weight"``).

    Args:
        a: ``(..., m, k, 4)``.
        b: ``(..., k, n, 4)``.
        algorithm: ``"auto"`` chooses by shape. ``"eight"`` takes eight real matrix products;
            ``"expand_a"`` and ``"expand_b"`` take one, with that factor in its real form.

    >>> qtorch.linalg.matmul(torch.randn(2, 3, 4), torch.randn(7, 3, 5, 4)).shape
    torch.Size([7, 2, 5, 4])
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
