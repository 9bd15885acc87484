"""Conversions between ``(..., 4)`` in w, x, y, z order and other libraries' layouts."""

from torch import Tensor

from qtorch._core.checks import check_quaternion, check_real, check_trailing, leading_dim
from qtorch.algebra._basic import pure


def from_xyzw(t: Tensor) -> Tensor:
    """Reorder scalar-last quaternions (x, y, z, w) into qtorch's order (w, x, y, z).

    SciPy, RoMa and the Robot Operating System (ROS) store the real part last. :func:`to_xyzw` is
    the inverse.

    Args:
        t: the quaternions, with the real part last.

    Shape:
        - t and output: ``(*, 4)``

    Example:
        >>> qtorch.from_xyzw(torch.tensor([1.0, 2.0, 3.0, 0.0]))
        tensor([0., 1., 2., 3.])
    """
    check_trailing("t", t, 4)
    return t.roll(1, -1)


def to_xyzw(q: Tensor) -> Tensor:
    """Reorder quaternions (w, x, y, z) into the scalar-last order (x, y, z, w), as SciPy uses.

    :func:`from_xyzw` is the inverse.

    Args:
        q: the quaternions, with the real part first.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> qtorch.to_xyzw(torch.tensor([0.0, 1.0, 2.0, 3.0]))
        tensor([1., 2., 3., 0.])
    """
    check_quaternion("q", q)
    return q.roll(-1, -1)


def from_blocks(t: Tensor, dim: int) -> Tensor:
    """Read a real dimension of size 4n as n quaternions, stored in four blocks.

    The blocks hold all the w's, then all the x's, the y's and the z's. The result is a view, and
    :func:`to_blocks` is the inverse. If each quaternion's four components lie side by side instead,
    use ``t.unflatten(-1, (-1, 4))``.

    Args:
        t: a real tensor.
        dim: the dimension of ``t`` that holds the blocks. Its size must be a multiple of 4.

    Shape:
        - t: ``(*before, 4 * n, *after)``
        - output: ``(*before, n, *after, 4)``

    Example:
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
    """Write n quaternions as a real dimension of size 4n: all w's, then all x's, y's and z's.

    :func:`from_blocks` is the inverse.

    Args:
        q: the quaternions.
        dim: the dimension that receives the blocks, not counting the trailing 4.

    Shape:
        - q: ``(*before, n, *after, 4)``
        - output: ``(*before, 4 * n, *after)``

    Example:
        >>> qtorch.to_blocks(torch.tensor([[1.0, 2.0, 3.0, 4.0], [5.0, 6.0, 7.0, 8.0]]), 0)
        tensor([1., 5., 2., 6., 3., 7., 4., 8.])
    """
    check_quaternion("q", q)
    dim = leading_dim("dim", dim, q.ndim - 1)
    return q.movedim(-1, dim).flatten(dim, dim + 1)


def from_rgb(images: Tensor) -> Tensor:
    """Encode colour images as one channel of pure quaternions: each pixel is R i + G j + B k.

    The result can go straight into a :class:`~qtorch.nn.QConv2d` with one input channel.
    :func:`to_rgb` is the inverse.

    Args:
        images: floating-point images, with the colour channels before the height and the width.

    Shape:
        - images: ``(*, 3, H, W)``
        - output: ``(*, 1, H, W, 4)``

    Example:
        >>> orange = torch.tensor([1.0, 0.5, 0.0]).view(3, 1, 1)  # an image of one pixel
        >>> qtorch.from_rgb(orange)
        tensor([[[[0.0000, 1.0000, 0.5000, 0.0000]]]])
    """
    check_real("images", images)
    if images.ndim < 3 or images.shape[-3] != 3:
        raise ValueError(f"images must have shape (*, 3, H, W), got {tuple(images.shape)}")
    return pure(images.movedim(-3, -1)).contiguous().unsqueeze(-4)


def to_rgb(q: Tensor) -> Tensor:
    """Decode one channel of quaternions as colour images: x is red, y green and z blue.

    The real part is dropped, and the result is a view. It undoes :func:`from_rgb`.

    Args:
        q: images with one quaternion channel.

    Shape:
        - q: ``(*, 1, H, W, 4)``
        - output: ``(*, 3, H, W)``

    Example:
        >>> images = torch.rand(2, 3, 8, 8)
        >>> torch.equal(qtorch.to_rgb(qtorch.from_rgb(images)), images)
        True
    """
    check_quaternion("q", q)
    if q.ndim < 4 or q.shape[-4] != 1:
        raise ValueError(f"q must have shape (*, 1, H, W, 4), got {tuple(q.shape)}")
    return q[..., 0, :, :, 1:].movedim(-1, -3)
