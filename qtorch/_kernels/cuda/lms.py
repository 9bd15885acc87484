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
from qtorch._kernels.cuda.launch import ALL_REGISTERS, prepare
from qtorch._kernels.cuda.layouts import dense, dense_copy
from qtorch._kernels.cuda.quaternions import product
from qtorch._kernels.filter_rules import (
    DIVERGENCE_RATIO,
    LEVEL_DECAY,
    FilterFailure,
    FilterLayout,
    LMSRule,
)

_DIVERGENCE_RATIO, _LEVEL_DECAY = tl.constexpr(DIVERGENCE_RATIO), tl.constexpr(LEVEL_DECAY)
_AHEAD = 3


def run_lms(
    owner: object,
    layout: FilterLayout,
    rule: LMSRule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
) -> Callable[..., tuple[Tensor, None]]:
    length, copies = x.shape[-3], 4 if layout.widely_linear else 1
    names = "weight", "peak", *["level"] * bool(rule.share)
    outputs, terms = map(next_power_of_two, (layout.outputs, copies * layout.inputs * layout.taps))
    kinds = buffers["weight"], buffers["peak"], buffers["level"] if rule.share else None
    launch = prepare(
        _run,
        layout.streams,
        (x, d, paired, x, torch.int32, *kinds, *[0.0] * 4),
        (length, copies, layout.outputs, layout.inputs, layout.taps),
        LARGEST=torch.finfo(x.dtype).max,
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
        launch(
            line,
            *(t if t is None else dense(t) for t in (d, paired)),
            *(output, failures, state["weight"], state["peak"], state.get("level")),
            *(rule.step, rule.eps, 1 - rule.step * rule.leak, rule.share),
        )
        if (failure := int(failures.min())) < length:
            raise FilterFailure(failure)
        buffers["delay_line"].copy_(line[..., length:, :, :])
        for name, value in state.items() if d is not None else ():
            buffers[name].copy_(value)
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
def _energy(q):
    return tl.sum(tl.sum(q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3], 1), 0)


@triton.jit
def _overflows(q, LARGEST: tl.constexpr):
    """Whether any component is NaN, or too large to store."""
    fits = tl.abs(q[0]) <= _double(LARGEST)
    for part in tl.static_range(1, 4):
        fits &= tl.abs(q[part]) <= _double(LARGEST)
    return tl.min(tl.min(fits.to(tl.int32), 1), 0) == 0


@triton.jit
def _updated(w, kept, rate, error, x, adapts):
    scaled = rate * error[0], rate * error[1], rate * error[2], rate * error[3]
    change = product(scaled, _conjugate(x))
    return (
        tl.where(adapts, kept * w[0] + change[0], w[0]),
        tl.where(adapts, kept * w[1] + change[1], w[1]),
        tl.where(adapts, kept * w[2] + change[2], w[2]),
        tl.where(adapts, kept * w[3] + change[3], w[3]),
    )


@triton.jit
def _run(
    line, d, paired, y, failures, weight, peaks, levels,
    step: tl.float64, eps: tl.float64, kept: tl.float64, share: tl.float64, sizes,
    LARGEST: tl.constexpr, NORMALIZED: tl.constexpr, CONJUGATED: tl.constexpr,
    OUTPUTS: tl.constexpr, TERMS: tl.constexpr, AHEAD: tl.constexpr,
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
    peak, level, failure = tl.load(peaks + stream), _double(0), tl.full((), length, tl.int32)
    if levels is not None:
        level = tl.load(levels + stream)
    # Samples are loaded some steps early, or each step would wait for memory.
    for t in tl.range(length, num_stages=AHEAD):
        oldest = line + 4 * (stream * (length + taps - 1) + t) * inputs
        sample = 4 * ((stream * length + t) * outputs + rows)
        x = _involution(_load(oldest + in_line, has_term), involution)
        if d is not None:
            target = _load(d + sample, has_row)
        output = _row_sums(product(w, x))
        _store(y + sample, output, has_row)
        fails = _overflows(output, LARGEST)
        if d is not None:
            adapts = tl.full((), 1, tl.int1)
            if paired is not None:
                adapts = tl.load(paired + stream * length + t) != 0
            error = (
                target[0] - output[0],
                target[1] - output[1],
                target[2] - output[2],
                target[3] - output[3],
            )
            miss, size, energy = _energy(error), _energy(target), _energy(x)
            # Preset weights can err while all targets are zero. The error then sets the scale.
            peak = tl.where(adapts, tl.where(peak > 0, tl.maximum(peak, size), size + miss), peak)
            divisor, rate = _double(0), _double(step)
            if NORMALIZED:
                divisor = _double(eps) + energy
            if levels is not None:
                tracked = tl.maximum(level * _double(_LEVEL_DECAY), energy)
                level = tl.where(adapts & (energy > 0), tracked, level)
                divisor += _double(share) * level
            if NORMALIZED or levels is not None:
                rate /= tl.where(energy > 0, divisor, 1.0)
            overshoots = tl.abs(rate * energy - _double(kept)) > 1
            exploded = miss > _double(_DIVERGENCE_RATIO) * peak
            fails |= adapts & ((miss != miss) | (exploded & overshoots))
            w = _updated(w, _double(kept), rate, error, x, adapts)
        failure = tl.where(fails, tl.minimum(failure, t), failure)

    failure = tl.where(_overflows(w, LARGEST), tl.minimum(failure, length - 1), failure)
    if CONJUGATED:
        w = _conjugate(w)
    tl.debug_barrier()  # every thread has read the state that is now overwritten
    _store(weights, w, has_row & has_term)
    tl.store(failures + stream, failure)
    tl.store(peaks + stream, peak)
    if levels is not None:
        tl.store(levels + stream, level)
