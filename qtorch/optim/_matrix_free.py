"""The solver that needs no matrix: preconditioned conjugate gradients on Hessian products."""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from qtorch.optim._curvature import block_product, finite, rebalanced, reciprocal
from qtorch.optim._dense import Inverse
from qtorch.optim._objective import Objective, dot, random_signs

# Rounds, and probes a round, that estimate the metric afresh; and probes that only track it.
_ROUNDS, _PROBES, _TRACKING_PROBES = 6, 4, 2
# An entry that was this much too small has swamped the probes, and spoilt the other entries.
_STALE = 1e3


class MatrixFreeSolver:
    """Solves with the Hessian, or with one ``block`` of it, in memory linear in its size.

    Args:
        objective: gives the products.
        block: the block to solve with, or None for the whole Hessian.
        metric: the diagonal that preconditions.
        tolerance: the relative residual at which to stop.
        limit: the most iterations of one solve.
    """

    reusable = False
    # Large models are mostly trained on mini-batches, which the first step cannot yet know.
    first_damping = 2.0

    def __init__(
        self, objective: Objective, block: str | None, metric: Tensor, tolerance: float, limit: int
    ) -> None:
        self.exact, self.product = block is None, objective.product
        self._operator = _operator(objective, block)
        self._objective, self._tolerance, self._limit = objective, tolerance, limit
        self._scale = metric
        self.iterations = 0

    def metric(self) -> Tensor:
        return self._scale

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
        """The solution, cut short where xᵀ shift x is ``reach``, and any negative direction met."""
        preconditioner = reciprocal(self._scale + shift)
        solution, residual = torch.zeros_like(rhs), rhs.clone()
        direction = preconditioner * residual
        size = first_size = dot(residual, direction)
        used = 0.0
        for _ in range(self._limit):
            if size <= tolerance**2 * first_size:
                break
            self.iterations += 1
            image = shift * direction
            square, cross = dot(direction, image), dot(solution, image)
            image += finite(self._operator(direction))
            curvature = dot(direction, image)
            length = size / curvature if curvature > 0 else math.inf
            if math.isfinite(reach) and square > 0:
                room = (math.sqrt(cross**2 + square * max(reach - used, 0)) - cross) / square
                if length >= room:
                    return solution.add_(direction, alpha=room), None
            if curvature <= 0:
                return solution, direction
            used += length * (2 * cross + length * square)
            solution.add_(direction, alpha=length)
            residual.sub_(image, alpha=length)
            preconditioned = torch.mul(preconditioner, residual, out=image)
            size, earlier = dot(residual, preconditioned), size
            direction.mul_(size / earlier).add_(preconditioned)
        return solution, None

    def negative_direction(self) -> Tensor | None:
        """A system with a generic right-hand side cannot converge without meeting one."""
        metric, generator = self._scale, torch.Generator("cpu").manual_seed(0)
        rhs = torch.randn(len(metric), generator=generator, device="cpu").to(metric) * metric.sqrt()
        root = self._objective.eps**0.5
        return self._iterate(rhs, root * metric, root)[1]


def estimate_metric(
    objective: Objective, block: str | None, earlier: Tensor | None, seed: int
) -> Tensor:
    """Equilibrate by random probes z, since E[(H z)²] holds the rows' squared lengths."""
    operator = _operator(objective, block)

    def rebalance(scale: Tensor, probes: int, seed: int) -> Tensor:
        root, lengths = reciprocal(scale).sqrt_(), torch.zeros_like(scale)
        for index in range(probes):
            image = finite(operator(random_signs(scale, 1, seed * _PROBES + index)[0].mul_(root)))
            lengths.hypot_(image)  # their squares could overflow
        return rebalanced(scale, lengths.div_(math.sqrt(probes)))

    if earlier is not None:
        earlier = earlier.to(objective.origin)
        fresh = rebalance(earlier, _TRACKING_PROBES, seed + _ROUNDS)
        if not ((earlier > 0) & (fresh > _STALE * earlier)).any():
            return torch.where(fresh > 0, fresh.lerp(earlier, 0.5), earlier)
    scale = torch.ones_like(objective.origin)
    for round_ in range(_ROUNDS):
        scale = rebalance(scale, _PROBES, round_)
    return scale


def _operator(objective: Objective, block: str | None) -> Callable[[Tensor], Tensor]:
    return objective.product if block is None else partial(block_product, objective, block)
