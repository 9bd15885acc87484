"""The quaternion least mean square filter."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_option, check_range
from qtorch._core.tf32 import beyond_tf32
from qtorch._kernels.filter_rules import LMSRule
from qtorch.algebra._product import conj, mul
from qtorch.filters._analysis import largest_regressor_energy
from qtorch.filters._base import AdaptiveFilter
from qtorch.filters._torch_path import Adapted, respond
from qtorch.linalg import matmul
from qtorch.linalg._solve import solve_triangular


class QLMS(AdaptiveFilter):
    """The GHR form of QLMS: w ← w + η e x*, where e = d − y. It is SGD on |e|² at a rate of η/2.

    Shapes, streaming and the other arguments are those of :class:`AdaptiveFilter`.

    Args:
        step: η. An ``nn.Parameter`` makes it learnable. :func:`step_limits` gives the stable range.
        normalized: divide η by ``eps`` + ‖x‖², which is stable for 0 < η < 2 on any signal.
        leak: shrink the weights by the factor 1 − ``step`` · ``leak`` at each update.
        activation: ``"tanh"`` squashes each component of the output.
        eps: the floor of the normalisation.

    >>> layer = qtorch.filters.QLMS(1, 1, taps=2, step=1.0, normalized=True)
    >>> x = torch.randn(200, 1, 4)
    >>> y = layer(x, 3 * x)
    >>> layer.weight[0, 0, 0].round(decimals=3).abs()
    tensor([3., 0., 0., 0.])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        taps: int = 1,
        *,
        step: float | nn.Parameter = 0.01,
        normalized: bool = False,
        leak: float = 0.0,
        activation: str | None = None,
        eps: float = 1e-8,
        **options: Any,
    ) -> None:
        super().__init__(in_features, out_features, taps, **options)
        check_range("leak", leak, 0, math.inf)
        check_range("eps", eps, 0, math.inf)
        check_option("activation", activation, (None, "tanh"))
        self.step = checked_step(step)
        self.normalized, self.leak, self.activation, self.eps = normalized, leak, activation, eps
        self._squashed = activation is not None

    def _settings(self) -> tuple[str, ...]:
        return ("step", "normalized", "leak", "activation")

    def _rule(self, state: Mapping[str, Any]) -> LMSRule:
        step = step_of(self.step)
        return LMSRule(step, bool(self.normalized), float(self.eps), float(self.leak))

    def _advice(self, x: Tensor) -> str:
        if self.normalized:
            return "A normalized step is stable between 0 and 2: try step=0.5"
        x = torch.cat([self.delay_line, x], -3)
        energy = largest_regressor_energy(x, self.taps, self.widely_linear)
        step = 1 / (energy + self.leak) if energy else 0.0
        return f"On this input step={step:.2g} is stable, and so is normalized=True with step=0.5"

    def _adapt(
        self, rule: LMSRule, weight: Tensor, x: Tensor, d: Tensor, paired: Tensor
    ) -> Adapted:
        energy = x.square().sum((-2, -1))
        step = (rule.step.to(x) if isinstance(rule.step, Tensor) else rule.step) * paired.to(x)
        kept = 1 - step * rule.leak
        if rule.normalized:
            step = step / torch.where(energy == 0, 1, rule.eps + energy)
        adapt = _sample_by_sample if self._squashed else _as_one_block
        return Adapted(adapt(weight, x, d, step, kept), (step * energy - kept).abs() > 1, rule)


def checked_step(step: float | nn.Parameter) -> float | nn.Parameter:
    if isinstance(step, Tensor):
        if step.numel() != 1:
            raise ValueError(f"step must be one number, got shape {tuple(step.shape)}")
        if not isinstance(step, nn.Parameter) and step.requires_grad:
            raise TypeError("step must be an nn.Parameter to be learned, got a plain tensor")
        if step.is_meta:
            return step
    check_range("step", step.item() if isinstance(step, Tensor) else step, 0, math.inf)
    return step if isinstance(step, nn.Parameter) else float(step)


def step_of(step: float | Tensor) -> float | Tensor:
    return step.reshape(()) if isinstance(step, Tensor) else float(step)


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
    weight, x, d, step, kept = map(beyond_tf32, (weight, x, d, step, kept))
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
