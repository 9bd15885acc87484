"""How a GPU's programs share out rows of quaternions, and the sizes at which a trial checks that.

Rows come in equal sets, each of which is cut into chunks. A program takes some channels of one
chunk, a tile at a time. A binary depends on the tile, and so on the channels, but not on the rows.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.numerics import next_power_of_two
from qtorch._kernels.plans import planning

#: The quaternions in a tile.
AREA = 512
# Enough programs to fill a large GPU, and few enough chunks for one program to add up their sums.
_PROGRAMS, _MOST_CHUNKS = 2048, 512
#: The longest row that a program holds in its registers.
_LONGEST_ROW = 2048


class Tiling(NamedTuple):
    programs: int
    #: The rows in a set and in a chunk, the chunks in a set, and the channels.
    sizes: tuple[int, int, int, int]
    #: ``ROWS`` and ``CHANNELS`` of a tile, and the ``GRAIN`` of :func:`grain`.
    constants: dict[str, Any]

    @property
    def chunks(self) -> int:
        return self.sizes[2]


def tiling(sets: int, rows: int, channels: int, dtype: torch.dtype, shrink: int = 1) -> Tiling:
    """Share out sets of ``rows`` rows each. ``shrink`` is for kernels that need many registers."""
    width = _tile_width(channels)
    height, blocks = AREA // shrink // width, sets * -(-channels // width)
    span = _span(rows, height, min(max(_PROGRAMS // blocks, 1), _MOST_CHUNKS))
    chunks = -(-rows // span)
    constants = {"ROWS": height, "CHANNELS": width, "GRAIN": grain(channels, dtype)}
    return Tiling(blocks * chunks, (rows, span, chunks, channels), constants)


def row_tiling(rows: int, channels: int, dtype: torch.dtype, programs: int) -> Tiling:
    """Give each program whole rows. ``WHOLE`` says whether a tile is as long as they are."""
    width = min(next_power_of_two(channels), _LONGEST_ROW // (1 + dtype.itemsize // 8))
    height = max(AREA // width, 1)
    span = _span(rows, height, programs)
    chunks = -(-rows // span)
    constants = {"ROWS": height, "CHANNELS": width, "GRAIN": grain(channels, dtype)}
    constants |= {"WHOLE": width >= channels, "num_warps": 8 if width > AREA else 4}
    return Tiling(chunks, (rows, span, chunks, channels), constants)


def bias_period(input: Tensor, bias: Tensor) -> tuple[tuple[int, ...], torch.Size]:
    """The input's dimensions as they lie in memory, and the shape in which a bias's values repeat.

    That spans the innermost dimension, and all from the first in which the bias varies.
    """
    last, sizes = input.ndim - 1, (1,) * (input.ndim - bias.ndim) + tuple(bias.shape)
    order = sorted(range(last), key=lambda dim: -input.stride()[dim])
    first = next((place for place, dim in enumerate(order) if sizes[dim] > 1), last - 1)
    period = [size if dim in order[first:] else 1 for dim, size in enumerate(input.shape)]
    return (*order, last), torch.Size(period)


def grain(channels: int, dtype: torch.dtype) -> int:
    """How many quaternions one load may take: two of a half type, if every row starts at a pair."""
    return 2 if dtype.itemsize == 2 and channels % 2 == 0 else 1


def loop_step(block: int) -> int:
    """How far a loop that can take ``block`` entries advances. In a trial it must repeat."""
    return 2 if planning.apart else block


def trial_sizes(channels: int) -> tuple[int, int]:
    """Rows for three chunks of two tiles, the last ragged, and few channels that tile as these."""
    width = _tile_width(channels)
    like = {1: (1, 1), 4: (6, 3), 16: (18, 21)}[width][channels % 2]
    return 5 * AREA // width + 3, like


def trial_row_sizes(channels: int) -> tuple[int, int]:
    """The same for :func:`row_tiling`."""
    like = min(channels, _LONGEST_ROW + 2 + channels % 2)
    return 4 * max(AREA // next_power_of_two(like), 1) + 1, like


def _tile_width(channels: int) -> int:
    return 16 if channels > 8 else 4 if channels > 1 else 1


def _span(rows: int, height: int, chunks: int) -> int:
    return height * (2 if planning.apart else -(-rows // (height * chunks)))
