"""A feature map cut into boxes of places, each with the halo that its windows reach into.

Every box has the same size, so one table of offsets serves them all. Beyond the map they are zero.
Sizes are for samples, depth, height and width.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from qtorch._kernels.cpu.addressing import moved
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.tiled.plan import count_of, even_share
from qtorch._kernels.cpu.tiled.spreading import spread_line

Sizes = tuple[int, ...]

# A box is cut across its width beyond this, so that its halo above and below stays thin.
_WIDEST = 32


class Window(NamedTuple):
    """The output at place p reads the source at p + first + t · spacing, for each tap t."""

    places: Sizes
    extent: Sizes
    first: Sizes
    taps: Sizes
    spacing: Sizes

    def mirrored(self) -> "Window":
        """The outputs that read each place of the source, with the taps in reverse."""
        first = tuple(
            -f - (t - 1) * s for f, t, s in zip(self.first, self.taps, self.spacing, strict=True)
        )
        return self._replace(places=self.extent, extent=self.places, first=first)


class Boxes(NamedTuple):
    window: Window
    box: Sizes
    #: A box with its halo.
    band: Sizes
    grid: Sizes
    total: int

    def place_lines(self) -> NDArray[Any]:
        """For each place of a box, the band's line that its first tap reads."""
        return np.ravel_multi_index(tuple(np.indices(self.box)), self.band)

    def tap_lines(self) -> NDArray[Any]:
        """How many lines further each tap reads."""
        steps = np.indices(self.window.taps).reshape(4, -1).T * self.window.spacing
        return np.ravel_multi_index(tuple(steps.T), self.band)


def cut(window: Window, most: int) -> Boxes:
    """Cut the output into boxes of at most ``most`` places."""
    *outer, width = window.places
    box = [even_share(width, min(most, max(_WIDEST, most // math.prod(outer[1:]))))]
    for size in reversed(outer):
        box.insert(0, even_share(size, most // math.prod(box)))
    band = (size + (t - 1) * s for size, t, s in zip(box, window.taps, window.spacing, strict=True))
    grid = tuple(map(count_of, window.places, box))
    return Boxes(window, tuple(box), tuple(band), grid, math.prod(grid))


def four_axes(sizes: Sequence[int], missing: int, samples: int | None = None) -> Sizes:
    spatial = (missing,) * (3 - len(sizes)) + tuple(map(int, sizes))
    return missing if samples is None else samples, *spatial


@inlined
def corner_of(boxes, index):
    rest, w = divmod(index, boxes.grid[3])
    rest, h = divmod(rest, boxes.grid[2])
    sample, d = divmod(rest, boxes.grid[1])
    return sample * boxes.box[0], d * boxes.box[1], h * boxes.box[2], w * boxes.box[3]


@inlined
def locate_row(row, sizes, corner, extent):
    """The map's first place in a box's row, and whether the map has that row."""
    rest, h = divmod(row, sizes[2])
    sample, d = divmod(rest, sizes[1])
    sample, d, h = sample + corner[0], d + corner[1], h + corner[2]
    inside = sample < extent[0] and uint64(d) < uint64(extent[1]) and uint64(h) < uint64(extent[2])
    return ((sample * extent[1] + d) * extent[2] + h) * extent[3], inside


@helper
def spread_box(values, extent, stride, channels, corner, sizes, table, planes, buffer, form):
    """Each place becomes a line. In the map, places lie ``stride`` quaternions apart."""
    for row in range(sizes[0] * sizes[1] * sizes[2]):
        start, has_row = locate_row(row, sizes, corner, extent)
        for w in range(sizes[3]):
            inside = has_row and uint64(corner[3] + w) < uint64(extent[3])
            place = moved(values, 4 * stride * (start + corner[3] + w))
            line = moved(planes, buffer.start + (row * sizes[3] + w) * buffer.line)
            spread_line(place, stride, channels, inside, table, line, buffer.plane, form)


@inlined
def spread_band(values, stride, channels, boxes, index, table, planes, buffer, form):
    """:func:`spread_box` of the source, for the box of this index with its halo."""
    (sample, d, h, w), first = corner_of(boxes, index), boxes.window.first
    corner, extent = (sample, d + first[1], h + first[2], w + first[3]), boxes.window.extent
    spread_box(values, extent, stride, channels, corner, boxes.band, table, planes, buffer, form)
