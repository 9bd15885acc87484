"""The quaternion least mean square filter."""

from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.tf32 import upcast_if_tf32
from qtorch._kernels.filter_rules import NO_LEVEL, FilterLayout, LMSRule
from qtorch._ops.filters import run_filter, run_lms
from qtorch._ops.samples import Call, constant, declare_sample
from qtorch.algebra._product import conj, mul
from qtorch.filters._analysis import largest_regressor_energy
from qtorch.filters._base import AdaptiveFilter
from qtorch.filters._settings import AUTO_EPS, checked_setting, read_setting, setting_as_float
from qtorch.filters._torch_path import (
    Adapted,
    Block,
    respond,
    track_level,
    with_jumps,
)
from qtorch.linalg import matmul
from qtorch.linalg._solve import solve_triangular

# The step that is taken unless one is given. "auto" divides it by this share of the recent peak of
# ‖x‖², so no update overshoots.
_STEP, _AUTO_SHARE = 0.01, 0.04
# A block in which a step is this many times 1 / ‖x‖² of its loudest sample may overflow float32.
_WIDEST_RANGE = 2.0**32


class QLMS(AdaptiveFilter):
    """The quaternion least mean squares (QLMS) filter, which takes a gradient step at each sample.

    With the regressor x (the latest ``taps`` samples of every input), the target d and the step
    size η, each sample updates the weights w by::

        e = d − wᵀx
        w ← w + η e x*

    Here ``x*`` is the conjugate. This is the form that Xu and Mandic (2014) derive in the
    generalized Hamilton-real (GHR) calculus. It equals stochastic gradient descent on |e|² at a
    learning rate of η/2. :class:`AdaptiveFilter` says how to call a filter.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        taps: how many of the latest samples an output sees.
        step: η. An ``nn.Parameter`` makes it learnable. :func:`step_limits` gives the stable range.
            By default it is 0.01 with ``normalized``, and otherwise ``"auto"``: 0.25 divided by the
            recent peak of ‖x‖², which suits an input of any amplitude.
        normalized: divide η by ``eps`` + ‖x‖², which is stable for 0 < η < 2 on any signal.
        leak: shrink the weights by the factor 1 − ``step`` · ``leak`` at each update, with 0.01
            for an automatic step.
        activation: ``"tanh"`` applies tanh to each component of the output. The update then
            multiplies each component of e by the slope of its tanh.
        eps: keeps the divisor of ``normalized`` above zero, in the units of ‖x‖². ``"auto"`` is
            10⁻³ of the recent peak of ‖x‖².
        **options: ``widely_linear``, ``convention``, ``streams``, ``horizon``, ``nonfinite``,
            ``device`` and ``dtype``, as in :class:`AdaptiveFilter`.

    Shape:
        - x, d, y and ``weight``: as in :class:`AdaptiveFilter`

    Example:
        For the input j and the target k, the right weight is i. A step of 0.5 halves the error at
        each sample:

        >>> x = torch.tensor([0.0, 0.0, 1.0, 0.0]).repeat(3, 1, 1)
        >>> d = torch.tensor([0.0, 0.0, 0.0, 1.0]).repeat(3, 1, 1)
        >>> layer = qtorch.filters.QLMS(1, 1, step=0.5)
        >>> (d - layer(x, d)).norm(dim=-1).flatten()
        tensor([1.0000, 0.5000, 0.2500])
        >>> layer.weight.flatten()
        tensor([0.0000, 0.8750, 0.0000, 0.0000])
    """

    _settings = ("step", "normalized", "leak", "activation")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        taps: int = 1,
        *,
        step: float | Tensor | str | None = None,
        normalized: bool = False,
        leak: float | Tensor = 0.0,
        activation: str | None = None,
        eps: float | Tensor | str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, taps, **options)
        check_option("activation", activation, (None, "tanh"))
        if step is None:
            step = _STEP if normalized else "auto"
        self.step = checked_setting("step", step, auto=True)
        self.leak = checked_setting("leak", leak)
        self.eps = checked_setting("eps", eps, auto=True)
        if normalized and isinstance(step, str):
            raise ValueError("a normalized step has no units, so it takes no 'auto': try step=0.5")
        self.normalized, self.activation = normalized, activation
        self._squashed = activation is not None
        self._add_automatic_state()

    def _is_automatic(self) -> bool:
        return isinstance(self.eps if self.normalized else self.step, str)

    def _rule(self, state: Mapping[str, Any]) -> LMSRule:
        step, eps, leak, normalized = self.step, self.eps, self.leak, bool(self.normalized)
        numbers = read_setting(step, _STEP), read_setting(eps, 0.0), read_setting(leak)
        if isinstance(eps if normalized else step, str):
            share = AUTO_EPS if normalized else _AUTO_SHARE
            return LMSRule(*numbers, normalized, share, self._automatic_state(state, "level"))
        return LMSRule(*numbers, normalized, 0.0, NO_LEVEL)

    def _is_stable(self, rule: LMSRule) -> bool:
        return bool(rule.step * (rule.leak + (1 if rule.normalized else 1 / rule.share)) < 2)

    def _advice(self, x: Tensor) -> str:
        if self.normalized:
            return "A normalized step is stable between 0 and 2: try step=0.5"
        x = torch.cat([self.delay_line, x], -3)
        energy = largest_regressor_energy(x, self.taps, self.widely_linear)
        step = 1 / (energy + setting_as_float(read_setting(self.leak))) if energy else 0.0
        return (
            f'On this input step={step:.2g} is stable, and so are step="auto", and normalized=True '
            "with step=0.5"
        )

    def _adapt(self, rule: LMSRule, weight: Tensor, block: Block) -> Adapted:
        x, d, paired, _ = block
        energy = x.double().square().sum((-2, -1))
        step = rule.step * paired.double()
        kept = 1 - step * rule.leak
        divisor = rule.eps + energy if rule.normalized else 0
        if rule.share:
            levels, level = track_level(rule.level, energy, paired)
            divisor = torch.where(
                levels > 0, (divisor + rule.share * levels).clamp(min=block.floor), 0
            )
            rule = rule._replace(level=level)
        if isinstance(divisor, Tensor):
            x = with_jumps(x, divisor, weight, block)
            step = step / torch.where(divisor == 0, torch.inf, divisor)
        overshoots = (step * energy - kept).abs() > 1
        # Derivatives hold ‖x‖⁴, which would leave float32's range, so bring x to a size near 1.
        peak = energy.detach().amax(1, keepdim=True)
        size = (torch.where(peak > 0, peak, 1).log2() / 2).round().exp2()
        step, dtype = step * size**2, x.dtype
        if rule.share and dtype != torch.float64 and step.amax() > _WIDEST_RANGE:
            weight, x, d = weight.double(), x.double(), d.double()
        step, kept, size = step.to(x), kept.to(x), size.to(x)[..., None, None]
        adapt = _sample_by_sample if self._squashed else _as_one_block
        weights = adapt(weight * size, x / size, d, step, kept) / size[:, None]
        return Adapted(weights.to(dtype), overshoots, rule)


def _sample_by_sample(weight: Tensor, x: Tensor, d: Tensor, step: Tensor, kept: Tensor) -> Tensor:
    weights = []
    for sample, target, eta, share in zip(*(t.unbind(1) for t in (x, d, step, kept)), strict=True):
        y = respond(weight, sample).tanh()
        delta = eta[:, None, None] * (target - y) * (1 - y * y)
        weight = share.view(-1, 1, 1, 1) * weight + mul(delta[:, :, None], conj(sample)[:, None])
        weights.append(weight)
    return torch.stack(weights, 1)


def _as_one_block(weight: Tensor, x: Tensor, d: Tensor, step: Tensor, kept: Tensor) -> Tensor:
    """The same weights as a loop gives, from one triangular solve for all the errors.

    Putting w_t = w + Σ_(s<t) η_s e_s x_s* into e_t and conjugating gives S e* = r*, where r holds
    the errors with w frozen and S is unit lower triangular, with η_s x_tᴴ x_s below its diagonal.
    """
    count, dtype = x.shape[1], x.dtype
    # The weights pass through a product, whose rounding would swamp a small step.
    weight, x, d, step, kept = map(upcast_if_tf32, (weight, x, d, step, kept))
    # survival[t, s] is the share of term s that outlasts the leak up to sample t. Term 0 is w,
    # and term s + 1 is the update of sample s.
    times = torch.arange(count + 1, device=x.device)
    shares = torch.nn.functional.pad(kept, (1, 0)).unsqueeze(-1)
    survival = torch.where(times[:, None] > times, shares, 1).cumprod(1).tril()
    frozen = d - survival[:, :-1, :1, None] * respond(weight[:, None], x)
    coupling = survival[:, :-1, 1:] * step[:, None]
    system = matmul(conj(x), x.transpose(1, 2)) * coupling.unsqueeze(-1)
    errors = conj(solve_triangular(system, conj(frozen), upper=False, unitriangular=True))
    updates = mul((step[..., None, None] * errors).unsqueeze(-2), conj(x).unsqueeze(-3))
    terms = torch.cat([weight[:, None], updates], 1)
    return (survival[:, 1:] @ terms.flatten(2)).view_as(updates).to(dtype)


def _filtered(x: Tensor, d: Tensor | None, weight: Tensor, options: dict[str, Any]) -> list[Tensor]:
    """The output and the state, from these weights. A filter that skips gaps is given one."""
    outputs, inputs, taps = weight.shape[-4:-1]
    layer = QLMS(inputs, outputs, taps, streams=len(x), device=x.device, dtype=x.dtype, **options)
    layer.weight.copy_(weight / 8)
    if d is not None and layer.nonfinite == "skip":
        d = d.clone()
        d[0, 2] = torch.nan
    if d is not None and layer._is_automatic():  # so that the guard acts
        layer.get_buffer("ceilings").fill_(2**-7)
        d = d / 16
    layer.paused.fill_(layer.horizon - 1)
    y, trajectory = layer._filter(dict(layer.named_buffers()), x, d, layer.horizon > 1)
    return [y, layer.weight if trajectory is None else trajectory, layer.delay_line, layer.peak]


def _call(
    shape: tuple[int, ...], like: Any = torch.float32, adapts: bool = True, **options: Any
) -> Call:
    """Two short streams, for weights of this shape."""
    outputs, inputs, _, _ = shape[-4:]
    x, d = (constant(2, 6, size, 4, like=like) for size in (inputs, outputs))
    options |= {"leak": 0.1, "widely_linear": len(shape) == 5}
    return x, d if adapts else None, constant(2, *shape, like=like), options


def _trial(_: object, layout: FilterLayout, rule: LMSRule, *call: Any) -> Iterator[Call]:
    (_, x, d, paired, *_), tracks = call, bool(rule.share)
    step = 0.5 if rule.normalized else 0.02 / (layout.inputs * layout.taps)
    if tracks and not layout.guarded:
        step = 2.0  # which is unstable, and so unguarded too
    yield _call(
        layout.weight_shape,
        like=x,
        adapts=d is not None,
        step="auto" if tracks and not rule.normalized else step,
        eps="auto" if tracks and rule.normalized else 1e-8,
        normalized=rule.normalized,
        convention=layout.convention,
        nonfinite="raise" if paired is None else "skip",
    )


_CALLS = [
    _call((4, 4, 4, 8, 4), step="auto", nonfinite="skip"),
    _call((1, 1, 8, 4), step=0.001),
    # The most weights that a GPU's kernel holds, in two shapes.
    _call((8, 64, 1, 4), step=0.001),
    _call((1, 1, 512, 4), step=0.5, normalized=True, eps=1e-8, convention="H"),
    # Only a CPU's kernel looks further ahead, or records the trajectory.
    _call((4, 3, 2, 2, 4), step="auto", nonfinite="skip", horizon=2),
]
declare_sample("QLMS", _filtered, [run_filter, run_lms], _CALLS, _trial)
