"""The quaternion recursive least squares filter."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._core.kinks import jump
from qtorch._kernels.filter_rules import (
    DIVERGENCE_RATIO,
    MAX_CONDITION,
    MAX_SURGE,
    MIN_FADE,
    MIN_INFORMATION,
    RLSRule,
)
from qtorch.algebra._product import conj, mul
from qtorch.filters._base import AdaptiveFilter
from qtorch.filters._regressors import with_involutions
from qtorch.filters._settings import checked_setting, read_setting, setting_as_float
from qtorch.filters._torch_path import Adapted, Block, respond

# regularization="auto" is this share of an input's first |x|². It is small, since beside a large
# offset it must still be less than what varies.
_AUTO_SHARE = 1e-9


class QRLS(AdaptiveFilter):
    """The quaternion recursive least squares (QRLS) filter, which fits all the samples so far.

    After n samples, the weights w minimise::

        Σₜ β^(n−t) |dₜ − wᵀxₜ|² + γ βⁿ ‖w‖²

    Here xₜ is the regressor at time t (the latest ``taps`` samples of every input), dₜ is the
    target, β is ``forgetting`` and γ is ``regularization``. The filter converges quickly however
    correlated the input is, at a cost that grows with the square of the regressor's length.
    :class:`AdaptiveFilter` says how to call a filter.

    The input's inverse covariance is kept in Bierman's factored form U D Uᴴ, with U triangular and
    D diagonal, and always in float64, so that it stays positive definite. Forgetting would inflate
    it without bound in directions that the input does not excite. So each entry of D is capped at
    10¹⁴ divided by its tap's recent energy, and one stretch of silence fades the past to no less
    than about a thousandth of its weight. Neither limit acts on input that excites all directions.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        taps: how many of the latest samples an output sees.
        forgetting: β, in (0, 1]. The filter remembers about 1 / (1 − β) samples.
        regularization: γ, the weight of the prior that w is zero, in the units of |x|². ``"auto"``
            gives each input its own, from its first sample that is not zero: 10⁻⁹ of that |x|².
        **options: ``widely_linear``, ``convention``, ``streams``, ``horizon``, ``nonfinite``,
            ``device`` and ``dtype``, as in :class:`AdaptiveFilter`.

    Shape:
        - x, d, y and ``weight``: as in :class:`AdaptiveFilter`

    Example:
        For the input j and the target k, the right weight is i. With β = γ = 1, the weight after
        n samples is n / (n + 1) of it:

        >>> x = torch.tensor([0.0, 0.0, 1.0, 0.0]).repeat(3, 1, 1)
        >>> d = torch.tensor([0.0, 0.0, 0.0, 1.0]).repeat(3, 1, 1)
        >>> layer = qtorch.filters.QRLS(1, 1, forgetting=1.0, regularization=1.0)
        >>> layer.run(x, d, trajectory=True).weights.view(3, 4)
        tensor([[0.0000, 0.5000, 0.0000, 0.0000],
                [0.0000, 0.6667, 0.0000, 0.0000],
                [0.0000, 0.7500, 0.0000, 0.0000]])
    """

    _settings = ("forgetting", "regularization")
    _learnt_state = ("factor", "diagonal", "energy", "fade", "ceilings")
    _follows_level = False

    def __init__(
        self,
        in_features: int,
        out_features: int,
        taps: int = 1,
        *,
        forgetting: float | Tensor = 0.999,
        regularization: float | Tensor | str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, taps, **options)
        self.forgetting = checked_setting("forgetting", forgetting, 1, "(]")
        self.regularization = checked_setting(
            "regularization", regularization, ends="()", auto=True
        )
        # The widely linear covariance is J C Jᴴ, for a constant J and the covariance C of the real
        # components. Keeping C in its place takes a 16th of the work.
        copies, components = (4, 1) if self.widely_linear else (1, 4)
        size = copies * in_features * taps
        # Row j holds column j of U above its unit diagonal, one component after another.
        self._add_state("factor", size, components, size, double=True)
        # D, which is set afresh from the regularization until the first input that is not zero.
        prior = self.regularization if isinstance(self.regularization, float) else 1
        self._add_state("diagonal", size, initial=copies / prior, double=True)
        # Each regressor entry's |x|², summed with forgetting.
        self._add_state("energy", size, double=True)
        # The share of the past that the present stretch of silence has left.
        self._add_state("fade", initial=1, double=True)
        self._add_automatic_state()

    def _is_automatic(self) -> bool:
        return isinstance(self.regularization, str)

    def _rule(self, state: Mapping[str, Any]) -> RLSRule:
        given = self.regularization
        prior, share = read_setting(given, 0.0), _AUTO_SHARE if isinstance(given, str) else 0.0
        if share:
            self._automatic_state(state, "ceilings")
        elif not prior > 0:  # it may have been learned
            check_range("regularization", setting_as_float(prior), 0, math.inf, "()")
        forgetting = read_setting(self.forgetting)
        if not 0 < forgetting <= 1:
            check_range("forgetting", setting_as_float(forgetting), 0, 1, "(]")
        own = state["factor"], state["diagonal"], state["energy"], state["fade"]
        return RLSRule(forgetting, prior, share, *own)

    def _advice(self, x: Tensor) -> str:
        return "Its numbers overflowed: scale the signals down, or raise forgetting"

    def _adapt(self, rule: RLSRule, weight: Tensor, block: Block) -> Adapted:
        (x, d, paired, peaks), floor = block, block.floor.unsqueeze(-1)
        dtype, x, weight, weights = x.dtype, x.double(), weight.double(), []
        if rule.share:
            x, surges = self._with_new_inputs(rule, x, paired)
        else:
            rule, floor, surges = _with_prior(rule), torch.full_like(floor, MIN_INFORMATION), False
        samples = zip(*(t.unbind(1) for t in (x, d, paired, peaks, floor)), strict=True)
        for sample, target, adapts, peak, least in samples:
            if surges:
                rule, surging = self._meet_new_sizes(rule, sample, adapts, least)
                miss = (target - respond(weight, sample)).square().sum((-2, -1))
                drops = surging & (miss > DIVERGENCE_RATIO * peak).unsqueeze(-1)
                weight = torch.where(drops[:, None, :, None], 0, weight)
            if self.widely_linear:
                components = sample.unflatten(1, (self.taps, 4, -1))[:, :, 0].transpose(-2, -1)
                real, rule = _gain(rule, components.reshape(len(sample), -1, 1), adapts, least)
                gain = with_involutions(real.view_as(components).transpose(-2, -1)) / 4
            else:
                gain, rule = _gain(rule, sample, adapts, least)
            error = target - respond(weight, sample)
            weight = weight + mul(error[:, :, None], conj(gain)[:, None])
            weights.append(weight)
        return Adapted(torch.stack(weights, 1).to(dtype), torch.zeros_like(paired), rule)

    def _past_energy(self, rule: RLSRule) -> Tensor:
        """Each regressor entry's, where a widely linear filter keeps each component's."""
        energy = rule.energy.unflatten(1, (self.taps, -1, self.in_features))
        return energy.sum(2, keepdim=True).expand_as(energy).flatten(1)

    def _with_new_inputs(self, rule: RLSRule, x: Tensor, paired: Tensor) -> tuple[Tensor, bool]:
        """A block's regressors with their jumps marked, and whether any tap might surge."""
        past, power = self._past_energy(rule)[:, None], x.square().sum(-1) * paired.unsqueeze(-1)
        unheard = (past + power.cumsum(1) == 0) & paired.unsqueeze(-1)
        # Later taps hold the same samples, or the zeros that the filter started with.
        unheard &= torch.arange(x.shape[2], device=x.device) < self.in_features
        surges = power > MAX_SURGE * rule.forgetting ** x.shape[1] * past
        return jump(x, x, unheard.unsqueeze(-1)), bool(surges.any())

    def _meet_new_sizes(
        self, rule: RLSRule, x: Tensor, adapts: Tensor, floor: Tensor
    ) -> tuple[RLSRule, Tensor]:
        """Give a tap its prior when it is first excited. Also say which other taps surge."""
        past, power = self._past_energy(rule), x.square().sum(-1) * adapts.unsqueeze(-1)
        surges = power > MAX_SURGE * past
        is_new, copies = surges & (past == 0), 4 / rule.factor.shape[2]
        prior = torch.where(is_new, (rule.share * power).clamp(min=floor), 1)
        rule = rule._replace(diagonal=torch.where(is_new, copies / prior, rule.diagonal))
        return rule, surges & ~is_new


def _with_prior(rule: RLSRule) -> RLSRule:
    """Set D in the streams that no sample has excited yet."""
    fresh, copies = (rule.energy == 0).all(1, keepdim=True), 4 / rule.factor.shape[2]
    initial = copies / torch.where(fresh, rule.regularization * rule.fade[:, None], 1)
    return rule._replace(diagonal=torch.where(fresh, initial, rule.diagonal))


def _gain(rule: RLSRule, x: Tensor, adapts: Tensor, floor: Tensor) -> tuple[Tensor, RLSRule]:
    """Bierman's update for real ``(B, N, 1)`` or quaternion ``(B, N, 4)`` regressors."""
    times, star = (mul, conj) if x.shape[-1] == 4 else (torch.mul, torch.positive)
    x = x * adapts[:, None, None]
    power = x.square().sum(-1)
    silent = power.sum(-1) == 0
    forgets = adapts & ~(silent & (rule.fade < MIN_FADE))
    beta = torch.where(forgets, rule.forgetting * torch.ones_like(rule.fade), 1)
    fade = torch.where(silent, rule.fade * beta, 1)
    beta = beta.unsqueeze(-1)
    energy = beta * rule.energy + power
    # Where the cap does not act, its derivatives would overflow.
    least = energy / MAX_CONDITION + floor
    capped = forgets.unsqueeze(-1) & (rule.diagonal * least > 1)
    diagonal = torch.where(capped, torch.where(capped, least, 1).reciprocal(), rule.diagonal)

    columns = rule.factor.transpose(-2, -1)
    f = x + times(star(columns), x[:, None]).sum(2)
    v = diagonal.unsqueeze(-1) * f
    alphas = torch.cat([beta, (v * f).sum(-1)], 1).cumsum(1)
    before, after = alphas[:, :-1], alphas[:, 1:]
    terms = times(columns, v[:, :, None]) + torch.diag_embed(v.mT).movedim(1, -1)
    sums = torch.nn.functional.pad(terms, (0, 0, 0, 0, 1, 0)).cumsum(1)
    columns = columns - times(sums[:, :-1], (star(f) / before.unsqueeze(-1))[:, :, None])
    diagonal = diagonal * before / (after * beta)
    updated = rule._replace(factor=columns.mT, diagonal=diagonal, energy=energy, fade=fade)
    return sums[:, -1] / after[:, -1:, None], updated
