"""A sample for each algorithm of the matrix product that has kernels of its own."""

from collections.abc import Iterator

from torch import Tensor

from qtorch._core.eight import PLANES
from qtorch._core.table import A_TIMES_B, B_TIMES_A, Product
from qtorch._ops.matmul.direct import direct_gradients, direct_product
from qtorch._ops.matmul.eight import eight_gradients, eight_product
from qtorch._ops.matmul.op import contract
from qtorch._ops.matmul.tiled import stacked_product, tiled_gradients, tiled_product
from qtorch._ops.samples import Call, constant, declare_sample, variable


def _layer(algorithm: str, m: int, n: int, k: int) -> Call:
    return variable(m, k, 4), variable(n, k, 4), B_TIMES_A, algorithm, variable(n, 4)


def _trial(a: Tensor, b: Tensor, bias: Tensor | None, product: Product) -> Iterator[Call]:
    k = 1100 + a.shape[1] % 2
    shift = constant(5, 4, like=bias, then=lambda bias: 64 * bias)  # as large as the sums
    for rows in (1, 6):
        yield constant(rows, k, 4, like=a), constant(5, k, 4, like=b), product, "direct", shift


def _stacked(a: Tensor, b: Tensor) -> Tensor:
    out = stacked_product(a, b, PLANES[A_TIMES_B])
    return contract(a, b, A_TIMES_B, "auto") if out is None else out


_FEW_ROWS = [_layer("direct", rows, 5, 6) for rows in (3, 1)]
declare_sample("few rows", contract, [direct_product, direct_gradients], _FEW_ROWS, _trial)
declare_sample(
    "tiled product", contract, [tiled_product, tiled_gradients], [_layer("tiled", 9, 5, 7)]
)
# With a weight this small, no processor takes the tiled kernel for "eight".
_EIGHT = _layer("eight", 110, 3, 5)
declare_sample("product of planes", contract, [eight_product, eight_gradients], [_EIGHT])
_STACKS = constant(3, 17, 10, 4), constant(3, 9, 10, 4)
declare_sample("stacked product", _stacked, [stacked_product], [_STACKS])
