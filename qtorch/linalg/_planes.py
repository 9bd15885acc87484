"""Quaternions into and out of the planes of :mod:`qtorch._core.eight`, on any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels.gate import as_array, compiled, takes_kernels


def spread(q: Tensor, table: Constant) -> Tensor:
    """``(..., 4)`` to ``(8, ...)``."""
    if not takes_kernels(q):
        return table.like(q).mm(q.reshape(-1, 4).t()).view(8, *q.shape[:-1])
    out = q.new_empty(8, *q.shape[:-1])
    compiled("planes").spread(as_array(q, -1), table.array, as_array(out, 8, -1))
    return out


def gather(planes: Tensor | Sequence[Tensor], table: Constant) -> Tensor:
    """``(8, ...)``, or eight tensors ``(...)``, to ``(..., 4)``."""
    if not takes_kernels(*([planes] if isinstance(planes, Tensor) else planes), per_quaternion=8):
        stacked = planes if isinstance(planes, Tensor) else torch.stack(list(planes))
        return stacked.reshape(8, -1).t().mm(table.like(stacked)).view(*stacked.shape[1:], 4)
    out = planes[0].new_empty(*planes[0].shape, 4)
    if isinstance(planes, Tensor):
        compiled("planes").gather_stack(as_array(planes, 8, -1), table.array, as_array(out, -1))
    else:
        compiled("planes").gather(
            *(as_array(p, -1) for p in planes), table.array, as_array(out, -1)
        )
    return out
