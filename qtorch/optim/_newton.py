"""The Newton optimizer: it joins a closure, a curvature, a solver and a step rule."""

import math
import warnings
from collections.abc import Hashable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core.checks import check_count, check_option, check_range
from qtorch.optim._base import ClosureOptimizer, Modules
from qtorch.optim._closure.objective import Objective
from qtorch.optim._curvature.blocks import block_misfits
from qtorch.optim._curvature.gauss_newton import GaussNewton
from qtorch.optim._curvature.hessian import Hessian
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import NewtonSettings
from qtorch.optim._solvers.augmented import AugmentedSolver, SchurSolver
from qtorch.optim._solvers.base import Solver
from qtorch.optim._solvers.block import BlockSolver
from qtorch.optim._solvers.dense import DenseSolver
from qtorch.optim._solvers.equilibration import probed_scaling
from qtorch.optim._solvers.matrix_free import MatrixFreeSolver, system_product
from qtorch.optim._solvers.residual import ResidualSolver
from qtorch.optim._state import NewtonState
from qtorch.optim._steps.fixed import fixed_damping_step
from qtorch.optim._steps.full_batch import full_batch_step
from qtorch.optim._steps.mini_batch import batches_change, mini_batch_step

_EXACT_SOLVERS = {"dense": DenseSolver, "augmented": AugmentedSolver, "schur": SchurSolver}
# A rate below this was probably meant for a first-order optimizer.
_FIRST_ORDER_LR = 0.1


class NewtonStep(NamedTuple):
    """What one step of :class:`QuaternionNewton` did."""

    #: The objective, with any weight decay, and its real gradient's norm, before the step.
    loss: float
    gradient_norm: float
    #: λ. Adaptive damping multiplies it by a diagonal scaling, so it has no units.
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


class QuaternionNewton(ClosureOptimizer[NewtonState]):
    """Newton's method and Gauss-Newton, for quaternion and real parameters.

    One ``step(closure)`` is one iteration. It moves the parameters by the δ that solves::

        (H + λD) δ = −∇f

    Here ∇f and H are the gradient and the Hessian of the loss f over all real components, λ is the
    damping, and D is a positive diagonal scaling. For λ = 0, this is the Newton step that Xu and
    Mandic (2014) derive in the generalized Hamilton-real (GHR) calculus, which differentiates real
    losses with respect to quaternions. Their approximate step keeps only one N × N block of the
    quaternion Hessian, for a vector q of N quaternions::

        Δq = −H_qq*⁻¹ ∇_q* f

    The closure is that of :class:`torch.optim.LBFGS`, so the optimizer works unchanged under
    Lightning and ``DistributedDataParallel``. Although it runs several times, dropout and the
    buffers and metrics of the modules that it calls advance once a step. A step that raises an
    exception changes nothing, and Ctrl-C leaves it taken whole or not at all.
    On a GPU, TF32 is off for the length of a step.

    Args:
        params: quaternion or real parameters, or groups of them. Which is which matters only to
            ``unit`` and to approximate mode: see :func:`param_groups`.
            Of the options below, groups may differ in ``lr``, ``weight_decay`` and ``unit`` only.
        lr: the fraction of the Newton step to take. Leave it at 1.
        mode: ``"exact"`` uses the whole Hessian, and ``"approximate"`` one quaternion block of it.
        block: the block of approximate mode. ``"qq*"`` is Xu and Mandic's. ``"q*q"`` is exact for
            least squares in W ⊗ x, where the unknown W multiplies from the left. ``"auto"`` takes
            whichever fits the Hessian better.
        solver: ``"dense"`` builds and factorises the matrix. ``"cg"``, conjugate gradients, needs
            only products with it. ``"auto"`` chooses between them by size. In exact mode,
            ``"augmented"`` and ``"schur"`` solve Xu and Mandic's two quaternion forms of the
            system, and take the same steps as ``"dense"``.
        damping: ``"adaptive"`` chooses λ and D, and never takes a step that raises the loss. A
            number is a fixed λ, with D = I and no check of the loss. So 0 gives the textbook
            step, of least norm if H is singular.
        weight_decay: adds ½ ``weight_decay`` times the parameters' squared norm to the loss.
        max_cg_iterations: the most iterations of one ``"cg"`` solve.
        stochastic: for adaptive damping, whether the loss changes from step to step, as with
            mini-batches or dropout. True averages the gradient and D over steps from the first
            one on, and False always takes a full step on the present loss. ``"auto"`` averages
            for as long as steps start from a different loss than the previous step ended with.
        curvature: ``"hessian"`` takes the true Hessian for H. ``"gauss_newton"`` drops the model's
            second derivatives, and is much quicker to fit a network. Its loss must be a weighted
            sum of squared errors, cross-entropies and :func:`sum_of_squares`. With fewer residuals
            than unknowns, ``"dense"`` then solves a system with one row for each residual.
        unit: keep each quaternion at modulus 1, by steps q ← q exp(v) with v a pure quaternion,
            which has three unknowns. A group may set it too. Quaternions of another modulus are
            normalised, and a zero is refused.
        modules: modules with state that the closure uses without calling them, as by
            ``metric.update(...)``. Their state then advances once a step, like a called module's.

    Attributes:
        last_step: None before the first step, and then a named tuple about the latest one.
            ``loss`` and ``gradient_norm`` are from before the step, and include weight decay.
            ``damping`` is λ. ``solver_iterations`` counts factorisations or conjugate-gradient
            iterations, and ``trials`` the closure's calls after the first. ``accepted`` says
            whether the parameters moved: on an unchanging loss, False means convergence.
            ``solver`` and ``block`` name the ones that were used.

    Example:
        One undamped step reaches the minimum of a quadratic, and returns the loss before it:

        >>> q, target = torch.zeros(4, requires_grad=True), torch.tensor([1.0, 2.0, 3.0, 4.0])
        >>> optimizer = qtorch.optim.QuaternionNewton([q], damping=0.0)
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (q - target).square().sum()
        ...     loss.backward()
        ...     return loss
        >>> optimizer.step(closure), q.detach()
        (tensor(30.), tensor([1., 2., 3., 4.]))
        >>> optimizer.last_step.accepted, optimizer.last_step.solver
        (True, 'dense')
    """

    _state_type = NewtonState
    _settings = NewtonSettings()
    _second_order = True
    _shared_options = (
        "mode",
        "block",
        "solver",
        "damping",
        "max_cg_iterations",
        "stochastic",
        "curvature",
    )
    _later_options: ClassVar = {"unit": False, "stochastic": "auto", "curvature": "hessian"}

    last_step: NewtonStep | None = None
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
        stochastic: bool | str = "auto",
        curvature: str = "hessian",
        unit: bool = False,
        modules: Modules = None,
    ) -> None:
        options = {"mode": mode, "block": block, "solver": solver, "damping": damping}
        limits = {"weight_decay": weight_decay, "max_cg_iterations": max_cg_iterations}
        problem = {"stochastic": stochastic, "curvature": curvature, "unit": unit}
        super().__init__(params, {"lr": lr, **options, **limits, **problem}, modules)
        if small := [g["lr"] for g in self.param_groups if 0 < g["lr"] < _FIRST_ORDER_LR]:
            warnings.warn(
                f"lr={small[0]} looks like a first-order optimizer's, such as Adam's. Here lr is "
                "the fraction of the Newton step to take: leave it at 1",
                stacklevel=2,
            )

    @cached_property
    def _checked_functions(self) -> set[Hashable]:
        return set()

    def _check_options(self, options: dict[str, Any]) -> None:
        check_option("mode", options["mode"], ("exact", "approximate"))
        check_option("curvature", options["curvature"], ("hessian", "gauss_newton"))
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
        stochastic = options["stochastic"]
        if not isinstance(stochastic, bool | str) or stochastic not in ("auto", True, False):
            raise ValueError(f"stochastic must be 'auto', True or False, got {stochastic!r}")

    def _search(self, objective: Objective, state: NewtonState) -> Tensor | None:
        damping, settings = self.param_groups[0]["damping"], self._settings
        adaptive = damping == "adaptive"
        curvature = self._curvature(objective, state)
        on_batches = adaptive and self._on_batches(objective, state)
        name = self._solver_name(curvature, on_batches)
        solver = self._solver(name, curvature, state, objective.gradient_norm)

        if adaptive:
            take_step = mini_batch_step if on_batches else full_batch_step
            trial, damping, _ = take_step(objective, solver, state, settings)
            state.value = objective.value if trial is None else trial.value
            step = None if trial is None else trial.step
            is_guess = not state.steps and self.param_groups[0]["stochastic"] == "auto"
            state.first_step = step if is_guess else None
        else:
            step = fixed_damping_step(objective, solver, float(damping))
        if step is None:
            objective.check_stop(on_batches=on_batches)
        state.steps += 1
        if isinstance(curvature, GaussNewton):
            state.failed_widths = curvature.local.failed_widths
        self.last_step = NewtonStep(
            loss=objective.value,
            gradient_norm=objective.gradient_norm,
            damping=float(damping),
            solver_iterations=solver.iterations,
            trials=objective.trials,
            accepted=step is not None,
            solver=name,
            block=solver.block,
        )
        return step

    def _needs_terms(self) -> bool:
        return bool(self.param_groups[0]["curvature"] == "gauss_newton")

    def _curvature(self, objective: Objective, state: NewtonState) -> Curvature:
        if self._needs_terms():
            return GaussNewton(objective, state.failed_widths)
        hessian = Hessian(objective)
        hessian.check_twice_differentiable(self._checked_functions)
        return hessian

    def _on_batches(self, objective: Objective, state: NewtonState) -> bool:
        stochastic = self.param_groups[0]["stochastic"]
        if stochastic == "auto":
            return batches_change(objective, state, self._settings.mini_batch)
        return stochastic

    def _solver_name(self, curvature: Curvature, on_batches: bool) -> str:
        name, settings = self.param_groups[0]["solver"], self._settings.solver
        if name != "auto":
            return name
        limit = settings.mini_batch_dense_limit if on_batches else settings.dense_limit
        size = curvature.vector.size
        if (
            isinstance(curvature, GaussNewton)
            and curvature.residual_count * size <= settings.jacobian_limit
        ):
            size = curvature.residual_count if self._has_smaller_system(curvature) else size
            quick = curvature.local.expected_passes <= settings.quick_jacobian
            if not on_batches and curvature.ranks.least(quick, curvature.like.device):
                limit = settings.quick_dense_limit
        return "dense" if size <= limit else "cg"

    def _has_smaller_system(self, curvature: GaussNewton) -> bool:
        options, decay = self.param_groups[0], curvature.decay
        # ResidualSolver divides by the diagonal that damping and weight decay add, so that diagonal
        # must vanish everywhere or nowhere.
        suits = options["damping"] != 0 or bool(decay.all() or not decay.any())
        fewer = 0 < curvature.residual_count < curvature.vector.size
        return fewer and suits and options["mode"] == "exact"

    def _solver(
        self, name: str, curvature: Curvature, state: NewtonState, gradient_norm: float
    ) -> Solver:
        options, settings = self.param_groups[0], self._settings.solver
        block = self._block(curvature)
        if name != "cg" and block is not None:
            return BlockSolver(curvature, settings, block)
        if (
            name == "dense"
            and isinstance(curvature, GaussNewton)
            and self._has_smaller_system(curvature)
        ):
            return ResidualSolver(curvature)
        if name != "cg":
            return _EXACT_SOLVERS[name](curvature, settings)
        tolerance = curvature.eps**0.75
        if options["damping"] == "adaptive":  # solve loosely at first, and better near a minimum
            state.largest_gradient = max(state.largest_gradient, gradient_norm)
            remaining = gradient_norm / (state.largest_gradient or 1)
            tolerance = max(tolerance, min(settings.loosest_tolerance, remaining))
        state.scaling = probed_scaling(
            system_product(curvature, block), curvature.like, settings, state.scaling, state.steps
        )
        limit = options["max_cg_iterations"]
        return MatrixFreeSolver(curvature, block, state.scaling, tolerance, limit)

    def _block(self, curvature: Curvature) -> str | None:
        mode, block = self.param_groups[0]["mode"], self.param_groups[0]["block"]
        if mode == "exact":
            return None
        if block != "auto" and self._block_checked:
            return str(block)
        misfits = block_misfits(curvature)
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
