"""Filtering in torch ops, block by block: for gradients, and wherever else no kernel serves."""

from collections import deque
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from qtorch._core.dispatch import full_precision
from qtorch._core.kinks import jump, may_be_differentiated
from qtorch._kernels.filter_rules import (
    DIVERGENCE_RATIO,
    LEVEL_WINDOW,
    MIN_DIVISOR,
    FilterFailure,
    FilterLayout,
    Rule,
    divisor_floor,
    state_shapes,
)
from qtorch.algebra._product import mul
from qtorch.filters._guard import fold, kept_shares, raised_ceilings
from qtorch.filters._regressors import flatten_weight, regressors, unflatten_weight
from qtorch.filters._state import store

_BLOCK = 64


class Block(NamedTuple):
    """Consecutive samples. Tensors start with dimensions of streams and samples."""

    #: The regressors, after the layout's ``lookback`` earlier ones.
    x: Tensor
    d: Tensor
    #: Which samples have a usable target, and so cause an update.
    paired: Tensor
    #: The largest |d|² so far.
    peak: Tensor

    @property
    def floor(self) -> Tensor:
        """The least that an automatic setting may divide by."""
        return divisor_floor(torch.finfo(self.d.dtype).max) * self.peak + MIN_DIVISOR


class Adapted(NamedTuple):
    """The outcome of a block. Tensors start with dimensions of streams and samples."""

    #: The flat weights after each sample.
    weights: Tensor
    #: Whether a sample's update leaves a larger error than it found.
    overshoots: Tensor
    rule: Rule


#: One algorithm's update on a block: as ``AdaptiveFilter._adapt``.
Adapt = Callable[[Any, Tensor, Block], Adapted]


def run_filter(
    adapt: Adapt,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trace: bool,
    paused: tuple[Tensor, Tensor] | None,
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
    if paused is not None:
        state["paused"] = paused[1]
    store(buffers, {name: value.view_as(buffers[name]) for name, value in state.items()})
    if single:
        return y[0], None if trajectory is None else trajectory[0]
    return y, trajectory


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
    ceilings = state.get("ceilings") if paired is not None else None
    parts = zip(*(signal.split(_BLOCK, 1) for signal in (x, d, masks)), strict=True)
    # Each with whether the guard shrinks weights at its first sample. It cannot at a later one.
    queue = deque((part, False) for part in parts if x.shape[1])
    while queue:
        part, shrinks = queue.popleft()
        (samples, targets, mask), weight = part, recent[:, -1]
        count, extended = samples.shape[1], torch.cat([line, samples], 1)
        all_inputs = regressors(extended, layout.taps, layout.widely_linear)
        inputs = all_inputs[:, -count:]
        sizes = targets.detach().double().square().sum((-2, -1)) * mask
        if ceilings is not None and shrinks:
            first = inputs[:, :1], targets[:, :1], mask[:, :1]
            shares = _judged(layout, ceilings[:, -1], weight[:, None], *first)[2]
            weight = (weight * shares[:, 0, :, None, None]).to(weight.dtype)
        if paired is None and not layout.lookback:
            adapted = Adapted(weight[:, None].expand(-1, count, -1, -1, -1), mask, rule)
        else:
            peaks = sizes.cummax(1).values.maximum(peak[:, None])
            adapted = adapt(rule, weight, Block(all_inputs, targets, mask, peaks))
        weights = torch.cat([recent, adapted.weights], 1)
        before = weights[:, -count - 1 : -1]
        if ceilings is None:
            current = respond(before, inputs)
        else:
            current, raised, shares = _judged(layout, ceilings[:, -1], before, inputs, *part[1:])
            due = (shares[:, int(shrinks) :] < 1).any(2).any(0)
            if layout.tracks_level and due.any():  # what follows that sample is void
                at = shrinks + int(due.int().argmax())
                queue.appendleft((tuple(t[:, at:] for t in part), True))
                if at:
                    queue.appendleft((tuple(t[:, :at] for t in part), shrinks))
                continue
            ceilings = torch.cat([ceilings, raised], 1)
        y = current
        if ceilings is not None and layout.tracks_level:  # the error is that of the weights kept
            current = current * shares.unsqueeze(-1)
        if layout.horizon > 1:
            y = respond(weights[:, :count].to(y.dtype), inputs.to(y.dtype))
        if layout.squashed:
            y, current = y.tanh(), current.tanh()
        elif ceilings is not None:
            y = y * fold(y, ceilings[:, :count] * mask.unsqueeze(-1)).unsqueeze(-1)
        outputs.append(y.to(x.dtype))
        with torch.no_grad():
            errors = targets - current
            exploded, peak = _find_explosions(errors, sizes, mask, peak)
            finite = (outputs[-1].isfinite() & errors.isfinite()).flatten(2).all(2)
            finite &= adapted.weights.isfinite().flatten(2).all(2)
            failures.append(~finite | (exploded & adapted.overshoots))
        if trace:
            trajectory.append(adapted.weights)
        rule, line, recent = adapted.rule, extended[:, count:], weights[:, count:]
        if ceilings is not None:
            state["ceilings"] = ceilings = ceilings[:, count:]
    recent = unflatten_weight(recent, layout.taps, *form)
    state = state | {name: value for name, value in rule._asdict().items() if name in state}
    state |= {"weight": recent[:, -1], "past_weights": recent[:, :-1]}
    state |= {"delay_line": line, "peak": peak}
    weights_seen = unflatten_weight(torch.cat(trajectory, 1), layout.taps, *form) if trace else None
    return torch.cat(outputs, 1), weights_seen, torch.cat(failures, 1), state


def respond(weight: Tensor, x: Tensor) -> Tensor:
    """Σₙ w[n] x[n] for flat weights ``(..., out, N, 4)`` and regressors ``(..., N, 4)``."""
    return mul(weight, x.unsqueeze(-3)).sum(-2)


def _judged(
    layout: FilterLayout, ceiling: Tensor, weights: Tensor, x: Tensor, d: Tensor, paired: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """What the weights before each sample give, the ceilings after it, and the shares to keep."""
    y = respond(weights.double(), x.double())  # it may be beyond float32 until it is folded
    ceilings = raised_ceilings(ceiling, weights, x, d, paired)
    return y, ceilings, kept_shares(y, d, ceilings, paired, layout.squashed)


def track_level(state: Tensor, energy: Tensor, paired: Tensor) -> tuple[Tensor, Tensor]:
    """The level at each sample of a block, which is shorter than a window, and its next state."""
    level, recent, count = state.unsqueeze(-1).unbind(1)
    counts, energy = count + paired.cumsum(1), energy * paired
    in_next = counts - paired.double() >= LEVEL_WINDOW
    this, following = (torch.stack([~in_next, in_next]) * energy).cummax(2).values
    recent = recent.maximum(this[:, -1:])
    levels = torch.where(in_next, recent, level).maximum(torch.where(in_next, following, this))
    count, following = counts[:, -1:], following[:, -1:]
    stays = torch.cat([levels[:, -1:], recent, count], 1)
    ends = torch.cat([recent.maximum(following), following, count - LEVEL_WINDOW], 1)
    return levels, torch.where(count < LEVEL_WINDOW, stays, ends)


def with_jumps(x: Tensor, divisors: Tensor, weight: Tensor, block: Block) -> Tensor:
    """Regressors whose derivative is NaN where the step's divisor is zero.

    They are silent there, and the faintest input would cause a whole update.
    """
    if not may_be_differentiated(x):
        return x
    errs = block.d.flatten(2).any(2) | weight.flatten(1).any(1, keepdim=True)
    jumps = (divisors == 0) & block.paired & (errs.cumsum(1) > 0)
    return jump(x, x, pad(jumps, (x.shape[1] - jumps.shape[1], 0))[..., None, None])


def _find_explosions(
    errors: Tensor, sizes: Tensor, paired: Tensor, peak: Tensor
) -> tuple[Tensor, Tensor]:
    """Which errors dwarf every |d|² so far, and the new peak. The kernels do the same."""
    misses = errors.double().square().sum((-2, -1)) * paired
    # Preset weights can err before any target is non-zero: the first error then sets the scale.
    started = (peak[:, None] > 0) | ((misses + sizes > 0).cumsum(1) > 1)
    peaks = torch.where(started, sizes, sizes + misses).cummax(1).values.maximum(peak[:, None])
    return misses > DIVERGENCE_RATIO * peaks, peaks[:, -1]
