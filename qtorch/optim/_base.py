"""What the optimizers that evaluate their closure several times share."""

import math
from collections.abc import Callable
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch.optim._closure.objective import Objective
from qtorch.optim._closure.rounding import warn_if_rounded
from qtorch.optim._closure.runner import Closure
from qtorch.optim._closure.sharding import check_parameters_unsharded
from qtorch.optim._state import SearchState
from qtorch.optim._vector import ParameterVector

# The state belongs to no one parameter. Under a key that is not a parameter, load_state_dict
# also leaves its dtypes alone.
_STATE_KEY = "search"

_State = TypeVar("_State", bound=SearchState)


class ClosureOptimizer(torch.optim.Optimizer, Generic[_State]):
    """An optimizer whose step is all or nothing: after an exception, nothing has changed."""

    _state_type: type[_State]
    _second_order: ClassVar[bool]
    #: The options that all groups must share, as one search serves them all.
    _shared_options: ClassVar[tuple[str, ...]]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        options = self.defaults | param_group
        check_range("lr", options["lr"], 0, math.inf)
        check_range("weight_decay", options["weight_decay"], 0, math.inf)
        self._check_options(options)
        self._check_shared([*self.param_groups, options])
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one iteration, and return what the closure's first call returned.

        Args:
            closure: zeroes the gradients, computes the loss, calls ``backward()`` and returns the
                loss, as for :class:`torch.optim.LBFGS`. If it returns None without calling
                ``backward()``, the batch is skipped.
        """
        if closure is None:
            raise RuntimeError(
                f"{type(self).__name__}.step needs a closure that computes the loss and calls "
                "backward(). A GradScaler passes none: instead of precision='16-mixed', use "
                "'bf16-mixed' or '32-true'"
            )
        self._check_options(self.param_groups[0])
        self._check_shared(self.param_groups)
        parameters = [p for group in self.param_groups for p in group["params"]]
        check_parameters_unsharded(parameters)
        runner, objective = Closure(closure, parameters, self._second_order), None
        try:
            loss = runner.run()
            if loss is not None and (vector := ParameterVector(self.param_groups)).size:
                objective = Objective(runner, loss, vector, second_order=self._second_order)
                stored = self.state.get(_STATE_KEY, {})  # type: ignore[call-overload]
                state = self._state_type.from_stored(stored, objective.origin)
                step = self._search(objective, state)
                if step is None:
                    warn_if_rounded(loss, vector.parameters)
                runner.finish()
                if step is not None:
                    vector.write(objective.destination(step), final=True)
                self.state[_STATE_KEY] = state.to_stored()  # type: ignore[index]
        except BaseException:
            if objective is not None:
                objective.vector.write(objective.origin)
            runner.abandon()
            raise
        # The graph was retained, and a caller who keeps the loss should not keep that too.
        returned = runner.returned
        return returned.detach() if isinstance(returned, Tensor) else returned

    def _search(self, objective: Objective, state: _State) -> Tensor | None:
        """The step to take, if any. ``state`` may be updated, but its tensors not in place."""
        raise NotImplementedError

    def _check_options(self, options: dict[str, Any]) -> None:
        pass

    def _check_shared(self, groups: list[dict[str, Any]]) -> None:
        for name in self._shared_options:
            if len(values := {group[name] for group in groups}) > 1:
                raise ValueError(f"all parameter groups must have one {name}, got {values}")
