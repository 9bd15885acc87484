"""What an algorithm for the matrix product is given, and what it must supply."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from qtorch._core.table import Product
from qtorch._ops.algorithm import Algorithm, Needs

#: The gradients of both factors, and the bias's if it comes for free.
Shared = tuple[Tensor | None, ...]


class Sizes(NamedTuple):
    """The sizes of one product in a batch: ``(m, k)`` by ``(n, k)`` quaternions."""

    m: int
    n: int
    k: int
    a_transposed: bool
    b_transposed: bool
    #: Whether the planes' sums keep enough digits and range, and whether our kernels could run.
    precise: bool
    kernels: bool
    #: Whether the choice is for a compiled graph.
    compiled: bool

    @property
    def a(self) -> int:
        return self.m * self.k

    @property
    def b(self) -> int:
        return self.n * self.k

    @property
    def out(self) -> int:
        return self.m * self.n


@dataclass(frozen=True, kw_only=True)
class MatmulAlgorithm(Algorithm[Sizes]):
    #: Takes ``(a, b, bias, product, needs)``, in ops that autograd can differentiate. Returns the
    #: result, and any tensor worth keeping for the gradients that are needed. Operands are
    #: ``(..., m, k, 4)`` and ``(..., n, k, 4)``, and the product may be any of its eight forms.
    #: Only single matrices have a bias.
    forward: Callable[[Tensor, Tensor, Tensor | None, Product, Needs], tuple[Tensor, Tensor | None]]
    #: Takes ``(g, a, b, kept, product)``, for single matrices while no graph is being built. An
    #: operand is None if the other's gradient is not wanted. It may decline, by returning None.
    gradients: (
        Callable[[Tensor, Tensor | None, Tensor | None, Tensor | None, Product], Shared | None]
        | None
    ) = None
    #: Where ``gradients`` is not used, each gradient is a product of its own. These are the
    #: algorithms for a's and for b's, if this one is pinned.
    for_gradients: tuple[str, str]


def is_transposed(matrix: Tensor) -> bool:
    """Whether a quaternion matrix lies in memory column by column."""
    strides = matrix.stride()
    return strides[-3] < strides[-2]
