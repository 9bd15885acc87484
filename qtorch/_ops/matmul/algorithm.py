"""What an algorithm for the matrix product is given, and what it must supply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from qtorch._core.table import Product
from qtorch._ops.algorithm import Algorithm, Gradients, Needs


class Sizes(NamedTuple):
    """Those of one product in a batch, counted in quaternions."""

    a: int
    b: int
    out: int
    #: The length of each sum.
    depth: int
    a_transposed: bool
    b_transposed: bool
    #: Whether real products keep at least float32's digits.
    precise: bool
    #: Whether the choice is for a compiled graph.
    compiled: bool


@dataclass(frozen=True, kw_only=True)
class MatmulAlgorithm(Algorithm[Sizes]):
    #: Of ``(a, b, product, needs)``, in ops that autograd can differentiate. It returns the result,
    #: and any tensor worth keeping for the gradients that are needed. Operands are
    #: ``(..., m, k, 4)`` and ``(..., n, k, 4)``, and the product may be any of its eight forms.
    forward: Callable[[Tensor, Tensor, Product, Needs], tuple[Tensor, Tensor | None]]
    #: Of ``(g, a, b, kept, product)``, for single matrices while no graph is being built. An
    #: operand is None if the other's gradient is not wanted. It may decline, by returning None.
    gradients: (
        Callable[[Tensor, Tensor | None, Tensor | None, Tensor | None, Product], Gradients | None]
        | None
    ) = None
    #: Otherwise each gradient is a product itself. If this algorithm is pinned, they take these.
    for_gradients: tuple[str, str]


def is_transposed(matrix: Tensor) -> bool:
    """Whether a quaternion matrix lies in memory column by column."""
    strides = matrix.stride()
    return strides[-3] < strides[-2]
