"""Every kernel: its arguments, the sizes that it assumes, and its backends.

A body here only describes a call to the gate. Calling the kernel gives the backend's result, or
None if the gate declines. New results are contiguous.
"""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.eight import Planes
from qtorch._core.table import Product
from qtorch._kernels.filter_rules import FilterLayout, Rule, state_shapes
from qtorch._kernels.gate import Backend, Operands, kernel

# Torch is two to five times as slow on rows of four, but smaller work does not repay the half
# second that loading Numba takes.
_FEWEST = 2**9


@kernel(cpu=Backend("cpu.hamilton:multiply", fewest=2**18, most_threads=8))
def multiply(p: Tensor, q: Tensor) -> Operands[Tensor]:
    """The Hamilton products of two contiguous ``(..., 4)`` of one shape."""
    fit = p.shape == q.shape and _is_quaternion(p) and p.is_contiguous() and q.is_contiguous()
    return Operands(p.numel() // 4, fit, (p, q))


@kernel(cpu=Backend("cpu.real_form:expand", fewest=_FEWEST))
def expand(b: Tensor, product: Product) -> Operands[Tensor]:
    """``(n, k, 4)`` to ``(4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    return Operands(b.numel() // 4, b.ndim == 3 and _is_quaternion(b), (b,))


@kernel(cpu=Backend("cpu.real_form:fold", fewest=_FEWEST))
def fold(real: Tensor, product: Product) -> Operands[Tensor]:
    """The adjoint of :func:`expand`: ``(4n, 4k)`` to ``(n, k, 4)``."""
    shape = real.shape
    fit = len(shape) == 2 and shape[0] % 4 == shape[1] % 4 == 0
    return Operands(real.numel() // 16, fit, (real,))


@kernel(cpu=Backend("cpu.planes:spread", fewest=_FEWEST))
def spread(q: Tensor, table: Constant) -> Operands[Tensor]:
    """``(..., 4)`` to ``(8, ...)``, by an 8×4 table."""
    return Operands(q.numel() // 4, _can_spread(q, table), (q,))


@kernel(cpu=Backend("cpu.planes:spread_temporarily", fewest=_FEWEST))
def spread_temporarily(
    maps: Sequence[Tensor], tables: Sequence[Constant]
) -> Operands[AbstractContextManager[list[Tensor]]]:
    """:func:`spread` of each map, in scratch memory that lasts until the ``with`` block ends."""
    fit = len(maps) == len(tables) and all(map(_can_spread, maps, tables))
    return Operands(sum(map(Tensor.numel, maps)) // 4, fit, maps)


@kernel(cpu=Backend("cpu.planes:gather", fewest=_FEWEST))
def gather(planes: Tensor | Sequence[Tensor], table: Constant) -> Operands[Tensor]:
    """``(8, ...)``, or eight tensors ``(...)``, to ``(..., 4)``, by an 8×4 table."""
    if isinstance(planes, Tensor):
        fit = planes.shape[:1] == (8,) and _is_plane_table(table)
        return Operands(planes.numel() // 8, fit, (planes,))
    fit = [plane.shape for plane in planes] == [planes[0].shape] * 8 and _is_plane_table(table)
    return Operands(planes[0].numel(), fit, planes)


@kernel(cpu=Backend("cpu.eight:product", fewest=_FEWEST))
def eight_product(a: Tensor, b: Tensor, planes: Planes) -> Operands[Tensor]:
    """out[m, n] = Σₖ a[m, k] b[n, k] by eight real products, for a contiguous ``a``."""
    return Operands((a.numel() + b.numel()) // 4, _can_multiply(a, b, planes), (a, b))


@kernel(cpu=Backend("cpu.eight:gradients", fewest=_FEWEST))
def eight_gradients(
    g: Tensor, a: Tensor, b: Tensor, planes: Planes
) -> Operands[tuple[Tensor, Tensor]]:
    """The gradients of both factors of :func:`eight_product`, from that of its result."""
    fit = _can_multiply(a, b, planes) and g.shape == (a.shape[0], b.shape[0], 4)
    return Operands((a.numel() + b.numel()) // 4, fit, (g, a, b))


class AdamSettings(NamedTuple):
    """The numbers of one step. Each weight is the new value's share of a moving average."""

    mean_weight: float
    square_weight: float
    #: The bias correction of the second moment's root.
    correction: float
    eps: float
    #: Minus the learning rate, over the bias correction of the mean.
    rate: float


@kernel(cpu=Backend("cpu.adam:update", fewest=2**12, most_threads=4))
def adam_update(
    p: Tensor, grad: Tensor, mean: Tensor, square: Tensor, settings: AdamSettings
) -> Operands[Literal[True]]:
    """Move ``p`` and its moments in place. ``square`` has one entry for each quaternion."""
    shape, written = p.shape, (p, mean, square)
    fit = _is_quaternion(p) and grad.shape == mean.shape == shape
    fit = fit and square.shape == (*shape[:-1], 1) and all(map(Tensor.is_contiguous, written))
    return Operands(square.numel(), fit, (grad,), written)


@kernel(
    cpu=Backend(
        "cpu.filters.launch:run_filter",
        dtypes=(torch.float32, torch.float64, torch.bool),
        mixes_dtypes=True,
    )
)
def run_filter(
    owner: object,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
) -> Operands[tuple[Tensor, Tensor | None]]:
    """An adaptive filter's output and, if wanted, its weights after each sample.

    It adapts where ``paired`` is true, and raises :class:`FilterFailure` if a sample breaks it.
    Working memory is kept for as long as ``owner`` lives.
    """
    times = (*layout.leading, x.shape[-3] if x.ndim > 2 else 0)
    fit = x.shape == (*times, layout.inputs, 4) and x.dtype == buffers["weight"].dtype
    reads, writes = [x], []
    if d is not None:
        fit = fit and d.shape == (*times, layout.outputs, 4) and d.dtype == x.dtype
        reads.append(d)
    if paired is not None:
        fit = fit and paired.shape == times and paired.dtype == torch.bool
        reads.append(paired)
    for name, expected in state_shapes(layout, rule).items():
        buffer = buffers[name]
        fit = fit and buffer.shape == expected
        if 0 not in expected:
            writes.append(buffer)
    return Operands(x.numel() // 4, fit, reads, writes)


def _is_quaternion(tensor: Tensor) -> bool:
    return tensor.ndim > 0 and tensor.shape[-1] == 4


def _is_plane_table(table: Constant) -> bool:
    return table.array.shape == (8, 4)


def _can_spread(q: Tensor, table: Constant) -> bool:
    return _is_quaternion(q) and q.numel() > 0 and _is_plane_table(table)


def _can_multiply(a: Tensor, b: Tensor, planes: Planes) -> bool:
    a_shape, b_shape = a.shape, b.shape
    matrices = len(a_shape) == 3 == len(b_shape) and a_shape[2] == 4 == b_shape[2]
    filled = 0 not in a_shape and 0 not in b_shape
    fit = matrices and filled and a_shape[1] == b_shape[1] and a.is_contiguous()
    return fit and all(map(_is_plane_table, planes))
