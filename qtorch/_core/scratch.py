"""CPU memory for temporaries, kept between calls.

The allocator hands large blocks back to the system, and faulting their pages in again takes
several times as long as filling them.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

_MOST_BYTES_KEPT = 2**27
_ALIGNMENT = 16  # elements

# A buffer leaves the list while it is in use, so threads never share one.
_idle: list[Tensor] = []


@contextmanager
def scratch(dtype: torch.dtype, *shapes: tuple[int, ...]) -> Iterator[list[Tensor]]:
    """Uninitialised tensors of these shapes. None of them may outlive the block."""
    sizes = [math.prod(shape) for shape in shapes]
    slots = [size + -size % _ALIGNMENT for size in sizes]
    needed = sum(slots) * dtype.itemsize
    kept = needed <= _MOST_BYTES_KEPT
    buffer = _take(needed) if kept else _allocate(needed)
    try:
        flat, start, tensors = buffer.view(dtype), 0, []
        for shape, size, slot in zip(shapes, sizes, slots, strict=True):
            tensors.append(flat[start : start + size].view(shape))
            start += slot
        yield tensors
    finally:
        if kept:
            _idle.append(buffer)


def _take(needed: int) -> Tensor:
    try:
        buffer = _idle.pop()
    except IndexError:
        return _allocate(needed)
    return buffer if buffer.numel() >= needed else _allocate(needed)


def _allocate(size: int) -> Tensor:
    with torch.inference_mode(False):  # or only inference mode could write to it
        return torch.empty(size, dtype=torch.uint8, device="cpu")
