"""Quaternions into and out of the planes of :mod:`qtorch._core.eight`, on any device."""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._kernels import catalog


def suits_planes(operand: Tensor) -> bool:
    """Whether ``"auto"`` may take the planes of this dtype on this device.

    Their sums could overflow float16. In bfloat16 they raise the error by half, which is worth the
    speed only on a CPU.
    """
    return operand.dtype.itemsize >= 4 or (operand.dtype == torch.bfloat16 and operand.is_cpu)


def spread(q: Tensor, table: Constant) -> Tensor:
    """``(..., 4)`` to ``(8, ...)``."""
    planes = catalog.spread(q, table)
    if planes is not None:
        return planes
    return table.like(q).mm(q.reshape(-1, 4).t()).view(8, *q.shape[:-1])


def gather(planes: Tensor | Sequence[Tensor], table: Constant) -> Tensor:
    """``(8, ...)``, or eight tensors ``(...)``, to ``(..., 4)``."""
    q = catalog.gather(planes, table)
    if q is not None:
        return q
    stacked = planes if isinstance(planes, Tensor) else torch.stack(list(planes))
    return stacked.reshape(8, -1).t().mm(table.like(stacked)).view(*stacked.shape[1:], 4)
