"""Float32 copies of half-precision parameters, which add up the steps that rounding would lose."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from qtorch._core import compat
from qtorch._core.dispatch import ORDINARY_TYPES, is_plain
from qtorch.optim._moments import can_be_joined

#: The copy's key in a parameter's state.
MASTER = "master"


def is_half(tensor: Tensor) -> bool:
    return tensor.itemsize < 4


def widened(tensors: Iterable[Tensor]) -> list[Tensor]:
    """Tensors of one dtype, in float32 if that is a half type."""
    given = list(tensors)
    return _cast(given, torch.float32) if is_half(given[0]) else given


def take_up_writes(masters: Sequence[Tensor], params: Sequence[Tensor]) -> None:
    """Where a parameter is not its rounded master, it has been set since, and its value holds."""
    rounded = _cast(masters, params[0].dtype)
    if params[0].is_cpu or not can_be_joined(params):
        for master, expected, p in zip(masters, rounded, params, strict=True):
            # Only a CPU can be asked for free, and there selecting costs as much as a step.
            if not (p.is_cpu and is_plain(p) and _are_equal(expected, p)):
                master.copy_(torch.where(_bits(expected) == _bits(p), master, p))
        return
    # No foreach op compares or selects, but a weight of exactly 0 or 1 does the same.
    compat.foreach_add_(rounded, list(params), alpha=-1)
    compat.foreach_sign_(rounded)
    compat.foreach_mul_(rounded, rounded)
    compat.foreach_lerp_(list(masters), widened(params), widened(rounded))


def _cast(tensors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
    if not can_be_joined(tensors):
        return [t.to(dtype) for t in tensors]
    results = [torch.empty_like(t, dtype=dtype) for t in tensors]
    compat.foreach_copy_(results, list(tensors))
    return results


def _are_equal(a: Tensor, b: Tensor) -> bool:
    if a.numel() < 2**13:  # torch.equal is one call, but not vectorised
        return torch.equal(a, b)
    return not (_bits(a) ^ _bits(b)).count_nonzero()


def _bits(half: Tensor) -> Tensor:
    """A compiler would skip the rounding of numbers that are only compared."""
    return half.view(torch.int16) if type(half) in ORDINARY_TYPES else half
