"""Quaternion feature maps as real ones, without a copy.

``(batch, channels, *spatial, 4)`` is stored with the channels next to the components. That memory
is also a channels-last real tensor of 4 × channels, and every layer here keeps it so.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

from torch import Tensor, cat
from torch.nn.functional import pad


def as_real(q: Tensor) -> Tensor:
    """``(batch, channels, *spatial, 4)`` as ``(batch, 4 channels, *spatial)``."""
    # Batched gradients have no rule for flatten or unflatten.
    batch, channels, *spatial, _ = q.shape
    return q.movedim(1, -2).reshape(batch, *spatial, 4 * channels).movedim(-1, 1)


def as_quaternion(real: Tensor) -> Tensor:
    """The inverse of :func:`as_real`."""
    batch, channels, *spatial = real.shape
    return real.movedim(1, -1).view(batch, *spatial, channels // 4, 4).movedim(-2, 1)


class Views(NamedTuple):
    """:func:`as_real` and :func:`as_quaternion` in one call each, where nothing is recorded."""

    real: Callable[[Tensor], Tensor]
    quaternion: Callable[[Tensor], Tensor]


@lru_cache(256)
def views_for(shape: Sequence[int], flat: bool = False) -> Views:
    """For real maps of this shape. If ``flat``, the quaternion map lacks their height of 1."""
    (batch, channels, *spatial), real_shape = shape, tuple(shape)
    step, *steps = (channels * math.prod(spatial[dim:]) for dim in range(len(spatial) + 1))
    own_shape = batch, channels // 4, *spatial[flat:], 4
    real_strides, own_strides = (step, 1, *steps), (step, 4, *steps[flat:], 1)

    def real(q: Tensor) -> Tensor:
        if q.stride() == own_strides:
            return q.as_strided(real_shape, real_strides)
        return as_real(q.unsqueeze(2) if flat else q)

    def quaternion(real: Tensor) -> Tensor:
        if real.stride() == real_strides:
            return real.as_strided(own_shape, own_strides)
        return as_quaternion(real.squeeze(2) if flat else real)

    return Views(real, quaternion)


def channels_last(q: Tensor) -> Tensor:
    """The map itself if it is stored so, and else a copy that is."""
    rows = q.movedim(1, -2)
    return q if rows.is_contiguous() else rows.contiguous().movedim(-2, 1)


def padded(q: Tensor, margins: Sequence[int]) -> Tensor:
    """The map with zeros on both sides of each spatial dimension. A negative margin crops."""
    sides = [size for size in reversed(margins) for _ in range(2)]
    return pad(q.movedim(1, -2), [0, 0, 0, 0, *sides]).movedim(-2, 1)


def wrapped(rows: Tensor, margins: Sequence[int]) -> Tensor:
    """Circular padding of ``(batch, *spatial, channels)``, with margins in torch's order.

    torch's own writes in place, which selective checkpointing refuses.
    """
    for index in range(0, len(margins), 2):
        dim, before, after = -2 - index // 2, margins[index], margins[index + 1]
        start, size = max(-before, 0), rows.shape[dim] + min(before, 0) + min(after, 0)
        before, after = max(before, 0), max(after, 0)
        if max(before, after) > size:
            raise ValueError(
                f"circular padding can wrap only once, got {tuple(margins)} for a length of "
                f"{rows.shape[dim]}"
            )
        spans = (start + size - before, before), (start, size), (start, after)
        rows = cat([rows.narrow(dim, *span) for span in spans], dim)
    return rows


def as_rows(input: Tensor) -> Tensor:
    """A feature map as ``(positions, channels, 4)``."""
    batch, channels, *spatial, _ = input.shape
    return input.movedim(1, -2).reshape(math.prod((batch, *spatial)), channels, 4)


def rows_like(input: Tensor, rows: Tensor) -> Tensor:
    """The inverse of :func:`as_rows`."""
    return rows.view(input.shape[0], *input.shape[2:-1], input.shape[1], 4).movedim(-2, 1)


def to_components(gain: Tensor) -> Tensor:
    """``(..., 1)`` as a dense ``(..., 4)``, so that products with it run along whole rows."""
    return gain.expand(*gain.shape[:-1], 4).contiguous()
