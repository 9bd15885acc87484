"""Padding, and moving pixels between space and channels. Quaternions stay whole."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option, check_quaternion
from qtorch._ops.feature_maps import as_quaternion, as_real, channels_last, wrapped
from qtorch.nn.functional._checks import check_shape
from qtorch.nn.functional._layout import check_map


def pad(input: Tensor, pad: Sequence[int], mode: str = "constant") -> Tensor:
    """Pad the last dimensions before the trailing 4: the twin of :func:`torch.nn.functional.pad`.

    Quaternions are added whole. There is no ``value`` argument: constant padding is always zero.

    Args:
        input: the quaternions.
        pad: the amounts before and after each dimension, starting from the last one before the 4.
            Negative amounts crop.
        mode: ``"constant"`` for zeros, ``"reflect"``, ``"replicate"`` or ``"circular"``.

    Shape:
        - input: ``(*, 4)``. All modes but ``"constant"`` need ``(batch, channels, *spatial, 4)``,
          with or without the batch, and two amounts for each of its one to three spatial dimensions
        - output: the input's shape, with each padded dimension longer by its two amounts

    Example:
        >>> x = torch.eye(4)[None, :3]  # one channel that holds 1, i, j
        >>> qtorch.nn.functional.pad(x, (1, 0), "reflect")
        tensor([[[0., 1., 0., 0.],
                 [1., 0., 0., 0.],
                 [0., 1., 0., 0.],
                 [0., 0., 1., 0.]]])
    """
    check_quaternion("input", input)
    check_option("mode", mode, ("constant", "reflect", "replicate", "circular"))
    count = len(pad) // 2
    fewest, most = (0, input.ndim - 1) if mode == "constant" else (1, 3)
    if len(pad) % 2 or not fewest <= count <= most:
        raise ValueError(
            f"pad must hold two amounts for each of {fewest} to {most} dimensions, got {pad}"
        )
    if mode == "constant":
        if count < input.ndim - 2 and input.movedim(1, -2).is_contiguous():  # keep channels last
            return torch.nn.functional.pad(input.movedim(1, -2), (0, 0, 0, 0, *pad)).movedim(-2, 1)
        return torch.nn.functional.pad(input, (0, 0, *pad))
    if check_map(input, count):
        return pad_map(input, pad, mode)
    return pad_map(input.unsqueeze(0), pad, mode).squeeze(0)


def pad_map(input: Tensor, margins: Sequence[int], mode: str) -> Tensor:
    """Pad a batch of feature maps without checks, and store the result channels-last."""
    real = as_real(input)
    if mode == "circular":
        padded = as_quaternion(wrapped(real.movedim(1, -1), margins).movedim(-1, 1))
    else:
        padded = as_quaternion(torch.nn.functional.pad(real, margins, mode))
    # Padding in one dimension loses channels-last storage, and without it export loses a dynamic
    # length. Autocast may also have widened the dtype.
    return channels_last(padded.to(input.dtype))


def pixel_shuffle(input: Tensor, upscale_factor: int) -> Tensor:
    """Trade channels for resolution: the twin of :func:`torch.nn.functional.pixel_shuffle`.

    :class:`qtorch.nn.QPixelShuffle` gives the formula.

    Args:
        input: the images x.
        upscale_factor: r, the factor by which the height and the width grow.

    Shape:
        - input: ``(*, C · r², H, W, 4)``
        - output: ``(*, C, H · r, W · r, 4)``

    Example:
        >>> x = torch.eye(4).view(4, 1, 1, 4)  # one pixel, whose channels hold 1, i, j and k
        >>> qtorch.nn.functional.pixel_shuffle(x, 2)
        tensor([[[[1., 0., 0., 0.],
                  [0., 1., 0., 0.]],
                 [[0., 0., 1., 0.],
                  [0., 0., 0., 1.]]]])
    """
    check_shape("input", input, "*", "C", "H", "W")
    check_count("upscale_factor", upscale_factor, 1)
    *leading, channels, height, width, _ = input.shape
    r = upscale_factor
    if channels % (r * r):
        raise ValueError(
            f"input's channels must be a multiple of upscale_factor², {r * r}, got {channels}"
        )
    blocks = input.reshape(*leading, channels // (r * r), r, r, height, width, 4)
    pixels = blocks.movedim((-3, -5, -2, -4), (-6, -5, -4, -3))
    return pixels.reshape(*leading, height * r, width * r, channels // (r * r), 4).movedim(-2, -4)


def pixel_unshuffle(input: Tensor, downscale_factor: int) -> Tensor:
    """Trade resolution for channels: the twin of :func:`torch.nn.functional.pixel_unshuffle`.

    Each r×r block of pixels becomes r² channels of one pixel, which undoes :func:`pixel_shuffle`.

    Args:
        input: the images.
        downscale_factor: r, the factor by which the height and the width shrink.

    Shape:
        - input: ``(*, C, H · r, W · r, 4)``
        - output: ``(*, C · r², H, W, 4)``

    Example:
        >>> from qtorch.nn.functional import pixel_shuffle, pixel_unshuffle
        >>> x = torch.randn(2, 3, 10, 10, 4)
        >>> y = pixel_unshuffle(x, 2)
        >>> y.shape, torch.equal(pixel_shuffle(y, 2), x)
        (torch.Size([2, 12, 5, 5, 4]), True)
    """
    check_shape("input", input, "*", "C", "H", "W")
    check_count("downscale_factor", downscale_factor, 1)
    *leading, channels, height, width, _ = input.shape
    r = downscale_factor
    if height % r or width % r:
        raise ValueError(
            f"input's height and width must be multiples of downscale_factor={r}, "
            f"got {height} and {width}"
        )
    blocks = input.reshape(*leading, channels, height // r, r, width // r, r, 4)
    pixels = blocks.movedim((-5, -3), (-6, -5))
    return pixels.reshape(*leading, height // r, width // r, channels * r * r, 4).movedim(-2, -4)
