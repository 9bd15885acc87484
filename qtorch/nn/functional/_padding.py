"""Padding, and moving pixels between space and channels. Quaternions stay whole."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_option, check_quaternion
from qtorch._ops.feature_maps import as_quaternion, as_real, channels_last, wrapped
from qtorch.nn.functional._checks import check_shape
from qtorch.nn.functional._layout import check_map


def pad(input: Tensor, pad: Sequence[int], mode: str = "constant") -> Tensor:
    """Pad the last dimensions before the trailing 4, as :func:`torch.nn.functional.pad` does.

    Args:
        input: ``(*, 4)``. All modes but ``"constant"`` take a map ``(batch, channels, *spatial,
            4)``, with or without its batch, and pad each of its spatial dimensions.
        pad: the amounts before and after each dimension, the last one first. Negative ones crop.
        mode: ``"constant"`` for zeros, ``"reflect"``, ``"replicate"`` or ``"circular"``.

    >>> qtorch.nn.functional.pad(torch.randn(2, 3, 5, 4), (1, 2), "reflect").shape
    torch.Size([2, 3, 8, 4])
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
    """Of a batch of maps, stored channels-last."""
    real = as_real(input)
    if mode == "circular":
        padded = as_quaternion(wrapped(real.movedim(1, -1), margins).movedim(-1, 1))
    else:
        padded = as_quaternion(torch.nn.functional.pad(real, margins, mode))
    # In one dimension, padding loses channels-last storage, and export a dynamic length.
    # Autocast may also have widened it.
    return channels_last(padded.to(input.dtype))


def pixel_shuffle(input: Tensor, upscale_factor: int) -> Tensor:
    """Spread each r² channels over r×r pixels, in :func:`torch.pixel_shuffle`'s order.

    Args:
        input: ``(*, C · r², H, W, 4)``, which becomes ``(*, C, H · r, W · r, 4)``.
        upscale_factor: r.

    >>> qtorch.nn.functional.pixel_shuffle(torch.randn(2, 12, 5, 5, 4), 2).shape
    torch.Size([2, 3, 10, 10, 4])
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
    """The inverse of :func:`pixel_shuffle`.

    Args:
        input: ``(*, C, H · r, W · r, 4)``, which becomes ``(*, C · r², H, W, 4)``.
        downscale_factor: r.

    >>> qtorch.nn.functional.pixel_unshuffle(torch.randn(2, 3, 10, 10, 4), 2).shape
    torch.Size([2, 12, 5, 5, 4])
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
