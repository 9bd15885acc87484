"""Reading and writing tiles of dense rows, as :mod:`qtorch._kernels.tiles` shares them out."""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

import triton
import triton.language as tl

from qtorch._kernels.cuda.quaternions import widened


@triton.jit
def locate(sizes, CHANNELS: tl.constexpr):
    """This program's set, its chunk among all sets', its range of rows, and its first channel."""
    rows, span, chunks, width = sizes
    blocks = (width + CHANNELS - 1) // CHANNELS
    chunk = tl.program_id(0) // blocks
    own = chunk // chunks
    start = own * rows + chunk % chunks * span
    stop = tl.minimum(start + span, (own + 1) * rows)
    return own, chunk, start, stop, tl.program_id(0) % blocks * CHANNELS


@triton.jit
def places(rows, live, channel, width, CHANNELS: tl.constexpr, GRAIN: tl.constexpr):
    """The offsets ``(rows, 4 CHANNELS)`` of a tile's components, and which of them exist."""
    # Written so, the compiler sees how rows are aligned, and loads 128 bits at a time.
    length = width // GRAIN * (4 * GRAIN)
    columns = (4 * channel + tl.arange(0, 4 * CHANNELS))[None, :]
    return rows[:, None] * length + columns, live[:, None] & (columns < length)


@triton.jit
def load_tile(tensor, at, mask):
    """As ``(rows, channels, 4)``, widened, with zeros outside the mask."""
    return tl.reshape(widened(tl.load(tensor + at, mask, 0.0)), (at.shape[0], at.shape[1] // 4, 4))


@triton.jit
def store_tile(tensor, at, mask, values):
    tl.store(tensor + at, tl.reshape(values, (at.shape[0], at.shape[1])), mask)
