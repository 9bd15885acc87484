"""CPU memory for temporaries, kept between calls.

The allocator hands large blocks back to the system, and faulting their pages in again takes
several times as long as filling them.
"""

import math
from itertools import accumulate
from typing import Self

import torch
from torch import Tensor

_MOST_BYTES_KEPT = 2**27
_MOST_LAYOUTS_KEPT = 256
_ALIGNMENT = 64  # bytes


class Scratch:
    """A buffer that belongs to one caller for the length of a ``with`` block."""

    def __init__(self) -> None:
        self._bytes = torch.empty(0, dtype=torch.uint8, device="cpu")
        # Making the views anew would take as long as a small layer's arithmetic.
        self._layouts: dict[object, list[Tensor]] = {}
        self._flat: dict[torch.dtype, Tensor] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bytes.numel() <= _MOST_BYTES_KEPT:
            _idle.append(self)

    def stacks(self, dtype: torch.dtype, *shapes: tuple[int, ...]) -> list[Tensor]:
        """Eight uninitialised planes of each shape, one after another from the buffer's start.

        So a later call that needs no more room keeps the contents of the leading shapes it shares.
        """
        stacks = self._layouts.get((dtype, shapes))
        if stacks is None:
            with torch.inference_mode(False):  # or only inference mode could write to them
                stacks = self._layouts[dtype, shapes] = self._lay_out(dtype, shapes)
        return stacks

    def numbers(self, dtype: torch.dtype, count: int) -> Tensor:
        """At least this many uninitialised numbers, from the buffer's start."""
        flat = self._flat.get(dtype)
        if flat is None or flat.numel() < count:
            del flat
            self._reserve(count * dtype.itemsize)
            flat = self._flat[dtype] = self._bytes.view(dtype)
        return flat

    def _reserve(self, needed: int) -> None:
        if needed > len(self._bytes):
            self._layouts.clear()
            self._flat.clear()
            with torch.inference_mode(False):
                self._bytes = self._bytes.new_empty(0)  # so that both are never held at once
                self._bytes = self._bytes.new_empty(needed + -needed % _ALIGNMENT)

    def _lay_out(self, dtype: torch.dtype, shapes: tuple[tuple[int, ...], ...]) -> list[Tensor]:
        sizes = [8 * math.prod(shape) * dtype.itemsize for shape in shapes]
        *starts, needed = accumulate((size + -size % _ALIGNMENT for size in sizes), initial=0)
        if len(self._layouts) >= _MOST_LAYOUTS_KEPT:
            self._layouts.clear()
        self._reserve(needed)
        return [
            self._bytes[start : start + size].view(dtype).view(8, *shape)
            for start, size, shape in zip(starts, sizes, shapes, strict=True)
        ]


# A buffer leaves the list while it is in use, so threads never share one.
_idle: list[Scratch] = []


def scratch() -> Scratch:
    try:
        return _idle.pop()
    except IndexError:
        return Scratch()
