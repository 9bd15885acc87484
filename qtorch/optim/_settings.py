"""The tuning of Newton's method and of the line search.

A Newton step solves (H + λD) δ = −∇f, for the curvature H, the damping λ and a diagonal scaling D.
Under Gauss-Newton, H is JᵀJ for the residuals' Jacobian J. cg is the conjugate-gradient solver.

Where a special rule can be switched off, a field's comment gives the value that does so.
``python -m tests.optim.ablation`` tries each in turn, and reports what the rule earns.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class SolverSettings:
    """Which solver ``solver="auto"`` takes, how it finds the scaling D, and how well cg solves."""

    #: The most real parameters for which a matrix is built.
    dense_limit: int = 1200
    #: The same on mini-batches, where the damping is so high that a few products serve as well.
    mini_batch_dense_limit: int = 64
    #: Under Gauss-Newton, the residuals count instead if they are fewer, and if their Jacobian has
    #: at most this many entries.
    jacobian_limit: int = 2**24
    #: If that also takes at most this many passes through the graph, a larger matrix pays.
    quick_jacobian: int = 300
    quick_dense_limit: int = 3000
    #: Rounds that equilibrate a matrix. With 0, D is the matrix's own diagonal.
    dense_rounds: int = 8
    #: Rounds that estimate D without a matrix, and the random probes of each.
    probe_rounds: int = 6
    probes: int = 4
    #: Probes that only update the last step's D. With 0, each step estimates it afresh.
    tracking_probes: int = 2
    #: cg's relative residual follows the gradient's fall, from this value down. With 0, every
    #: system is solved to rounding error.
    loosest_tolerance: float = 0.1


@dataclass(frozen=True)
class DampingSettings:
    """How λ follows the gain ratio: the actual decrease over the predicted one."""

    #: The first λ of a solver that holds a matrix.
    first_dense: float = 0.1
    #: That of cg. Large models are mostly trained on mini-batches, which one step cannot detect.
    first_matrix_free: float = 2.0
    #: The range of λ.
    least: float = 1e-16
    most: float = 1e30
    #: λ grows by this factor after a rejected step or an indefinite system.
    growth: float = 4.0
    #: A barely definite system gives a huge step along negative curvature, so λ grows by this
    #: factor more once the system turns definite. 1 leaves no margin.
    definite_margin: float = 2.0
    #: A step is accepted above this gain ratio.
    accepted_ratio: float = 1e-3
    #: Above this gain ratio, λ is multiplied by the model's relative error, kept within
    #: ``accurate_factors``, so that convergence is quadratic. Nielsen's rule has (1/3, 1/3).
    accurate_ratio: float = 0.95
    accurate_factors: tuple[float, float] = (1e-3, 0.1)
    #: λ is multiplied by this while it alone makes the step too small to judge. 1 keeps it.
    relaxation: float = 1e-3
    #: A step too small for the loss to judge is judged by the gradient, at the first of these
    #: lengths where rounding does not raise the loss. With none, such a step is not taken.
    polish_lengths: tuple[float, ...] = (1.0, 0.99, 1.01, 0.9, 1.1, 0.5)
    #: That step must cut the gradient's norm to this share.
    polish_gain: float = 0.9
    #: A block can underrate the curvature fourfold, so its step goes to the minimum of the true
    #: model along it, but at most this many times as far.
    longest_block_step: float = 4.0


@dataclass(frozen=True)
class FullBatchSettings:
    """The rules for bent valleys, saddle points and idle parameters, on an unchanging loss."""

    #: Long steps can jump to a distant minimum, so they wait for this many ordinary ones.
    #: 0 allows them from the start.
    ordinary_steps: int = 20

    #: Below this gain ratio a step is corrected, and above it a step may be extended.
    good_ratio: float = 0.75
    #: The most corrections that return a step to a valley's floor. 0 makes none.
    corrections: int = 3
    #: A correction longer than this share of the step is dropped.
    longest_correction: float = 0.75
    #: The most doublings of a good step along a valley. 0 makes none.
    doublings: int = 4

    #: The cg iterations that look for negative curvature where there is no matrix.
    saddle_iterations: int = 100
    #: The most lengths tried along negative curvature. 0 tries none.
    saddle_trials: int = 40

    #: An entry may be idle if changing it by its own size, or by 1, moves the loss by at most this
    #: many roundings, and at most by the share ``idle_share``, unless one rounding is more.
    #: With 0, none is held still.
    idle_roundings: float = 1000
    idle_share: float = 1e-4
    #: Such entries are moved by these multiples of that size, and are idle if the gradient's
    #: change differs from the curvature's prediction by the share ``idle_error``.
    idle_nudges: tuple[float, ...] = (0.7, -0.45)
    idle_error: float = 0.05
    #: Rounding can match the prediction by chance, so if more than this share of a parameter's
    #: candidates prove idle, all count as idle. 1 judges each entry alone.
    idle_majority: float = 0.5


@dataclass(frozen=True)
class GaussNewtonSettings:
    """The rules that take the place of those for valleys and saddle points under Gauss-Newton."""

    #: D is the mean of JᵀJ's diagonal, but at most this many times the largest that an entry's
    #: own has been. inf damps all entries alike.
    widest_ratio: float = 1e3

    #: The most corrections for the bend of the residuals. 0 makes none.
    corrections: int = 6
    #: They stop at this gain ratio, or when they would be this many times as long as the step.
    good_ratio: float = 0.9
    longest_correction: float = 2.0

    #: Above this gain ratio the model is too cautious, and a step is doubled up to this many times.
    #: 0 never does so.
    extended_ratio: float = 1.1
    doublings: int = 4

    #: How many past steps tell of the curvature that JᵀJ leaves out. 0 keeps none.
    secants: int = 10
    #: They are used while a step leaves more than this share of the loss, and λ is above this.
    slow_share: float = 0.8
    secant_damping: float = 1e-3


@dataclass(frozen=True)
class MiniBatchSettings:
    """The rules for a loss that changes from step to step."""

    #: How many changes of the loss are remembered. Each unchanged loss cancels one, and full steps
    #: resume when none is left. With 1, two batches whose losses agree by chance are enough.
    remembered_changes: int = 10
    #: The weight of the past in the averaged gradient. 0 takes each batch's own.
    momentum: float = 0.8
    #: If the averaged step raises the batch's loss, the batch's own gradient is tried, from this
    #: multiple of λ. inf skips the batch.
    fallback_damping: float = 4.0

    #: The first λ.
    first_damping: float = 2.0
    #: The trail is the sum of past steps, each fading by this factor a step. 0 keeps the last one
    #: only, which favours steps too short to make progress along flat directions.
    trail_decay: float = 0.98
    #: λ falls while new batches slope down along the trail by more than this share of a step's
    #: slope on its own batch, and rises otherwise. With 0, noise builds up unchecked.
    required_slope: float = 0.5
    #: How fast log λ follows that slope at first. 0 holds λ fixed.
    rate: float = 0.1
    #: The rate is halved after this many batches, so that under pure noise λ grows like a power
    #: of time, as averaging needs. inf keeps the rate.
    settling_batches: float = 30
    #: The most that log λ changes in a step, in units of the rate.
    fastest_change: float = 1.0

    #: D is averaged over about this many batches. 1 takes each batch's own.
    scaling_memory: int = 100
    #: A batch says little about an entry that it barely touches, so this share of the mean of D
    #: over the model is added to each entry. 0 adds nothing.
    model_share: float = 0.02
    #: An entry to whose D that would add this many times its own is taken to be in other units,
    #: unless it is idle. The share is then one of its own. inf takes none to be.
    swamping: float = 10.0

    #: The shares of a run's first, full step that the next batch may undo. With none, it stays.
    taken_back: tuple[float, ...] = (0.5, 1.0)


@dataclass(frozen=True)
class KinkSettings:
    """The rule for a search that has stalled where the loss is not smooth."""

    #: A search has stalled if it gains only rounding, and in a half type under this share too.
    stalled: float = 1e-4
    #: Gradients are gathered as far away as the present one predicts these shares of the loss to
    #: go, in turn. With none, the search stays stalled.
    falls: tuple[float, ...] = (1e-2, 1e-4, 1e-6)
    #: The most gradients at one distance.
    gradients: int = 16
    #: Their mean counts as zero below this share of the present gradient.
    stationary: float = 1e-3


@dataclass(frozen=True)
class NewtonSettings:
    """All of :class:`QuaternionNewton`'s tuning."""

    solver: SolverSettings = SolverSettings()
    damping: DampingSettings = DampingSettings()
    full_batch: FullBatchSettings = FullBatchSettings()
    gauss_newton: GaussNewtonSettings = GaussNewtonSettings()
    mini_batch: MiniBatchSettings = MiniBatchSettings()
    kink: KinkSettings = KinkSettings()


@dataclass(frozen=True)
class LineSearchSettings:
    """The strong Wolfe conditions."""

    #: c₁: the loss must fall by this share of what the first slope predicts.
    decrease: float = 1e-4
    #: c₂: the slope must shrink to this share. Conjugate directions stay downhill only below 1/2.
    curvature: float = 0.1
    #: The most evaluations of one search.
    trials: int = 30


@dataclass(frozen=True)
class ConjugateGradientsSettings:
    """All of :class:`QuaternionCG`'s tuning."""

    line_search: LineSearchSettings = LineSearchSettings()
    kink: KinkSettings = KinkSettings()
    #: Entries in other units are looked for when the search stalls. So they are at this step, and
    #: each time that the count has doubled, if the last step promised under this share of the loss.
    first_check: int = 4
    slow: float = 0.1
    #: Entries whose gradients have peaked within this factor share one step length.
    tier: float = 5.0
    #: Lengths change only if some entry's would by the square of this factor,
    spread: float = 5.0
    #: and if those entries alone lower the loss by this many times as much as the last step.
    gain: float = 2.0
