"""What may replace the straight Newton step, where a second solve is nearly free."""

from abc import ABC, abstractmethod

from torch import Tensor

from qtorch.optim._closure.objective import Trial
from qtorch.optim._solvers.base import Inverse


class Path(ABC):
    def direction(self, inverse: Inverse, damping: float) -> Tensor | None:
        """The minimum of a better damped quadratic model than the solver's, if there is one."""
        return None

    @abstractmethod
    def improved(self, trial: Trial, inverse: Inverse, predicted: float) -> tuple[Trial, float]:
        """A trial that is no worse, and the gain ratio to judge it by."""
