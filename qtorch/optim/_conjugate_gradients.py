"""Nonlinear conjugate gradients."""

from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch.optim._base import ClosureOptimizer
from qtorch.optim._line_search import strong_wolfe
from qtorch.optim._objective import Objective, dot


class QuaternionCG(ClosureOptimizer):
    """Polak–Ribière conjugate gradients along −∇_q* f, with a strong Wolfe line search.

    It needs first derivatives only and keeps two vectors, for a loss that stays the same from step
    to step. It takes the closure of :class:`QuaternionNewton`, with the same guarantees, and never
    raises the loss. One ``step(closure)`` is one line search.

    Args:
        params: quaternion or real parameters, or groups of them.
        lr: scales a group's share of the search direction. The line search sets the length, so
            only the ratios between groups matter.
        weight_decay: adds ½ ``weight_decay`` ‖p‖² to the loss.
    """

    _second_order = False
    _shared_options = ()

    def __init__(self, params: ParamsT, lr: float = 1.0, *, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def _search(self, objective: Objective, state: dict[str, Any]) -> Tensor | None:
        gradient = objective.gradient
        steepest = -objective.vector.setting("lr") * gradient
        size = -dot(gradient, steepest)
        directions = [steepest]
        if "direction" in state:
            beta = (size + dot(state["gradient"], steepest)) / state["size"]
            if beta > 0:
                directions.insert(0, steepest + beta * state["direction"])
        state.pop("direction", None)
        for direction in directions:  # a failed search restarts from steepest descent
            slope = dot(gradient, direction)
            if not slope < 0:
                continue
            # Expect the same first-order decrease as last time.
            first = min(1.0, 1 / float(direction.abs().sum()))
            length = state["decrease"] / slope if "decrease" in state else first
            if (trial := strong_wolfe(objective, direction, length)) is not None:
                state.update(direction=direction, gradient=gradient, size=size)
                state["decrease"] = dot(gradient, trial.step)
                return trial.step
        state.pop("decrease", None)
        return None
