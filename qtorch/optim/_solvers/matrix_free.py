"""The solver that needs no matrix: preconditioned conjugate gradients on products with H."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from qtorch.optim._curvature.blocks import block_product
from qtorch.optim._curvature.operator import Curvature, checked_finite
from qtorch.optim._solvers.base import Inverse, Solver
from qtorch.optim._solvers.equilibration import reciprocal
from qtorch.optim._vector import dot


class MatrixFreeSolver(Solver):
    """Solves in memory that is linear in the number of parameters.

    Args:
        curvature: gives the products.
        block: the block to solve with, or None for the whole matrix.
        scaling: the diagonal that preconditions.
        tolerance: the relative residual at which to stop.
        limit: the most iterations of one solve.
    """

    def __init__(
        self, curvature: Curvature, block: str | None, scaling: Tensor, tolerance: float, limit: int
    ) -> None:
        super().__init__(curvature, block)
        self._operator = system_product(curvature, block)
        self._scaling, self._tolerance, self._limit = scaling, tolerance, limit

    def scaling(self) -> Tensor:
        return self._scaling

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse:
        def inverse(rhs: Tensor) -> Tensor:
            # With no negative curvature, the solution could not be longer than this. Stopping there
            # is Steihaug's method, and spares raising the damping until H + λD is definite.
            reach = dot(rhs, rhs / shift) if definite else math.inf
            solution, negative = self._iterate(rhs, shift, self._tolerance, reach)
            return solution if negative is None or solution.any() else negative

        return inverse

    def _iterate(
        self, rhs: Tensor, shift: Tensor, tolerance: float, reach: float = math.inf
    ) -> tuple[Tensor, Tensor | None]:
        """The solution x, cut short at xᵀ shift x = ``reach``.

        Also returns the direction of negative curvature that stopped the iteration, if one did.
        """
        preconditioner = reciprocal(self._scaling + shift)
        solution, residual = torch.zeros_like(rhs), rhs.clone()
        direction = preconditioner * residual
        device_size = torch.dot(residual, direction)
        size = first_size = float(device_size)
        used = 0.0
        for _ in range(self._limit):
            if size <= tolerance**2 * first_size:
                break
            self.iterations += 1
            image = shift * direction
            products = [torch.dot(direction, image), torch.dot(solution, image)]
            image += self._operator(direction)
            device_bend = torch.dot(direction, image)
            # The residual moves before the checks below, which do not need it, so that one wait
            # for the device brings every number of the iteration.
            residual.addcmul_(image, device_size / device_bend, value=-1)
            preconditioned = torch.mul(preconditioner, residual, out=image)
            device_size = torch.dot(residual, preconditioned)
            square, cross, bend, next_size = torch.stack(
                [*products, device_bend, device_size]
            ).tolist()

            if not math.isfinite(bend):
                checked_finite(self._operator(direction))
            length = size / bend if bend > 0 else math.inf
            if math.isfinite(reach) and square > 0:
                room = (math.sqrt(cross**2 + square * max(reach - used, 0)) - cross) / square
                if length >= room:
                    return solution.add_(direction, alpha=room), None
            if bend <= 0:
                return solution, direction
            used += length * (2 * cross + length * square)
            solution.add_(direction, alpha=length)
            direction.mul_(next_size / size).add_(preconditioned)
            size = next_size
        return solution, None

    def negative_direction(self) -> Tensor | None:
        """A direction of negative curvature, if the iteration meets one.

        On an indefinite system with a random right-hand side, it cannot converge without doing so.
        """
        scaling, generator = self._scaling, torch.Generator("cpu").manual_seed(0)
        noise = torch.randn(len(scaling), generator=generator, device="cpu").to(scaling)
        root = self.curvature.eps**0.5
        return self._iterate(noise * scaling.sqrt(), root * scaling, root)[1]


def system_product(curvature: Curvature, block: str | None) -> Callable[[Tensor], Tensor]:
    """Multiplies by the curvature, or by one block of it."""
    return curvature.product if block is None else partial(block_product, curvature, block)
