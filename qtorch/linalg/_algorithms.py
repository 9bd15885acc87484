"""Four ways to compute out[m, n] = Σₖ product(a[m, k], b[n, k]), all in plain torch ops.

The sixteen-product ones make a single real matrix product. They differ in which of the three
matrices takes the fourfold size of a real form; the other two are used as they lie in memory.
"""

from collections.abc import Callable

from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.eight import PLANES
from qtorch._core.table import PRODUCTS, Product
from qtorch._kernels import catalog
from qtorch.linalg._expansion import real_form
from qtorch.linalg._planes import gather, spread

_FOLDS = {p: Constant(p.table().reshape(16, 4)) for p in PRODUCTS}


def is_transposed(matrix: Tensor) -> bool:
    """Whether a quaternion matrix lies in memory column by column."""
    strides = matrix.stride()
    return strides[-3] < strides[-2]


def eight(a: Tensor, b: Tensor, product: Product) -> Tensor:
    planes = PLANES[product]
    out = catalog.eight_product(a, b, planes)
    if out is not None:
        return out
    return gather(_spread(a, planes.a) @ _spread(b, planes.b).mT, planes.result)


def expand_a(a: Tensor, b: Tensor, product: Product) -> Tensor:
    # The long side goes first: BLAS streams it once, where a short first factor makes it repack.
    return expand_b(b, a, product.swapped()).transpose(-3, -2).contiguous()


def expand_b(a: Tensor, b: Tensor, product: Product) -> Tensor:
    *leading, k, _ = a.shape
    out = a.reshape(*leading, 4 * k) @ real_form(b, product).mT
    return out.view(*out.shape[:-1], b.shape[-3], 4)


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
