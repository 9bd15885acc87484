"""What the plans of matrix products and convolutions share: blocks, and their room in memory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels.cpu.tiled.registers import BROAD_TILES, MULTIPLIES_PAIRS, TILES
from qtorch._kernels.cpu.vectors import WIDTH

#: The 8×4 tables of the two factors and of the result.
Tables = tuple[Constant, Constant, Constant]

#: The longest side of a block, and the most terms to add in a row. Longer blocks would spread
#: their operands less often, but leave the cache.
LONGEST = 288
# The bytes of planes to work on at once, where the sides allow it: part of a second-level cache.
_CACHED = 2**18
# The quaternion products that repay waking another thread.
_GRAIN = 2**15


class Tile(NamedTuple):
    rows: int
    columns: int
    #: Whether the planes hold bfloat16, two terms in a word.
    paired: int
    #: Whether it is one of ``BROAD_TILES``.
    broad: int
    #: The quaternions whose planes fit the cache.
    cached: int


def tile_for(dtype: torch.dtype, columns: int = 0) -> Tile:
    """A broad tile if this processor has one and ``columns`` exceed a plain one, else the plain."""
    itemsize = max(dtype.itemsize, 4)
    paired = dtype == torch.bfloat16 and MULTIPLIES_PAIRS
    broad = bool(BROAD_TILES) and not paired and columns > WIDTH * TILES[itemsize][1]
    rows, vectors = (BROAD_TILES if broad else TILES)[itemsize]
    return Tile(rows, WIDTH * vectors, int(paired), int(broad), _CACHED // (8 * itemsize))


class Buffer(NamedTuple):
    """Eight planes in scratch memory: where they start, and the strides of planes and lines."""

    start: int
    plane: int
    line: int

    @property
    def end(self) -> int:
        return self.start + 8 * self.plane


def lay_out(*shapes: tuple[int, int]) -> list[Buffer]:
    """Buffers of these lines and lanes, one after another."""
    buffers: list[Buffer] = []
    for lines, lanes in shapes:
        line = _odd_vectors(lanes)
        buffers.append(Buffer(buffers[-1].end if buffers else 0, _odd_vectors(lines * line), line))
    return buffers


def offsets(rows: ArrayLike, runs: Sequence[ArrayLike]) -> Tensor:
    """The tiles' table: where each run starts in both factors, then each row in the first."""
    pairs = np.stack(np.broadcast_arrays(*runs), -1)
    return torch.from_numpy(np.concatenate([pairs.ravel(), np.ravel(rows)]).astype(np.int64))


def useful_threads(threads: int, products: int) -> int:
    return max(min(threads, products // _GRAIN), 1)


def is_balanced(tasks: int, threads: int) -> bool:
    return tasks % threads == 0 or tasks >= 8 * threads


def count_of(size: int, share: int) -> int:
    return -(-size // share)


def share_of(size: int, parts: int, unit: int = 1) -> int:
    """The smallest multiple of ``unit`` of which that many parts cover the size."""
    return unit * count_of(size, parts * unit)


def even_share(size: int, most: int, unit: int = 1) -> int:
    return share_of(size, count_of(size, max(most, 1)), unit)


def _odd_vectors(numbers: int) -> int:
    """An odd stride keeps lines apart in the cache's sets."""
    return WIDTH * (count_of(numbers, WIDTH) | 1)
