"""The layouts that kernels read and write: dense, in a given order, and aligned to 16 bytes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

#: The dimensions from the outermost in memory to the innermost. None is their own order.
Order = Sequence[int] | None


def dense_strides(shape: Sequence[int], order: Order = None) -> tuple[int, ...]:
    strides, step = [0] * len(shape), 1
    for dim in reversed(order or range(len(shape))):
        strides[dim], step = step, step * shape[dim]
    return tuple(strides)


def allocator(
    like: Tensor, shape: Sequence[int], dtype: torch.dtype | None = None, order: Order = None
) -> Callable[[], Tensor]:
    """Makes empty tensors. They are not views, so in-place ops on them stay cheap."""
    new, shape, strides = like.new_empty(0, dtype=dtype), tuple(shape), dense_strides(shape, order)
    return partial(new.new_empty_strided, shape, strides)


def is_dense(tensor: Tensor, order: Order = None) -> bool:
    sides = zip(tensor.shape, tensor.stride(), dense_strides(tensor.shape, order), strict=True)
    return tensor.data_ptr() % 16 == 0 and all(size == 1 or a == b for size, a, b in sides)


def dense_copy(tensor: Tensor, order: Order = None) -> Tensor:
    return tensor.new_empty_strided(tensor.shape, dense_strides(tensor.shape, order)).copy_(tensor)


def dense(tensor: Tensor, order: Order = None) -> Tensor:
    return tensor if is_dense(tensor, order) else dense_copy(tensor, order)


def reading(run: Callable[..., Any], *operands: tuple[Any, Order]) -> Callable[..., Any]:
    """``run``, with those of its first arguments copied that do not lie in the order beside them.

    An argument may also be None, or a sequence of tensors.
    """

    def fits(operand: Any, order: Order) -> bool:
        if isinstance(operand, Tensor):
            return is_dense(operand, order)
        return operand is None or all(map(is_dense, operand))

    unfit = [(place, pair[1]) for place, pair in enumerate(operands) if not fits(*pair)]

    def copying(*arguments: Any) -> Any:
        given = list(arguments)
        for place, order in unfit:
            old = given[place]
            given[place] = dense_copy(old, order) if isinstance(old, Tensor) else [*map(dense, old)]
        return run(*given)

    return copying if unfit else run
