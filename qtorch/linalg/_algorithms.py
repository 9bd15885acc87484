"""Four ways to compute out[m, n] = Σₖ product(a[m, k], b[n, k]), all in plain torch ops.

The sixteen-product ones make a single real matrix product. They differ in which of the three
matrices takes the fourfold size of a real form; the other two are used as they lie in memory.
"""

from collections.abc import Callable

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.dispatch import is_unobserved_cpu
from qtorch._core.eight import PLANES, Planes, gather, spread
from qtorch._core.table import PRODUCTS, Product

_EXPANSIONS = {p: Constant(p.table().transpose(1, 2, 0).reshape(4, 16)) for p in PRODUCTS}
_FOLDS = {p: Constant(p.table().reshape(16, 4)) for p in PRODUCTS}

# Quaternions in a block of a long operand, and the rows below which BLAS loses speed.
_BLOCK_SIZE, _FEWEST_ROWS = 2**17, 256


def is_transposed(matrix: Tensor) -> bool:
    """Whether a quaternion matrix lies in memory column by column."""
    return matrix.stride(-3) < matrix.stride(-2)


def eight(a: Tensor, b: Tensor, product: Product) -> Tensor:
    planes = PLANES[product]
    if a.ndim == 3 and is_unobserved_cpu(a, b) and a.numel() > 4 * _BLOCK_SIZE:
        return _eight_in_blocks(a, b, planes)
    return gather(_spread(a, planes.a) @ _spread(b, planes.b).mT, planes.result)


def _eight_in_blocks(a: Tensor, b: Tensor, planes: Planes) -> Tensor:
    """Small planes stay in the cache and reuse their memory, where large ones fault in pages."""
    (m, k, _), n = a.shape, b.shape[0]
    if is_transposed(a):
        size, sums = max(_BLOCK_SIZE // max(m, n), _FEWEST_ROWS), a.new_empty(8, m, n)
        for index, (left, right) in enumerate(zip(a.split(size, 1), b.split(size, 1), strict=True)):
            sums.baddbmm_(_spread(left, planes.a), _spread(right, planes.b).mT, beta=min(index, 1))
        return gather(sums, planes.result)
    size, out, right = (
        max(_BLOCK_SIZE // max(k, n), _FEWEST_ROWS),
        a.new_empty(m, n, 4),
        _spread(b, planes.b).mT,
    )
    for rows, left in zip(out.split(size), a.split(size), strict=True):
        rows.copy_(gather(spread(left, planes.a) @ right, planes.result))
    return out


def expand_a(a: Tensor, b: Tensor, product: Product) -> Tensor:
    # The long side goes first: BLAS streams it once, where a short first factor makes it repack.
    return expand_b(b, a, product.swapped()).transpose(-3, -2).contiguous()


def expand_b(a: Tensor, b: Tensor, product: Product) -> Tensor:
    out = a.reshape(*a.shape[:-2], 4 * b.shape[-2]) @ real_form(b, product).mT
    return out.view(*out.shape[:-1], b.shape[-3], 4)


def real_blocks(b: Tensor, product: Product) -> Tensor:
    """For each quaternion of ``b``, the real 4×4 matrix of a ↦ product(a, b)."""
    return b.reshape(-1, 4).mm(_EXPANSIONS[product].like(b)).view(*b.shape, 4)


def real_form(b: Tensor, product: Product) -> Tensor:
    """Those blocks of ``(..., n, k, 4)``, as one matrix ``(..., 4n, 4k)``."""
    *batch, n, k, _ = b.shape
    return real_blocks(b, product).transpose(-3, -2).reshape(*batch, 4 * n, 4 * k)


def expand_out(a: Tensor, b: Tensor, product: Product) -> Tensor:
    m, n = a.shape[-3], b.shape[-3]
    pairs = _by_columns(a).mT @ _by_columns(b)
    batch = pairs.shape[:-2]
    blocks = pairs.view(*batch, m, 4, n, 4).transpose(-3, -2).reshape(-1, 16)
    return blocks.mm(_FOLDS[product].like(a)).view(*batch, m, n, 4)


def _by_columns(matrix: Tensor) -> Tensor:
    *batch, rows, columns, _ = matrix.shape
    return matrix.transpose(-3, -2).reshape(*batch, columns, 4 * rows)


def _spread(matrix: Tensor, table: Constant) -> Tensor:
    if is_transposed(matrix):
        return spread(matrix.transpose(-3, -2), table).mT
    return spread(matrix, table)


ALGORITHMS: dict[str, Callable[[Tensor, Tensor, Product], Tensor]] = {
    "eight": eight,
    "expand_a": expand_a,
    "expand_b": expand_b,
    "expand_out": expand_out,
}
