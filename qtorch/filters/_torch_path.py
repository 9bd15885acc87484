"""Filtering in torch ops, block by block: for gradients, and for devices other than the CPU."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from qtorch._core.dispatch import full_precision
from qtorch._kernels.filter_rules import DIVERGENCE_RATIO, Rule
from qtorch.algebra._product import mul
from qtorch.filters._regressors import flatten_weight, regressors, unflatten_weight

if TYPE_CHECKING:
    from qtorch.filters._base import AdaptiveFilter

_BLOCK = 64


class Adapted(NamedTuple):
    """The outcome of a block. Tensors start with dimensions of streams and samples."""

    #: The flat weights after each sample.
    weights: Tensor
    #: Whether a sample's update leaves a larger error than it found.
    overshoots: Tensor
    rule: Rule


def process(
    layer: "AdaptiveFilter", x: Tensor, d: Tensor | None, paired: Tensor | None, trace: bool
) -> tuple[Tensor, Tensor | None] | int:
    """The output and the trajectory, or else the index of a sample at which the filter failed."""
    single = layer.streams is None
    state = {name: buffer.clone() for name, buffer in layer.named_buffers(recurse=False)}
    if paired is None:
        paired = torch.ones(x.shape[:-2], dtype=torch.bool, device=x.device)
    if single:
        state = {name: buffer.unsqueeze(0) for name, buffer in state.items()}
        x, d, paired = x[None], None if d is None else d[None], paired[None]
    if d is None:
        d, paired = x.new_zeros(*x.shape[:2], layer.out_features, 4), None
    with full_precision(x.device):
        y, trajectory, failed, state = _process_streams(layer, state, x, d, paired, trace)
    if failed.any():
        return int(failed.any(0).nonzero()[0])
    for name, buffer in layer.named_buffers(recurse=False):
        buffer.copy_(state[name].detach().view_as(buffer))
    if single:
        return y[0], None if trajectory is None else trajectory[0]
    return y, trajectory


def _process_streams(
    layer: "AdaptiveFilter",
    state: dict[str, Tensor],
    x: Tensor,
    d: Tensor,
    paired: Tensor | None,
    trace: bool,
) -> tuple[Tensor, Tensor | None, Tensor, dict[str, Tensor]]:
    form = (layer.widely_linear, layer.convention)
    rule, line, peak = layer._rule(state), state["delay_line"], state["peak"]
    recent = flatten_weight(torch.cat([state["past_weights"], state["weight"][:, None]], 1), *form)
    outputs, trajectory = [d[:, :0] + x[:, :0].sum()], [recent[:, :0]]
    failures = [torch.zeros(len(x), 0, dtype=torch.bool, device=x.device)]
    masks = torch.zeros_like(x[..., 0, 0], dtype=torch.bool) if paired is None else paired
    blocks = zip(*(signal.split(_BLOCK, 1) for signal in (x, d, masks)), strict=True)
    for samples, targets, mask in blocks if x.shape[1] else ():
        count = samples.shape[1]
        line = torch.cat([line, samples], 1)
        inputs = regressors(line, layer.taps, layer.widely_linear)
        if paired is None and not layer._lookback():
            adapted = Adapted(recent[:, -1:].expand(-1, count, -1, -1, -1), mask, rule)
        else:
            adapted = layer._adapt(rule, recent[:, -1], inputs, targets, mask)
        inputs, weights = inputs[:, -count:], torch.cat([recent, adapted.weights], 1)
        linear = respond(weights[:, :count], inputs)
        outputs.append(linear.tanh() if layer._squashed else linear)
        with torch.no_grad():
            current = respond(weights[:, -count - 1 : -1], inputs)
            errors = targets - (current.tanh() if layer._squashed else current)
            exploded, peak = _watch(errors, targets, mask, peak)
            finite = linear.isfinite().flatten(2).all(2) & errors.isfinite().flatten(2).all(2)
            finite &= adapted.weights.isfinite().flatten(2).all(2)
            failures.append(~finite | (exploded & adapted.overshoots))
        if trace:
            trajectory.append(adapted.weights)
        rule, line, recent = adapted.rule, line[:, count:], weights[:, count:]
    recent = unflatten_weight(recent, layer.taps, *form)
    state = state | {name: value for name, value in rule._asdict().items() if name in state}
    state |= {"weight": recent[:, -1], "past_weights": recent[:, :-1]}
    state |= {"delay_line": line, "peak": peak}
    weights_seen = unflatten_weight(torch.cat(trajectory, 1), layer.taps, *form) if trace else None
    return torch.cat(outputs, 1), weights_seen, torch.cat(failures, 1), state


def respond(weight: Tensor, x: Tensor) -> Tensor:
    """Σₙ w[n] x[n] for flat weights ``(..., out, N, 4)`` and regressors ``(..., N, 4)``."""
    return mul(weight, x.unsqueeze(-3)).sum(-2)


def _watch(errors: Tensor, targets: Tensor, paired: Tensor, peak: Tensor) -> tuple[Tensor, Tensor]:
    """Which errors dwarf every target so far, and the new peak. The kernels do the same."""
    misses, sizes = (t.double().square().sum((-2, -1)) * paired for t in (errors, targets))
    # Preset weights can err before any target is non-zero: the first error then sets the scale.
    started = (peak[:, None] > 0) | ((misses + sizes > 0).cumsum(1) > 1)
    peaks = torch.where(started, sizes, sizes + misses).cummax(1).values.maximum(peak[:, None])
    return misses > DIVERGENCE_RATIO * peaks, peaks[:, -1]
