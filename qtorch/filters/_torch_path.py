"""Filtering in torch ops, block by block: for gradients, and wherever else no kernel serves."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.compat import in_func_transform, outside_transforms
from qtorch._core.dispatch import full_precision
from qtorch._kernels.filter_rules import (
    DIVERGENCE_RATIO,
    LEVEL_DECAY,
    FilterFailure,
    FilterLayout,
    Rule,
    state_shapes,
)
from qtorch.algebra._product import mul
from qtorch.filters._regressors import flatten_weight, regressors, unflatten_weight

_BLOCK = 64


class Adapted(NamedTuple):
    """The outcome of a block. Tensors start with dimensions of streams and samples."""

    #: The flat weights after each sample.
    weights: Tensor
    #: Whether a sample's update leaves a larger error than it found.
    overshoots: Tensor
    rule: Rule


#: One algorithm's update on a block: as ``AdaptiveFilter._adapt``.
Adapt = Callable[[Any, Tensor, Tensor, Tensor, Tensor], Adapted]


def run_filter(
    adapt: Adapt,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trace: bool,
) -> tuple[Tensor, Tensor | None]:
    """As :func:`qtorch._ops.filters.run_filter`."""
    single = not layout.leading
    settings: dict[str, Any] = {
        name: value.to(x.device)
        for name, value in zip(rule._fields[:3], rule, strict=False)
        if isinstance(value, Tensor)
    }
    rule = rule._replace(**settings)
    state = {name: buffers[name].clone() for name in state_shapes(layout, rule)}
    if paired is None:
        paired = torch.ones(x.shape[:-2], dtype=torch.bool, device=x.device)
    if single:
        state = {name: buffer.unsqueeze(0) for name, buffer in state.items()}
        x, d, paired = x[None], None if d is None else d[None], paired[None]
    if d is None:
        d, paired = x.new_zeros(*x.shape[:2], layout.outputs, 4), None
    with full_precision(x.device):
        y, trajectory, failed, state = _process_streams(
            adapt, layout, rule, state, x, d, paired, trace
        )
    if failed.any():
        raise FilterFailure(int(failed.any(0).nonzero()[0]))
    if paired is None:  # unchanged, and storing it would cut any graph that it came from
        del state["weight"]
    for name, value in state.items():
        store(buffers[name], value.view_as(buffers[name]))
    if single:
        return y[0], None if trajectory is None else trajectory[0]
    return y, trajectory


def store(buffer: Tensor, value: Tensor) -> None:
    """Overwrite a buffer with a value, without the value's derivatives."""
    if torch.func.debug_unwrap(buffer) is buffer and in_func_transform():
        # torch.func forbids writing to a tensor that the transformed function was not given.
        outside_transforms(Tensor.copy_, buffer, value)
    else:
        buffer.copy_(value.detach())


def _process_streams(
    adapt: Adapt,
    layout: FilterLayout,
    rule: Rule,
    state: dict[str, Tensor],
    x: Tensor,
    d: Tensor,
    paired: Tensor | None,
    trace: bool,
) -> tuple[Tensor, Tensor | None, Tensor, dict[str, Tensor]]:
    form = (layout.widely_linear, layout.convention)
    own_state: dict[str, Any] = {name: state[name] for name in rule._fields if name in state}
    rule, line, peak = rule._replace(**own_state), state["delay_line"], state["peak"]
    recent = flatten_weight(torch.cat([state["past_weights"], state["weight"][:, None]], 1), *form)
    outputs, trajectory = [d[:, :0] + x[:, :0].sum()], [recent[:, :0]]
    failures = [torch.zeros(len(x), 0, dtype=torch.bool, device=x.device)]
    masks = torch.zeros_like(x[..., 0, 0], dtype=torch.bool) if paired is None else paired
    blocks = zip(*(signal.split(_BLOCK, 1) for signal in (x, d, masks)), strict=True)
    for samples, targets, mask in blocks if x.shape[1] else ():
        count = samples.shape[1]
        line = torch.cat([line, samples], 1)
        inputs = regressors(line, layout.taps, layout.widely_linear)
        if paired is None and not layout.lookback:
            adapted = Adapted(recent[:, -1:].expand(-1, count, -1, -1, -1), mask, rule)
        else:
            adapted = adapt(rule, recent[:, -1], inputs, targets, mask)
        inputs, weights = inputs[:, -count:], torch.cat([recent, adapted.weights], 1)
        linear = respond(weights[:, :count], inputs)
        outputs.append(linear.tanh() if layout.squashed else linear)
        with torch.no_grad():
            current = respond(weights[:, -count - 1 : -1], inputs)
            errors = targets - (current.tanh() if layout.squashed else current)
            exploded, peak = _find_explosions(errors, targets, mask, peak)
            finite = linear.isfinite().flatten(2).all(2) & errors.isfinite().flatten(2).all(2)
            finite &= adapted.weights.isfinite().flatten(2).all(2)
            failures.append(~finite | (exploded & adapted.overshoots))
        if trace:
            trajectory.append(adapted.weights)
        rule, line, recent = adapted.rule, line[:, count:], weights[:, count:]
    recent = unflatten_weight(recent, layout.taps, *form)
    state = state | {name: value for name, value in rule._asdict().items() if name in state}
    state |= {"weight": recent[:, -1], "past_weights": recent[:, :-1]}
    state |= {"delay_line": line, "peak": peak}
    weights_seen = unflatten_weight(torch.cat(trajectory, 1), layout.taps, *form) if trace else None
    return torch.cat(outputs, 1), weights_seen, torch.cat(failures, 1), state


def respond(weight: Tensor, x: Tensor) -> Tensor:
    """Σₙ w[n] x[n] for flat weights ``(..., out, N, 4)`` and regressors ``(..., N, 4)``."""
    return mul(weight, x.unsqueeze(-3)).sum(-2)


def track_level(level: Tensor, energy: Tensor) -> Tensor:
    """The decaying peak of ‖x‖² after each sample. ``energy`` is ``(streams, T)``, 0 if skipped."""
    decay = LEVEL_DECAY ** (energy > 0).cumsum(1).double()
    return decay * (energy / decay).cummax(1).values.maximum(level[:, None])


def _find_explosions(
    errors: Tensor, targets: Tensor, paired: Tensor, peak: Tensor
) -> tuple[Tensor, Tensor]:
    """Which errors dwarf every target so far, and the new peak. The kernels do the same."""
    misses, sizes = (t.double().square().sum((-2, -1)) * paired for t in (errors, targets))
    # Preset weights can err before any target is non-zero: the first error then sets the scale.
    started = (peak[:, None] > 0) | ((misses + sizes > 0).cumsum(1) > 1)
    peaks = torch.where(started, sizes, sizes + misses).cummax(1).values.maximum(peak[:, None])
    return misses > DIVERGENCE_RATIO * peaks, peaks[:, -1]
