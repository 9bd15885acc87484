"""QLMS's loop over samples. A program keeps one stream's weights in registers, in float64.

It writes only new tensors, which replace the filter's state if no stream has failed.
A quaternion tile is a tuple of four here: splitting tiles inside the loop makes Triton copy all the
weights to every thread.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Callable, Mapping
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._core.numerics import next_power_of_two
from qtorch._kernels import filter_rules
from qtorch._kernels.cuda.launch import ALL_REGISTERS, prepare
from qtorch._kernels.cuda.layouts import dense, dense_copy
from qtorch._kernels.cuda.quaternions import product
from qtorch._kernels.filter_rules import FilterFailure, FilterLayout, LMSRule

_DIVERGENCE_RATIO = tl.constexpr(filter_rules.DIVERGENCE_RATIO)
_LEVEL_WINDOW = tl.constexpr(filter_rules.LEVEL_WINDOW)
_HEADROOM = tl.constexpr(filter_rules.HEADROOM)
_PRESET_CEILING = tl.constexpr(filter_rules.PRESET_CEILING)
_MIN_DIVISOR = tl.constexpr(filter_rules.MIN_DIVISOR)
_AHEAD = 3
_STATE = "weight", "peak", "level", "ceilings"
# Python sees Ctrl-C only between launches. Each takes at most so many samples of a stream, and so
# many updates of a weight in all.
_MOST_SAMPLES, _MOST_UPDATES = 2**16, 2**32


def run_lms(
    owner: object,
    layout: FilterLayout,
    rule: LMSRule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
    paused: tuple[Tensor, Tensor] | None,
) -> Callable[..., tuple[Tensor, None]]:
    length, copies = x.shape[-3], 4 if layout.widely_linear else 1
    names = "weight", "peak", *["level"] * bool(rule.share), *["ceilings"] * layout.guarded
    outputs, terms = map(next_power_of_two, (layout.outputs, copies * layout.inputs * layout.taps))
    kinds = [buffers[name] if name in names else None for name in _STATE]
    at_once = max(min(_MOST_SAMPLES, _MOST_UPDATES // (layout.streams * outputs * terms)), 1)
    launch = prepare(
        _run,
        layout.streams,
        (x, d, paired, x, torch.int32, *kinds, *[0.0] * 6),
        (length, copies, layout.outputs, layout.inputs, layout.taps),
        LARGEST=torch.finfo(x.dtype).max,
        FAINTEST=filter_rules.divisor_floor(torch.finfo(x.dtype).max),
        NORMALIZED=rule.normalized,
        CONJUGATED=layout.convention == "H",
        OUTPUTS=outputs,
        TERMS=terms,
        AHEAD=_AHEAD,
        num_warps=min(max(outputs * terms // 32, 1), 8),
        **ALL_REGISTERS,
    )

    def run(*_: Any) -> tuple[Tensor, None]:  # its plans are not cached, so this is that call
        line = torch.cat([buffers["delay_line"], x], -3).contiguous()
        output = x.new_empty(*layout.leading, length, layout.outputs, 4)
        failures = x.new_empty(layout.streams, dtype=torch.int32)
        state = {name: dense_copy(buffers[name]) for name in names}
        signals = line, *(t if t is None else dense(t) for t in (d, paired)), output
        settings = rule.step, rule.eps, 1 - rule.step * rule.leak, rule.share
        stop = 0.0
        while stop < length:
            start, stop = stop, float(min(stop + at_once, length))
            launch(*signals, failures, *map(state.get, _STATE), *settings, start, stop)
            if (failure := int(failures.min())) < length:
                raise FilterFailure(failure)
        changes = [(buffers[name], state[name]) for name in names if d is not None]
        changes.append((buffers["delay_line"], line[..., length:, :, :]))
        filter_rules.all_or_none(Tensor.copy_, [*changes, paused] if paused else changes)
        return output, None

    return run


@triton.jit
def _double(value):
    return tl.full((), value, tl.float64)


@triton.jit
def _load(first, mask):
    """Quaternions in float64."""
    w, x = tl.load(first, mask, 0.0), tl.load(first + 1, mask, 0.0)
    y, z = tl.load(first + 2, mask, 0.0), tl.load(first + 3, mask, 0.0)
    return w.to(tl.float64), x.to(tl.float64), y.to(tl.float64), z.to(tl.float64)


@triton.jit
def _store(first, q, mask):
    for part in tl.static_range(4):
        tl.store(first + part, q[part], mask)


@triton.jit
def _conjugate(q):
    return q[0], -q[1], -q[2], -q[3]


@triton.jit
def _involution(q, involution):
    """μ q μ⁻¹, where ``involution`` numbers μ among 1, i, j and k from 0."""
    return (
        q[0],
        tl.where(involution > 1, -q[1], q[1]),
        tl.where(involution % 2 == 1, -q[2], q[2]),
        tl.where(involution % 3 > 0, -q[3], q[3]),
    )


@triton.jit
def _row_sums(q):
    w, x = tl.sum(q[0], 1, keep_dims=True), tl.sum(q[1], 1, keep_dims=True)
    return w, x, tl.sum(q[2], 1, keep_dims=True), tl.sum(q[3], 1, keep_dims=True)


@triton.jit
def _square(q):
    return q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3]


@triton.jit
def _energy(q):
    return tl.sum(tl.sum(_square(q), 1), 0)


@triton.jit
def _scaled(factor, q):
    return factor * q[0], factor * q[1], factor * q[2], factor * q[3]


@triton.jit
def _fold(size, ceiling):
    """The factors that fold outputs of this |y|² back under their bounds."""
    bound = _double(_HEADROOM) * ceiling
    folds = (size > bound) & (bound > 0)
    return tl.where(folds, bound, 1.0) / tl.where(folds, size, 1.0)


@triton.jit
def _overflows(q, LARGEST: tl.constexpr):
    """Whether any component is NaN, or too large to store."""
    fits = tl.abs(q[0]) <= _double(LARGEST)
    for part in tl.static_range(1, 4):
        fits &= tl.abs(q[part]) <= _double(LARGEST)
    return tl.min(tl.min(fits.to(tl.int32), 1), 0) == 0


@triton.jit
def _updated(w, kept, rate, error, x, adapts):
    change = product(_scaled(rate, error), _conjugate(x))
    return (
        tl.where(adapts, kept * w[0] + change[0], w[0]),
        tl.where(adapts, kept * w[1] + change[1], w[1]),
        tl.where(adapts, kept * w[2] + change[2], w[2]),
        tl.where(adapts, kept * w[3] + change[3], w[3]),
    )


@triton.jit
def _run(
    line, d, paired, y, failures, weight, peaks, levels, ceilings,
    step: tl.float64, eps: tl.float64, kept: tl.float64, share: tl.float64,
    start: tl.float64, stop: tl.float64, sizes,
    LARGEST: tl.constexpr, FAINTEST: tl.constexpr, NORMALIZED: tl.constexpr,
    CONJUGATED: tl.constexpr, OUTPUTS: tl.constexpr, TERMS: tl.constexpr, AHEAD: tl.constexpr,
):  # fmt: skip
    length, copies, outputs, inputs, taps = sizes
    stream = tl.program_id(0).to(tl.int64)
    rows, terms = tl.arange(0, OUTPUTS)[:, None], tl.arange(0, TERMS)[None, :]
    involution, tap, feature = terms // (inputs * taps), terms % taps, terms // taps % inputs
    has_row, has_term = rows < outputs, involution < copies
    in_line = 4 * ((taps - 1 - tap) * inputs + feature)
    connection = ((stream * copies + involution) * outputs + rows) * inputs + feature
    weights = weight + 4 * (connection * taps + tap)

    w = _load(weights, has_row & has_term)
    if CONJUGATED:
        w = _conjugate(w)
    peak, failure = tl.load(peaks + stream), tl.full((), length, tl.int32)
    if levels is not None:
        levels += 3 * stream
        level, recent, count = tl.load(levels), tl.load(levels + 1), tl.load(levels + 2)
    if ceilings is not None:
        ceilings += stream * outputs + rows
        ceiling = tl.load(ceilings, has_row, 0.0)
        # Until a ceiling is set, only the leak changes that output's weights.
        preset = _double(_PRESET_CEILING) * tl.sum(_square(w), 1, keep_dims=True)
    first, last = _double(start).to(tl.int32), _double(stop).to(tl.int32)
    # Samples are loaded some steps early, or each step would wait for memory.
    for t in tl.range(first, last, num_stages=AHEAD):
        oldest = line + 4 * (stream * (length + taps - 1) + t) * inputs
        sample = 4 * ((stream * length + t) * outputs + rows)
        x = _involution(_load(oldest + in_line, has_term), involution)
        if d is not None:
            target = _load(d + sample, has_row)
        output = _row_sums(product(w, x))
        shown = output
        if d is not None:
            adapts, energy = tl.full((), 1, tl.int1), _energy(x)
            if paired is not None:
                adapts = tl.load(paired + stream * length + t) != 0
            if ceilings is not None:
                before, power = ceiling, _square(output)
                raised = tl.maximum(tl.where(before > 0, before, preset * energy), _square(target))
                ceiling = tl.where(adapts, raised, before)
                preset = tl.where(adapts, _double(kept) * _double(kept) * preset, preset)
                # This is rare, and its divisions would hold up every sample.
                if adapts & (tl.max(tl.max(power - _double(_HEADROOM) * before, 1), 0) > 0):
                    shown, left = _scaled(_fold(power, before), output), _fold(power, ceiling)
                    w, output = _scaled(left, w), _scaled(left, output)
        _store(y + sample, shown, has_row)
        fails = _overflows(shown, LARGEST)
        if d is not None:
            error = (
                target[0] - output[0],
                target[1] - output[1],
                target[2] - output[2],
                target[3] - output[3],
            )
            miss, size = _energy(error), _energy(target)
            # Preset weights can err while all targets are zero. The error then sets the scale.
            peak = tl.where(adapts, tl.where(peak > 0, tl.maximum(peak, size), size + miss), peak)
            divisor, rate = _double(0), _double(step)
            if NORMALIZED:
                divisor = _double(eps) + energy
            if levels is not None:
                heard = tl.where(adapts, energy, 0.0)
                level, recent = tl.maximum(level, heard), tl.maximum(recent, heard)
                floor = _double(FAINTEST) * peak + _double(_MIN_DIVISOR)
                divisor = tl.maximum(divisor + _double(share) * level, floor)
                count += adapts.to(tl.float64)
                ends = count >= _double(_LEVEL_WINDOW)
                level = tl.where(ends, recent, level)
                recent, count = tl.where(ends, 0.0, recent), tl.where(ends, 0.0, count)
            if NORMALIZED or levels is not None:
                rate /= tl.where(energy > 0, divisor, 1.0)
            overshoots = tl.abs(rate * energy - _double(kept)) > 1
            exploded = miss > _double(_DIVERGENCE_RATIO) * peak
            fails |= adapts & ((miss != miss) | (exploded & overshoots))
            w = _updated(w, _double(kept), rate, error, x, adapts)
        failure = tl.where(fails, tl.minimum(failure, t), failure)

    failure = tl.where(_overflows(w, LARGEST), tl.minimum(failure, last - 1), failure)
    if CONJUGATED:
        w = _conjugate(w)
    tl.debug_barrier()  # every thread has read the state that is now overwritten
    _store(weights, w, has_row & has_term)
    tl.store(failures + stream, failure)
    tl.store(peaks + stream, peak)
    if levels is not None:
        tl.store(levels, level)
        tl.store(levels + 1, recent)
        tl.store(levels + 2, count)
    if ceilings is not None:
        tl.store(ceilings, ceiling, has_row)
