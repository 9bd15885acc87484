"""Conversions between ``(..., 4)`` in w, x, y, z order and other libraries' layouts."""

from torch import Tensor

from qtorch._core.checks import check_quaternion, check_real, check_trailing, leading_dim
from qtorch.algebra._basic import pure


def from_xyzw(t: Tensor) -> Tensor:
    """Reorder scalar-last quaternions ``(..., 4)``, as SciPy, roma and ROS store them.

    >>> qtorch.from_xyzw(torch.tensor([1.0, 2.0, 3.0, 0.0]))
    tensor([0., 1., 2., 3.])
    """
    check_trailing("t", t, 4)
    return t.roll(1, -1)


def to_xyzw(q: Tensor) -> Tensor:
    """Reorder quaternions ``(..., 4)`` to scalar-last."""
    check_quaternion("q", q)
    return q.roll(-1, -1)


def from_blocks(t: Tensor, dim: int) -> Tensor:
    """Read a real dimension of 4n as n quaternions: all w's, then all x's, y's and z's.

    The result has n at ``dim`` and a trailing 4. It is a view.

    >>> qtorch.from_blocks(torch.arange(8.0), 0)
    tensor([[0., 2., 4., 6.],
            [1., 3., 5., 7.]])
    """
    check_real("t", t)
    dim = leading_dim("dim", dim, t.ndim)
    if t.shape[dim] % 4:
        raise ValueError(
            f"dimension {dim} of t must hold four equal blocks, "
            f"but its size {t.shape[dim]} is not a multiple of 4"
        )
    return t.unflatten(dim, (4, t.shape[dim] // 4)).movedim(dim, -1)


def to_blocks(q: Tensor, dim: int) -> Tensor:
    """The inverse of :func:`from_blocks`. ``dim`` does not count the trailing 4."""
    check_quaternion("q", q)
    dim = leading_dim("dim", dim, q.ndim - 1)
    return q.movedim(-1, dim).flatten(dim, dim + 1)


def from_rgb(images: Tensor) -> Tensor:
    """Float images ``(*, 3, H, W)`` as one channel of R i + G j + B k, ``(*, 1, H, W, 4)``."""
    check_real("images", images)
    if images.ndim < 3 or images.shape[-3] != 3:
        raise ValueError(f"images must have shape (*, 3, H, W), got {tuple(images.shape)}")
    return pure(images.movedim(-3, -1)).contiguous().unsqueeze(-4)


def to_rgb(q: Tensor) -> Tensor:
    """The imaginary parts of ``(*, 1, H, W, 4)`` as images ``(*, 3, H, W)``. It is a view."""
    check_quaternion("q", q)
    if q.ndim < 4 or q.shape[-4] != 1:
        raise ValueError(f"q must have shape (*, 1, H, W, 4), got {tuple(q.shape)}")
    return q[..., 0, :, :, 1:].movedim(-1, -3)
