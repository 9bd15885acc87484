"""The kernels of products and convolutions."""

from collections.abc import Sequence
from contextlib import AbstractContextManager

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.eight import Planes
from qtorch._core.table import Product
from qtorch._kernels.gate import Backend, Operands, is_quaternion, kernel

# Torch is two to five times as slow on rows of four, but smaller work does not repay the half
# second that loading Numba takes.
_FEWEST = 2**9


@kernel(cpu=Backend("cpu.hamilton:multiply", fewest=2**12))
def multiply(p: Tensor, q: Tensor) -> Operands[Tensor]:
    """The Hamilton products of two contiguous ``(..., 4)`` of one shape."""
    fit = p.shape == q.shape and is_quaternion(p) and p.is_contiguous() and q.is_contiguous()
    return Operands(p.numel() // 4, fit, (p, q))


@kernel(cpu=Backend("cpu.real_form:expand", fewest=_FEWEST))
def expand(b: Tensor, product: Product) -> Operands[Tensor]:
    """``(n, k, 4)`` to ``(4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    return Operands(b.numel() // 4, b.ndim == 3 and is_quaternion(b), (b,))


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
