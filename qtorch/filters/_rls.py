"""The quaternion recursive least squares filter."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._kernels.filter_rules import MAX_CONDITION, MIN_ENERGY, MIN_FADE, RLSRule
from qtorch.algebra._product import conj, mul
from qtorch.filters._base import AdaptiveFilter
from qtorch.filters._regressors import with_involutions
from qtorch.filters._settings import checked_setting, read_setting, setting_as_float
from qtorch.filters._torch_path import Adapted, respond
from qtorch.filters._watch import Suited

# regularization="auto" is this share of the first regressor's mean |x|².
_AUTO_SHARE = 0.01
# The range of |x|² over γ. Below it the prior outweighs a hundred of the largest samples.
_SUITED_RATIOS = (1e-2, 1e18)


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
            waits for each stream's first regressor that is not zero, and takes a hundredth of its
            mean |x|².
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
    _learnt_state = ("factor", "diagonal", "energy", "fade")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        taps: int = 1,
        *,
        forgetting: float | Tensor = 0.999,
        regularization: float | Tensor | str = 0.01,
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

    def _rule(self, state: Mapping[str, Any]) -> RLSRule:
        given = self.regularization
        prior, share = read_setting(given, 0.0), _AUTO_SHARE if isinstance(given, str) else 0.0
        if not share and not prior > 0:  # it may have been learned
            check_range("regularization", setting_as_float(prior), 0, math.inf, "()")
        forgetting = read_setting(self.forgetting)
        if not 0 < forgetting <= 1:
            check_range("forgetting", setting_as_float(forgetting), 0, 1, "(]")
        own = state["factor"], state["diagonal"], state["energy"], state["fade"]
        return RLSRule(forgetting, prior, share, *own)

    def _suited(self, rule: RLSRule) -> Suited | None:
        if rule.share:
            return None
        prior = setting_as_float(rule.regularization)
        lowest, highest = (prior * self.in_features * ratio for ratio in _SUITED_RATIOS)
        return Suited(f"regularization={prior:.3g}", 'regularization="auto"', lowest, highest)

    def _advice(self, x: Tensor) -> str:
        return "Its numbers overflowed: scale the signals down, or raise forgetting"

    def _adapt(
        self, rule: RLSRule, weight: Tensor, x: Tensor, d: Tensor, paired: Tensor
    ) -> Adapted:
        weight, weights = weight.double(), []
        rule, paired = _with_prior(rule, x.double(), paired)
        samples = zip(x.double().unbind(1), d.unbind(1), paired.unbind(1), strict=True)
        for sample, target, adapts in samples:
            if self.widely_linear:
                components = sample.unflatten(1, (self.taps, 4, -1))[:, :, 0].transpose(-2, -1)
                real, rule = _gain(rule, components.reshape(len(sample), -1, 1), adapts)
                gain = with_involutions(real.view_as(components).transpose(-2, -1)) / 4
            else:
                gain, rule = _gain(rule, sample, adapts)
            error = target - respond(weight, sample)
            weight = weight + mul(error[:, :, None], conj(gain)[:, None])
            weights.append(weight)
        return Adapted(torch.stack(weights, 1).to(x.dtype), torch.zeros_like(paired), rule)


def _with_prior(rule: RLSRule, x: Tensor, paired: Tensor) -> tuple[RLSRule, Tensor]:
    """Set D in the streams that no sample has excited yet. Also say which samples to adapt on."""
    fresh, prior = (rule.energy == 0).all(1, keepdim=True), rule.regularization
    if rule.share:
        power = x.square().sum(-1).mean(-1) * paired
        heard = (power > 0).cumsum(1)
        prior = rule.share * (power * ((heard == 1) & (power > 0))).sum(1, keepdim=True)
        paired, fresh = paired & (~fresh | (heard > 0)), fresh & (prior > 0)
    copies = 4 / rule.factor.shape[2]
    initial = copies / torch.where(fresh, prior * rule.fade[:, None], 1)
    return rule._replace(diagonal=torch.where(fresh, initial, rule.diagonal)), paired


def _gain(rule: RLSRule, x: Tensor, adapts: Tensor) -> tuple[Tensor, RLSRule]:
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
    # The forward-mode derivative of minimum would lose D's tangent beside the cap's huge one.
    cap = MAX_CONDITION / (energy + MIN_ENERGY)
    diagonal = torch.where(forgets.unsqueeze(-1) & (rule.diagonal > cap), cap, rule.diagonal)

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
