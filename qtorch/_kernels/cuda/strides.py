"""Describing where a tensor's quaternions lie, in as few dimensions as possible."""

from collections.abc import Sequence


def in_quaternions(shape: Sequence[int], strides: Sequence[int]) -> tuple[int, ...] | None:
    """The strides before the 4, or None unless each quaternion can be loaded whole."""
    steps = [0 if size == 1 else stride for size, stride in zip(shape, strides, strict=True)]
    if steps.pop() != 1 or any(step % 4 for step in steps):
        return None
    return tuple(step // 4 for step in steps)


def collapsed(sizes: Sequence[int], *strides: Sequence[int]) -> list[tuple[int, ...]]:
    """Merge the dimensions that all tensors step through as one.

    Each entry is a size and then every tensor's stride. The innermost comes first.
    """
    merged: list[tuple[int, ...]] = []
    for size, *steps in reversed(list(zip(sizes, *strides, strict=True))):
        if size == 1:
            continue
        if merged and steps == [merged[-1][0] * step for step in merged[-1][1:]]:
            merged[-1] = (merged[-1][0] * size, *merged[-1][1:])
        else:
            merged.append((size, *steps))
    return merged or [(1, *[0] * len(strides))]
