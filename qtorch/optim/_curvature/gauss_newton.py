"""The Gauss-Newton matrix JᵀJ, which is never indefinite and needs no second derivative."""

from functools import cached_property

from torch import Tensor

from qtorch.optim._closure.objective import Objective, Trial
from qtorch.optim._curvature.jacobian import MOST_ENTRIES, Jacobian
from qtorch.optim._curvature.operator import Curvature, checked_finite
from qtorch.optim._curvature.residuals import Residuals

_STRIP_PRODUCTS = 2**32


class GaussNewton(Curvature):
    """JᵀJ, for an objective whose closure recorded its terms. Jacobian takes ``failed_widths``."""

    semidefinite = True

    def __init__(self, objective: Objective, failed_widths: int) -> None:
        super().__init__(objective)
        self._residuals = Residuals(objective.loss, objective.terms, self.vector.parameters)
        self.local = Jacobian(self, self._residuals.parts, objective.coarsest_eps, failed_widths)
        #: The diagonal that weight decay adds to JᵀJ.
        self.decay = objective.total_decay()
        #: The rows of J, on all ranks together.
        self.residual_count = self.ranks.total(self.local.rows, self.like.device)
        self._is_stored = self.residual_count * self.vector.size <= MOST_ENTRIES * self.ranks.count

    def jacobian(self) -> Tensor:
        """J in float64, with every rank's rows, and scaled so that JᵀJ is their mean."""
        return self.ranks.stacked(self.local.matrix) / self.ranks.count**0.5

    @cached_property
    def matrix(self) -> Tensor | None:
        if not self._is_stored:
            return None
        matrix = checked_finite(self.ranks.mean(gram(self.local.matrix)))
        matrix.diagonal().add_(self.decay)
        return matrix

    def gradient_change(self, trial: Trial) -> Tensor | None:
        """What a step would add to the gradient if J stayed as it is, if that can be told."""
        change = self._residuals.change_to(trial.terms)
        if not self._is_stored or not self.ranks.least(change is not None, self.like.device):
            return None
        assert change is not None
        matrix = self.local.matrix  # moved first, as the model's device may lack its dtype
        return self._total(change.to(matrix.device).to(matrix.dtype) @ matrix, trial.step)

    def _prepare(self) -> None:
        super()._prepare()
        if not self.local.has_products:
            raise RuntimeError(
                "the backward of an op or an autograd Function in the loss cannot be "
                "differentiated, so Gauss-Newton cannot multiply by its Jacobian. Write that "
                "backward in differentiable torch ops, or use solver='dense' on a smaller problem"
            )

    def _local_product(self, v: Tensor, nonzero: range) -> Tensor:
        return self.local.transposed_product(self.local.product(v, nonzero))


def gram(jacobian: Tensor) -> Tensor:
    """JᵀJ. Its lower triangle, in strips, takes little over half the work."""
    size = jacobian.shape[1]
    # Ctrl-C waits for a strip, so on a CPU none takes more than a fraction of a second.
    widest = _STRIP_PRODUCTS // max(jacobian.numel(), 1) if jacobian.is_cpu else size
    if size <= (width := max(min(size // 6, widest), 64)):
        return jacobian.T @ jacobian
    matrix = jacobian.new_empty(size, size)
    for start in range(0, size, width):
        strip = jacobian[:, start:].T @ jacobian[:, start : start + width]
        matrix[start:, start : start + width], matrix[start : start + width, start:] = (
            strip,
            strip.T,
        )
    return matrix
