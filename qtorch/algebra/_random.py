"""Random rotations."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch._core.constant import ONE
from qtorch._core.numerics import direction, widen_dtype


def random_rotation(
    *size: int | Sequence[int],
    generator: torch.Generator | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | int | None = None,
) -> Tensor:
    """Draw unit quaternions that are uniformly distributed over all rotations.

    Each is n / |n|, where n has four standard normal components. They cover the whole unit sphere,
    so q is as likely as −q.

    Args:
        size: the leading dimensions, as integers or as one sequence. With none, one rotation.
        generator: the source of random numbers, by default torch's global one.
        dtype: a real floating-point dtype, by default torch's default dtype.
        device: where the result lives, by default on torch's default device.

    Shape:
        - output: ``(*size, 4)``

    Example:
        >>> q = qtorch.random_rotation(2, 3)
        >>> q.shape
        torch.Size([2, 3, 4])
        >>> qtorch.abs(q).round(decimals=4)
        tensor([[1., 1., 1.],
                [1., 1., 1.]])
    """
    shape: Sequence[Any] = size
    if len(size) == 1 and isinstance(size[0], (tuple, list)):
        shape = size[0]
    for count in shape:
        check_count("size", count)
    dtype = torch.get_default_dtype() if dtype is None else dtype
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"dtype must be a real floating-point dtype, got {dtype!r}")
    # The overload of randn that takes a generator, even None, refuses symbolic sizes.
    source: dict[str, Any] = {} if generator is None else {"generator": generator}
    normal = torch.randn((*shape, 4), dtype=widen_dtype(dtype), device=device, **source)
    return direction(normal, ONE.like(normal)).to(dtype)
