"""The augmented vector h = (q; q^i; q^j; q^k) and its link to the real components."""

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_quaternion
from qtorch._core.constant import INVOLUTIONS


def augment(q: Tensor) -> Tensor:
    """h = (q; q^i; q^j; q^k), of shape ``(4N, 4)``.

    >>> qtorch.calculus.augment(torch.tensor([1.0, 2.0, 3.0, 4.0]))
    tensor([[ 1.,  2.,  3.,  4.],
            [ 1.,  2., -3., -4.],
            [ 1., -2.,  3., -4.],
            [ 1., -2., -3.,  4.]])
    """
    check_quaternion("q", q)
    return (q.reshape(1, -1, 4) * INVOLUTIONS.like(q).unsqueeze(1)).flatten(0, 1)


def deaugment(h: Tensor) -> Tensor:
    """The q ``(N, 4)`` whose augmented vector is nearest ``h``, of shape ``(4N, 4)``."""
    check_quaternion("h", h)
    if h.ndim != 2 or h.shape[0] % 4:
        raise ValueError(f"h must have shape (4N, 4), got {tuple(h.shape)}")
    return (h.reshape(4, h.shape[0] // 4, 4) * INVOLUTIONS.like(h).unsqueeze(1)).mean(0)


def augmentation_matrix(
    n: int, *, dtype: torch.dtype | None = None, device: torch.device | str | None = None
) -> Tensor:
    """The paper's J, of shape ``(4n, 4n, 4)``: h = J r, and J Jᴴ = 4 I.

    r stacks all w's, then all x's, y's and z's. That is ``q.T.flatten()``, not ``q.flatten()``.
    """
    check_count("n", n)
    identity = torch.eye(n, dtype=dtype, device=device)
    units = torch.diag_embed(INVOLUTIONS.like(identity))
    return (units[:, None, :, None] * identity[:, None, :, None]).reshape(4 * n, 4 * n, 4)
