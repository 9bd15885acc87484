"""The augmented vector h = (q; q^i; q^j; q^k) and its link to the real components."""

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_quaternion
from qtorch._core.constant import INVOLUTIONS


def augment(q: Tensor) -> Tensor:
    """Stack quaternions with their three involutions: the augmented vector h = (q; q^i; q^j; q^k).

    Here q^μ = μ q μ⁻¹, as in :func:`qtorch.involution`. Any function of q that is linear over the
    reals is a quaternion matrix times h, which is why widely linear models and exact Newton steps
    use it. :func:`deaugment` is the inverse.

    Args:
        q: N quaternions, which are flattened in row-major order.

    Shape:
        - q: ``(*, 4)``
        - output: ``(4 * N, 4)``

    Example:
        >>> qtorch.calculus.augment(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([[ 1.,  2.,  3.,  4.],
                [ 1.,  2., -3., -4.],
                [ 1., -2.,  3., -4.],
                [ 1., -2., -3.,  4.]])
    """
    check_quaternion("q", q)
    return (q.reshape(1, -1, 4) * INVOLUTIONS.like(q).unsqueeze(1)).flatten(0, 1)


def deaugment(h: Tensor) -> Tensor:
    """Recover q from an augmented vector (q; q^i; q^j; q^k): the inverse of :func:`augment`.

    It undoes each part's involution and averages the four results. So for any h, it gives the q
    whose augmented vector is nearest h.

    Args:
        h: four parts of N quaternions each.

    Shape:
        - h: ``(4 * N, 4)``
        - output: ``(N, 4)``

    Example:
        >>> h = qtorch.calculus.augment(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        >>> qtorch.calculus.deaugment(h)
        tensor([[1., 2., 3., 4.]])
    """
    check_quaternion("h", h)
    if h.ndim != 2 or h.shape[0] % 4:
        raise ValueError(f"h must have shape (4N, 4), got {tuple(h.shape)}")
    return (h.reshape(4, h.shape[0] // 4, 4) * INVOLUTIONS.like(h).unsqueeze(1)).mean(0)


def augmentation_matrix(
    n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The quaternion matrix J that maps real components r to the augmented vector: h = J r.

    h is :func:`augment` of n quaternions q. The real vector r stacks all their w's, then all their
    x's, y's and z's, so it is ``q.T.flatten()`` and not ``q.flatten()``. J satisfies J Jᴴ = 4 I,
    and is this matrix with each entry multiplied by the n×n identity::

        1  i  j  k
        1  i −j −k
        1 −i  j −k
        1 −i −j  k

    Args:
        n: the number of quaternions.
        dtype: the result's dtype, by default torch's default dtype.
        device: where the result lives, by default on torch's default device.

    Shape:
        - output: ``(4 * n, 4 * n, 4)``

    Example:
        >>> from qtorch.calculus import augment, augmentation_matrix
        >>> q = torch.randn(3, 4)
        >>> r = q.T.flatten()
        >>> torch.allclose((augmentation_matrix(3) * r[:, None]).sum(1), augment(q))
        True
    """
    check_count("n", n)
    identity = torch.eye(n, dtype=dtype, device=device)
    units = torch.diag_embed(INVOLUTIONS.like(identity))
    return (units[:, None, :, None] * identity[:, None, :, None]).reshape(4 * n, 4 * n, 4)
