"""What the optimizers that evaluate their closure several times share."""

import copy
import math
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import torch
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from qtorch._core.checks import check_range
from qtorch._core.lightning_compat import unlogged
from qtorch._core.tf32 import could_be_rounded
from qtorch._core.tf32_switches import without_tf32
from qtorch._core.undo import Journal, in_scope, undo_later, unwind
from qtorch.optim._closure.kernels import force_eager, math_attention
from qtorch.optim._closure.modes import keep_modes
from qtorch.optim._closure.objective import Objective
from qtorch.optim._closure.quiet import quiet
from qtorch.optim._closure.runner import Closure
from qtorch.optim._closure.sharding import check_parameters_unsharded
from qtorch.optim._groups import is_unit
from qtorch.optim._loading import CheckedOptimizer
from qtorch.optim._state import SearchState
from qtorch.optim._vector import ParameterVector, shape_of_unknowns

# The state belongs to no one parameter.
_STATE_KEY = "search"
_IN_PLACE = (
    "The closure runs several times a step. If its loss uses a tensor that each call changes in "
    "place, use a clone() of it there, or make it a buffer of a module that the closure calls."
)

Modules = nn.Module | Iterable[nn.Module] | None
_State = TypeVar("_State", bound=SearchState)


class ClosureOptimizer(CheckedOptimizer, Generic[_State]):
    """An optimizer whose step is all or nothing: after an exception, nothing has changed."""

    _state_type: type[_State]
    _second_order: ClassVar[bool]
    #: The options that all groups must share, as one search serves them all.
    _shared_options: ClassVar[tuple[str, ...]]
    _named_modules: tuple[nn.Module, ...] = ()

    def __init__(self, params: ParamsT, defaults: dict[str, Any], modules: Modules) -> None:
        given: Any = () if modules is None else modules
        is_one = isinstance(given, nn.Module | Tensor) or not isinstance(given, Iterable)
        named = (given,) if is_one else tuple(given)
        for module in named:
            if not isinstance(module, nn.Module):
                raise TypeError(f"modules must hold nn.Modules, got {type(module).__name__}")
        super().__init__(params, defaults)
        self._named_modules = named

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_named_modules": self._named_modules}

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Reset the gradients, as :meth:`torch.optim.Optimizer.zero_grad` does."""
        if set_to_none:  # each trial does, and torch's profiler range costs as much as a small loss
            for group in self.param_groups:
                for p in group["params"]:
                    p.grad = None
        else:
            super().zero_grad(False)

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
                "backward(). Either the training loop calls step() without one, as Hugging Face's "
                "Trainer does: call step(closure), or use QuaternionAdam. Or a GradScaler does: "
                "instead of precision='16-mixed', use 'bf16-mixed' or '32-true'"
            )
        self._check_groups(self.param_groups)
        parameters = [p for group in self.param_groups for p in group["params"]]
        check_parameters_unsharded(parameters)
        iterate = partial(in_scope, partial(self._iterate, closure, parameters))
        # In TF32 a loss has three or four digits, too few to tell whether a step lowers it.
        if any(map(could_be_rounded, parameters)):
            return in_scope(partial(without_tf32, iterate))
        return iterate()

    def _iterate(self, closure: Callable[[], Any], parameters: list[Tensor]) -> Any:
        keep_modes(parameters)
        torch.set_grad_enabled(False)
        # Unless the step ends by clearing it, this takes the whole step back.
        rollback: Journal = []
        undo_later(partial(unwind, rollback))
        runner = Closure(closure, parameters, self._second_order, self._needs_terms())
        for group in self.param_groups:
            for p in group["params"] if group["unit"] else ():
                if p.requires_grad and is_unit(p, group):
                    rollback.append(partial(p.data.copy_, p.detach().clone()))
        self._normalize_units()  # weights may have been loaded or cast since
        rollback.append(runner.abandon)
        # For the whole step, since a checkpoint reruns its part for each derivative.
        quiet.hold()
        force_eager.hold()
        if self._second_order:
            math_attention.hold()
        try:
            loss = runner.run(self._named_modules)
            if loss is not None and (vector := ParameterVector(self.param_groups)).size:
                with unlogged(closure, runner.modules):
                    self._descend(runner, loss, vector, rollback)
        except RuntimeError as error:
            if "modified by an inplace operation" in str(error):
                error.add_note(_IN_PLACE)
            raise
        rollback.clear()
        # The graph was retained, and a caller who keeps the loss should not keep that too.
        returned = runner.returned
        return returned.detach() if isinstance(returned, Tensor) else returned

    def _descend(
        self, runner: Closure, loss: Tensor, vector: ParameterVector, rollback: Journal
    ) -> None:
        differentiable = self._second_order and runner.terms is None
        objective = Objective(
            runner, runner.differentiable(loss), vector, differentiable=differentiable
        )
        states: dict[Any, Any] = self.state
        stored = states.get(_STATE_KEY, {})
        rollback.append(partial(vector.write, objective.origin))
        rollback.append(partial(self._put_back, stored, vars(self).copy()))
        state = self._state_type.from_stored(stored, objective.origin, vector.layout)
        step = self._search(objective, state)
        if step is not None and runner.weights and not objective.trials:
            objective.probe(step)  # only another call shows whether they are constant
        runner.finish()
        if step is not None:
            vector.write(objective.destination(step), final=True)
        states[_STATE_KEY] = state.to_stored()

    def _put_back(self, stored: dict[str, Any], attributes: dict[str, Any]) -> None:
        states: dict[Any, Any] = self.state
        if stored:
            states[_STATE_KEY] = stored
        else:
            states.pop(_STATE_KEY, None)
        self.__dict__ = attributes

    def _search(self, objective: Objective, state: _State) -> Tensor | None:
        """The step to take, if any. ``state`` may be updated, but its tensors not in place."""
        raise NotImplementedError

    def _needs_terms(self) -> bool:
        """Whether the curvature comes from the loss's terms, and not from its gradient."""
        return False

    def _check_options(self, options: dict[str, Any]) -> None:
        pass

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            check_range("lr", group["lr"], 0, math.inf)
            check_range("weight_decay", group["weight_decay"], 0, math.inf)
            self._check_options(group)
        for name in self._shared_options:
            if len(values := {group[name] for group in groups}) > 1:
                raise ValueError(f"all parameter groups must have one {name}, got {values}")

    def _read_state(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
        if state.keys() - {_STATE_KEY}:
            raise ValueError("it has entries for single parameters, so it is another optimizer's")
        shapes = [shape_of_unknowns(p, group) for group in groups for p in group["params"]]
        for stored in state.values():
            self._state_type.check_stored(stored, shapes)
        return copy.deepcopy(state)
