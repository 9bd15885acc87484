"""What a step rule may ask of a solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from qtorch.optim._curvature.operator import Curvature

#: Applies the inverse of a shifted curvature.
Inverse = Callable[[Tensor], Tensor]


class Solver(ABC):
    """Solves with a curvature H, or with one quaternion ``block`` of it, during one step."""

    #: Whether a second solve with one shift is nearly free, and as exact as the first.
    reusable = False

    def __init__(self, curvature: Curvature, block: str | None = None) -> None:
        self.curvature, self.block = curvature, block
        #: Factorisations, or conjugate-gradient iterations, so far.
        self.iterations = 0

    def product(self, v: Tensor) -> Tensor:
        """H v, for the whole of H."""
        return self.curvature.product(v)

    @abstractmethod
    def scaling(self) -> Tensor:
        """The diagonal D that equilibrates the matrix."""

    @abstractmethod
    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        """The inverse of the matrix plus diag(shift), or None if ``definite`` and it is not."""
