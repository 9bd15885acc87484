"""The Newton optimizer: it joins a closure, a curvature, a solver and a damping rule."""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core.checks import check_count, check_option, check_range
from qtorch.optim._base import ClosureOptimizer
from qtorch.optim._batches import batch_step, batches_change
from qtorch.optim._curvature import block_misfits, check_twice_differentiable
from qtorch.optim._damping import Outcome, Solver, damped_search
from qtorch.optim._dense import AugmentedSolver, BlockSolver, DenseSolver, SchurSolver
from qtorch.optim._matrix_free import MatrixFreeSolver, estimate_metric
from qtorch.optim._metric import pinned_metric
from qtorch.optim._objective import Objective
from qtorch.optim._saddle import unless_at_saddle

_EXACT_SOLVERS = {"dense": DenseSolver, "augmented": AugmentedSolver, "schur": SchurSolver}
# The most real parameters for which solver="auto" builds a matrix. A mini-batch's Hessian is
# damped so much that a few products serve as well.
_DENSE_LIMIT, _DENSE_LIMIT_ON_BATCHES = 1200, 64
# Long steps, along valleys or off plateaus, reach distant basins: first let the near one show.
_CAUTIOUS_STEPS = 20
_FIRST_ORDER_LR = 0.1


class NewtonStep(NamedTuple):
    """What one step of :class:`QuaternionNewton` did."""

    #: The objective, with any weight decay, and its real gradient's norm, before the step.
    loss: float
    gradient_norm: float
    #: λ. Adaptive damping multiplies it by a diagonal metric, so it has no units.
    damping: float
    #: Conjugate-gradient iterations, or factorisations.
    solver_iterations: int
    #: Calls of the closure after the first.
    trials: int
    #: Whether the parameters moved. On an unchanging loss, False means convergence.
    accepted: bool
    solver: str
    #: The block of an approximate step.
    block: str | None


class QuaternionNewton(ClosureOptimizer):
    """Newton's method on the GHR Hessian, for quaternion and real parameters.

    It takes the closure of :class:`torch.optim.LBFGS`, so it works under Lightning and DDP as it
    is. One ``step(closure)`` is one iteration. Buffers, metrics and dropout advance once a step,
    although the closure runs several times.

    Args:
        params: parameters, or groups of them. A trailing 4 is taken for a quaternion unless the
            group says ``quaternion=False``: see :func:`param_groups`.
        lr: the fraction of the Newton step to take. Leave it at 1.
        mode: ``"exact"`` uses the whole Hessian, and ``"approximate"`` one quaternion block of it.
        block: for approximate mode: the paper's ``"qq*"``; ``"q*q"``, which is exact for least
            squares in W ⊗ x; or ``"auto"``, for whichever fits the Hessian better.
        solver: ``"dense"`` factorises the matrix and ``"cg"`` needs none. ``"auto"`` chooses by
            size. In exact mode, ``"augmented"`` and ``"schur"`` are the paper's two forms, with
            the iterates of ``"dense"``.
        damping: ``"adaptive"`` never takes a step that raises the loss. A number λ takes the step
            of H + λI unchecked, so 0 gives the textbook step, of least norm if H is singular.
        weight_decay: adds ½ ``weight_decay`` ‖p‖² to the loss.
        max_cg_iterations: the most iterations of one ``"cg"`` solve.

    Attributes:
        last_step: the latest step's loss, gradient norm, damping, solver iterations and acceptance.

    >>> q, target = torch.zeros(4, requires_grad=True), torch.tensor([1.0, 2.0, 3.0, 4.0])
    >>> optimizer = qtorch.optim.QuaternionNewton([q], damping=0.0)
    >>> def closure():
    ...     optimizer.zero_grad()
    ...     loss = (q - target).square().sum()
    ...     loss.backward()
    ...     return loss
    >>> optimizer.step(closure), q.detach()
    (tensor(30.), tensor([1., 2., 3., 4.]))
    """

    _second_order = True
    _shared_options = ("mode", "block", "solver", "damping", "max_cg_iterations")

    last_step: NewtonStep | None = None
    _graph_checked = False
    _block_checked = False

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1.0,
        *,
        mode: str = "exact",
        block: str = "qq*",
        solver: str = "auto",
        damping: float | str = "adaptive",
        weight_decay: float = 0.0,
        max_cg_iterations: int = 250,
    ) -> None:
        options = {"mode": mode, "block": block, "solver": solver, "damping": damping}
        limits = {"weight_decay": weight_decay, "max_cg_iterations": max_cg_iterations}
        super().__init__(params, {"lr": lr, **options, **limits})
        if small := [g["lr"] for g in self.param_groups if 0 < g["lr"] < _FIRST_ORDER_LR]:
            warnings.warn(
                f"lr={small[0]} looks like a first-order optimizer's, such as Adam's. Here lr is "
                "the fraction of the Newton step to take: leave it at 1",
                stacklevel=2,
            )

    def _check_options(self, options: dict[str, Any]) -> None:
        check_option("mode", options["mode"], ("exact", "approximate"))
        check_option("block", options["block"], ("qq*", "q*q", "auto"))
        if options["mode"] == "exact":
            check_option("solver", options["solver"], ("auto", "cg", *_EXACT_SOLVERS))
        else:
            check_option("solver, in approximate mode,", options["solver"], ("auto", "cg", "dense"))
        if not isinstance(options["damping"], str):
            check_range("damping", options["damping"], 0, math.inf)
        elif options["damping"] != "adaptive":
            raise ValueError(f"damping must be 'adaptive' or a number, got {options['damping']!r}")
        check_count("max_cg_iterations", options["max_cg_iterations"], 1)

    def _search(self, objective: Objective, state: dict[str, Any]) -> Tensor | None:
        if not self._graph_checked:
            check_twice_differentiable(objective)
            self._graph_checked = True
        options = self.param_groups[0]
        state.setdefault("steps", 0)
        adaptive = options["damping"] == "adaptive"
        on_batches = adaptive and batches_change(objective, state)
        name, block = options["solver"], self._block(objective)
        if name == "auto":
            limit = _DENSE_LIMIT_ON_BATCHES if on_batches else _DENSE_LIMIT
            name = "dense" if objective.vector.size <= limit else "cg"
        solver = self._solver(name, block, objective, state, adaptive)

        if adaptive:
            take_step = batch_step if on_batches else _full_batch_step
            trial, damping, _ = take_step(objective, solver, state)
            state["value"] = objective.value if trial is None else trial.value
            step = None if trial is None else trial.step
        else:
            damping = float(options["damping"])
            step = _textbook_step(objective, solver, damping)
        state["steps"] += 1
        work = (solver.iterations, objective.trials)
        self.last_step = NewtonStep(
            objective.value, objective.gradient_norm, damping, *work, step is not None, name, block
        )
        return step

    def _solver(
        self,
        name: str,
        block: str | None,
        objective: Objective,
        state: dict[str, Any],
        adaptive: bool,
    ) -> Solver:
        if name != "cg" and block is not None:
            return BlockSolver(objective, block)
        if name != "cg":
            return _EXACT_SOLVERS[name](objective)
        tolerance = objective.eps**0.75
        if adaptive:  # solve loosely while far away, and ever better as the gradient falls
            largest = max(state.get("largest_gradient", 0), objective.gradient_norm)
            state["largest_gradient"] = largest
            tolerance = max(tolerance, min(0.1, objective.gradient_norm / (largest or 1)))
        limit = self.param_groups[0]["max_cg_iterations"]
        state["metric"] = estimate_metric(objective, block, state.get("metric"), state["steps"])
        return MatrixFreeSolver(objective, block, state["metric"], tolerance, limit)

    def _block(self, objective: Objective) -> str | None:
        mode, block = self.param_groups[0]["mode"], self.param_groups[0]["block"]
        if mode == "exact":
            return None
        if block != "auto" and self._block_checked:
            return str(block)
        misfits = block_misfits(objective)
        best = min(misfits, key=misfits.__getitem__)
        if block == "auto":
            return best
        self._block_checked = True
        if misfits[block] > max(3 * misfits[best], 0.05):
            warnings.warn(
                f"block={block!r} misses {misfits[block]:.0%} of this Hessian, and {best!r} only "
                f"{misfits[best]:.0%}. Use block={best!r}, or 'auto', to converge in fewer steps",
                stacklevel=2,
            )
        return str(block)


def _full_batch_step(objective: Objective, solver: Solver, state: dict[str, Any]) -> Outcome:
    metric = pinned_metric(objective, solver.metric())
    damping = state.get("damping", solver.first_damping)
    bold = state["steps"] >= _CAUTIOUS_STEPS
    outcome = damped_search(objective, solver, metric, damping, refine=True, extend=bold)
    outcome = unless_at_saddle(objective, solver, metric, outcome, bold=bold)
    state["damping"] = outcome.next_damping
    state.pop("first_step", None)
    if state["steps"] == 0 and outcome.trial is not None:  # the next batch may want it undone
        state["first_step"] = outcome.trial.step
    return outcome


def _textbook_step(objective: Objective, solver: Solver, damping: float) -> Tensor | None:
    inverse = solver.invert(torch.full_like(solver.metric(), damping), definite=False)
    newton = None if inverse is None else inverse(-objective.gradient)
    if newton is None or not objective.destination(newton).isfinite().all():
        raise FloatingPointError("the Newton step is NaN or infinite: use damping='adaptive'")
    step = objective.vector.setting("lr") * newton
    return step if objective.moves(step) else None
