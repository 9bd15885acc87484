"""The quaternion affine projection filter."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch._kernels.filter_rules import GRAM_LOADING, NO_LEVEL, AffineRule
from qtorch.algebra._product import conj
from qtorch.filters._base import AdaptiveFilter
from qtorch.filters._settings import AUTO_EPS, checked_setting, read_setting
from qtorch.filters._torch_path import (
    Adapted,
    Block,
    respond,
    track_level,
    with_jumps,
)
from qtorch.linalg import matmul
from qtorch.linalg._forms import from_columns, from_real_entries, to_columns, to_complex


class QAffineProjection(AdaptiveFilter):
    """The quaternion affine projection filter, whose updates fit several recent samples at once.

    Each sample updates the weights w by::

        wᵀ ← wᵀ + η eᵀ (XᴴX + εI)⁻¹ Xᴴ

    The columns of X are the latest ``order`` regressors, each of which holds ``taps`` samples of
    every input. The vector e holds their errors under the current weights, and ᴴ is the conjugate
    transpose. Order 1 is the normalized quaternion least mean squares filter, :class:`QLMS`. On
    correlated input, higher orders converge faster. :class:`AdaptiveFilter` says how to call a
    filter.

    Args:
        in_features: the number of input quaternions.
        out_features: the number of output quaternions.
        taps: how many of the latest samples an output sees.
        order: how many samples each update fits.
        step: the step size η, stable between 0 and 2. An ``nn.Parameter`` makes it learnable.
        eps: ε, which keeps the matrix invertible, in the units of a regressor's squared norm ‖x‖².
            ``"auto"`` is 10⁻³ of the recent peak of ‖x‖².
        **options: ``widely_linear``, ``convention``, ``streams``, ``horizon``, ``nonfinite``,
            ``device`` and ``dtype``, as in :class:`AdaptiveFilter`.

    Shape:
        - x, d, y and ``weight``: as in :class:`AdaptiveFilter`

    Example:
        With a step of 1 and order 2, two samples are enough to find two weights:

        >>> x = torch.randn(2, 2, 4)
        >>> d = 2 * x[:, :1] - x[:, 1:]
        >>> layer = qtorch.filters.QAffineProjection(2, 1, order=2, step=1.0, eps=0.0)
        >>> y = layer(x, d)
        >>> layer.weight.view(2, 4).round(decimals=3) + 0
        tensor([[ 2.,  0.,  0.,  0.],
                [-1.,  0.,  0.,  0.]])
    """

    _settings = ("order", "step")

    def __init__(
        self,
        in_features: int,
        out_features: int,
        taps: int = 1,
        *,
        order: int = 2,
        step: float | Tensor = 0.5,
        eps: float | Tensor | str = "auto",
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, taps, **options)
        check_count("order", order, 1)
        self.order, self.step = order, checked_setting("step", step)
        self.eps = checked_setting("eps", eps, auto=True)
        self._add_automatic_state()
        self._add_state("delay_line", taps + order - 2, in_features, 4)
        self._add_state("past_targets", order - 1, out_features, 4)
        self._add_state("past_paired", order - 1)

    def _lookback(self) -> int:
        return self.order - 1

    def _rule(self, state: Mapping[str, Any]) -> AffineRule:
        past = state["past_targets"], state["past_paired"]
        step, eps = read_setting(self.step), self.eps
        if isinstance(eps, str):
            level = self._automatic_state(state, "level")
            return AffineRule(step, read_setting(eps, 0.0), AUTO_EPS, level, *past)
        return AffineRule(step, read_setting(eps), 0.0, NO_LEVEL, *past)

    def _is_automatic(self) -> bool:
        return isinstance(self.eps, str)

    def _is_stable(self, rule: AffineRule) -> bool:
        return bool(rule.step < 2)

    def _advice(self, x: Tensor) -> str:
        return "The step is stable between 0 and 2: try step=0.5"

    def _adapt(self, rule: AffineRule, weight: Tensor, block: Block) -> Adapted:
        x, d, paired, _ = block
        count, dtype = d.shape[1], x.dtype
        targets = torch.cat([rule.past_targets, d], 1)
        flags = torch.cat([rule.past_paired, paired.to(dtype)], 1)
        steps = rule.step * paired.double()
        energy = x[:, -count:].double().square().sum((-2, -1))
        eps = rule.eps * torch.ones_like(energy)
        if rule.share:
            levels, level = track_level(rule.level, energy, paired)
            eps = torch.where(levels > 0, (rule.share * levels).clamp(min=block.floor), 0)
            rule = rule._replace(level=level)
        x = with_jumps(x, eps + energy, weight, block)
        # The Gram matrix squares the input's condition number.
        x, d = ((signal * flags[..., None, None]).double() for signal in (x, targets))
        x, d = (signal.unfold(1, self.order, 1).movedim(-1, 2) for signal in (x, d))
        projectors = self._projectors(x, eps.unsqueeze(-1)) * steps[..., None, None, None]
        weight, weights = weight.double(), []
        for columns, wanted, projector in zip(
            *(t.unbind(1) for t in (x, d, projectors)), strict=True
        ):
            errors = wanted - respond(weight[:, None], columns)
            weight = weight + matmul(errors.transpose(1, 2), projector)
            weights.append(weight)
        rule = rule._replace(past_targets=targets[:, count:], past_paired=flags[:, count:])
        return Adapted(torch.stack(weights, 1).to(dtype), (steps - 1).abs() > 1, rule)

    @staticmethod
    def _projectors(x: Tensor, eps: Tensor) -> Tensor:
        """(XᴴX + εI)⁻¹ Xᴴ for every sample at once, as none of it depends on the weights."""
        loading = eps + GRAM_LOADING * x.square().sum((-2, -1))
        # Without ε, a silent sample is left out.
        x, loading = x * (loading != 0)[..., None, None], torch.where(loading == 0, 1, loading)
        gram = matmul(conj(x), x.transpose(-3, -2)) + from_real_entries(torch.diag_embed(loading))
        # Unchecked: a NaN sample is reported later, by its index.
        return from_columns(torch.linalg.solve_ex(to_complex(gram), to_columns(conj(x))).result)
