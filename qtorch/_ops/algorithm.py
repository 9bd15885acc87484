"""One way to compute an op, and the choice among several."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from torch import Tensor

from qtorch._kernels.gate import AnyKernel
from qtorch._ops.costs import Costs

_Sizes = TypeVar("_Sizes")
_Algorithm = TypeVar("_Algorithm", bound="Algorithm[Any]")

#: For each of two operands: whether its gradient is wanted, and that gradient.
Needs = tuple[bool, bool]
Gradients = tuple[Tensor | None, Tensor | None]
#: From the input, the weight and the bias to the output.
Layer = Callable[[Tensor, Tensor, Tensor | None], Tensor]

#: Stands for a dynamic number of rows or places, when a compiler has no example of it.
UNKNOWN_SIZE = 2**32


def _always(*_: object) -> bool:
    return True


@dataclass(frozen=True, kw_only=True)
class Algorithm(Generic[_Sizes]):
    """What ``"auto"`` needs to know. Each op's subclass adds ``forward`` and ``gradients``."""

    name: str
    #: The time beyond that of sixteen real products, in the units of :class:`Costs`.
    cost: Callable[[_Sizes, Costs], float]
    #: Whether ``"auto"`` may choose it. A pinned algorithm is not asked.
    applies: Callable[[_Sizes, Costs], bool] = _always
    #: A kernel that it depends on. Where that can run, a compiled graph calls the op's operator.
    kernel: AnyKernel | None = None
    #: Whether it takes a float32 weight and bias beside a narrower input, as autocast leaves them.
    reads_wide_weights: bool = False


def cheapest(algorithms: Iterable[_Algorithm], sizes: Any, costs: Costs) -> _Algorithm:
    """The first of least cost, among those that apply."""
    best, least = None, math.inf
    for algorithm in algorithms:
        if algorithm.applies(sizes, costs) and (cost := algorithm.cost(sizes, costs)) < least:
            best, least = algorithm, cost
    assert best is not None
    return best
