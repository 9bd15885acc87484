"""The kernels of products and convolutions."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from itertools import zip_longest

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.eight import Planes
from qtorch._core.table import Product
from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, is_quaternion, kernel, triton

# Torch is two to five times as slow on rows of four, but smaller work does not repay the half
# second that loading Numba takes.
_FEWEST = 2**9


@kernel(cpu=Backend("cpu.hamilton:multiply", fewest=2**12))
def multiply(p: Tensor, q: Tensor) -> Operands[Tensor]:
    """The Hamilton products of two contiguous ``(..., 4)`` of one shape."""
    fit = p.shape == q.shape and is_quaternion(p) and p.is_contiguous() and q.is_contiguous()
    return Operands(p.numel() // 4, fit, (p, q))


@kernel(cuda=triton("hamilton:multiply", "the Hamilton product", halves=False))
def broadcast_multiply(p: Tensor, q: Tensor) -> Operands[Tensor]:
    """The Hamilton products of two ``(..., 4)`` that broadcast, in any layout."""
    count = _broadcast_count(p, q)
    return Operands(count, count > 0, (p, q))


@kernel(cuda=triton("hamilton:differentiate", "the Hamilton product", halves=False))
def multiply_gradients(
    g: Tensor, p: Tensor | None, q: Tensor | None
) -> Operands[tuple[Tensor | None, Tensor | None]]:
    """g q* if ``q`` is given, and p* g if ``p`` is. Both have the shape of ``g``."""
    given, count = [t for t in (p, q) if t is not None], g.numel() // 4
    fit = all(t.ndim <= g.ndim and _broadcast_count(g, t) == count for t in given)
    return Operands(count, fit and bool(given), (g, *given))


@kernel(cpu=Backend("cpu.real_form:expand", fewest=_FEWEST, dtypes=WITH_BFLOAT16))
def expand(b: Tensor, product: Product) -> Operands[Tensor]:
    """``(n, k, 4)`` to ``(4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    return Operands(b.numel() // 4, b.ndim == 3 and is_quaternion(b), (b,))


@kernel(cpu=Backend("cpu.real_form:fold", fewest=_FEWEST, dtypes=WITH_BFLOAT16))
def fold(real: Tensor, product: Product) -> Operands[Tensor]:
    """The adjoint of :func:`expand`: ``(4n, 4k)`` to ``(n, k, 4)``."""
    shape = real.shape
    fit = len(shape) == 2 and shape[0] % 4 == shape[1] % 4 == 0
    return Operands(real.numel() // 16, fit, (real,))


@kernel(cuda=triton("real_form:expand", "the real form"))
def expand_window(weight: Tensor, product: Product, dtype: torch.dtype) -> Operands[Tensor]:
    """``(n, k, *window, 4)`` to a channels-last ``(4n, 4k, *window)``, as in :func:`expand`."""
    fit = weight.ndim > 2 and is_quaternion(weight) and _can_cast(weight, dtype)
    return Operands(weight.numel() // 4, fit, (weight,))


@kernel(cuda=triton("real_form:fold", "the real form's gradient"))
def fold_window(real: Tensor, product: Product, dtype: torch.dtype) -> Operands[Tensor]:
    """The adjoint of :func:`expand_window`."""
    fit = real.ndim > 1 and real.shape[0] % 4 == real.shape[1] % 4 == 0 and _can_cast(real, dtype)
    return Operands(real.numel() // 16, fit, (real,))


@kernel(cuda=triton("block_form:expand", "widely linear and rotation weights"))
def block_form(weight: Tensor, table: Constant) -> Operands[tuple[Tensor]]:
    """The real matrix ``(4 out, 4 in)``, by a table from a connection's 16 terms to its block.

    The terms are the entries of a weight ``(4, out, in, 4)``, or the products of two components of
    one ``(out, in, 4)``.
    """
    return Operands(weight.numel() // 4, _has_blocks(weight, table), (weight,))


@kernel(cuda=triton("block_form:gradients", "widely linear and rotation weights"))
def block_form_gradients(
    g: Tensor, statistics: Sequence[Tensor], weight: Tensor, table: Constant
) -> Operands[tuple[Tensor]]:
    fit = _has_blocks(weight, table) and g.shape == (4 * weight.shape[-3], 4 * weight.shape[-2])
    return Operands(weight.numel() // 4, fit, (weight, g))


@kernel(
    cpu=Backend("cpu.planes:spread", fewest=_FEWEST, dtypes=WITH_BFLOAT16),
    cuda=triton("planes:spread", "the eight products"),
)
def spread(q: Tensor, table: Constant, dtype: torch.dtype) -> Operands[Tensor]:
    """``(..., 4)`` to ``(8, ...)``, by an 8×4 table."""
    return Operands(q.numel() // 4, _can_spread(q, table) and _can_cast(q, dtype), (q,))


@kernel(cpu=Backend("cpu.planes:spread_temporarily", fewest=_FEWEST, dtypes=WITH_BFLOAT16))
def spread_temporarily(
    maps: Sequence[Tensor], tables: Sequence[Constant]
) -> Operands[AbstractContextManager[list[Tensor]]]:
    """:func:`spread` of each map, in scratch memory that lasts until the ``with`` block ends."""
    fit = len(maps) == len(tables) and all(map(_can_spread, maps, tables))
    return Operands(sum(map(Tensor.numel, maps)) // 4, fit, maps)


@kernel(
    cpu=Backend("cpu.planes:gather", fewest=_FEWEST, dtypes=WITH_BFLOAT16),
    cuda=triton("planes:gather", "the eight products", mixes_dtypes=True),
)
def gather(
    planes: Tensor | Sequence[Tensor], table: Constant, dtype: torch.dtype, bias: Tensor | None
) -> Operands[Tensor]:
    """``(8, ..., n)``, or eight tensors, to ``(..., n, 4)`` by an 8×4 table, plus a bias."""
    if isinstance(planes, Tensor):
        reads, shape, fit = [planes], planes.shape[1:], planes.shape[:1] == (8,)
    else:
        reads, shape = list(planes), planes[0].shape
        fit = [(plane.shape, plane.dtype) for plane in planes] == [(shape, planes[0].dtype)] * 8
    fit = fit and _is_plane_table(table) and _can_cast(reads[0], dtype)
    if bias is not None:
        fit = fit and bias.shape == (*shape[-1:], 4) and _can_cast(reads[0], bias.dtype)
        reads.append(bias)
    return Operands(shape.numel(), fit, reads)


@kernel(cpu=Backend("cpu.eight:product", fewest=_FEWEST, dtypes=WITH_BFLOAT16))
def eight_product(a: Tensor, b: Tensor, planes: Planes) -> Operands[Tensor]:
    """out[m, n] = Σₖ a[m, k] b[n, k] by eight real products, for a contiguous ``a``."""
    return Operands((a.numel() + b.numel()) // 4, _can_multiply(a, b, planes), (a, b))


@kernel(cpu=Backend("cpu.eight:gradients", fewest=_FEWEST, dtypes=WITH_BFLOAT16))
def eight_gradients(
    g: Tensor, a: Tensor, b: Tensor, planes: Planes
) -> Operands[tuple[Tensor, Tensor]]:
    """The gradients of both factors of :func:`eight_product`, from that of its result."""
    fit = _can_multiply(a, b, planes) and g.shape == (a.shape[0], b.shape[0], 4)
    return Operands((a.numel() + b.numel()) // 4, fit, (g, a, b))


def _broadcast_count(p: Tensor, q: Tensor) -> int:
    """The quaternions in a result, or 0 if the operands do not broadcast."""
    count = int(is_quaternion(p) and is_quaternion(q))
    for a, b in zip_longest(p.shape[-2::-1], q.shape[-2::-1], fillvalue=1):
        count *= b if a == 1 else a if b in (1, a) else 0
    return count


def _has_blocks(weight: Tensor, table: Constant) -> bool:
    fit = weight.ndim > 2 and weight.shape[:-3] in ((), (4,))
    return fit and is_quaternion(weight) and table.array.size == 256


def _can_cast(tensor: Tensor, dtype: torch.dtype) -> bool:
    """Only a GPU's kernels cast, and they compute in float32 unless they read float64."""
    return tensor.dtype == dtype or not (tensor.is_cpu or torch.float64 in (tensor.dtype, dtype))


def _is_plane_table(table: Constant) -> bool:
    return table.array.shape == (8, 4)


def _can_spread(q: Tensor, table: Constant) -> bool:
    return is_quaternion(q) and q.numel() > 0 and _is_plane_table(table)


def _can_multiply(a: Tensor, b: Tensor, planes: Planes) -> bool:
    a_shape, b_shape = a.shape, b.shape
    matrices = len(a_shape) == 3 == len(b_shape) and a_shape[2] == 4 == b_shape[2]
    filled = 0 not in a_shape and 0 not in b_shape
    fit = matrices and filled and a_shape[1] == b_shape[1] and a.is_contiguous()
    return fit and all(map(_is_plane_table, planes))
