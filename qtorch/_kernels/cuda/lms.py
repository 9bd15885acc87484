"""QLMS's loop over samples. A program keeps one stream's weights in registers, in float64.

It writes only new tensors, which replace the filter's state if no stream has failed.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators

from collections.abc import Mapping

import torch
import triton
import triton.language as tl
from torch import Tensor

from qtorch._kernels.cuda.launch import launch, next_power_of_two
from qtorch._kernels.cuda.quaternions import conjugate, hamilton
from qtorch._kernels.filter_rules import (
    DIVERGENCE_RATIO,
    LEVEL_DECAY,
    FilterFailure,
    FilterLayout,
    LMSRule,
)

_DIVERGENCE_RATIO, _LEVEL_DECAY = tl.constexpr(DIVERGENCE_RATIO), tl.constexpr(LEVEL_DECAY)


def run_lms(
    owner: object,
    layout: FilterLayout,
    rule: LMSRule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
) -> tuple[Tensor, None]:
    length, copies = x.shape[-3], 4 if layout.widely_linear else 1
    line = torch.cat([buffers["delay_line"], x], -3).contiguous()
    output = x.new_empty(*layout.leading, length, layout.outputs, 4)
    failures = x.new_empty(layout.streams, dtype=torch.int32)
    names = "weight", "peak", *["level"] * bool(rule.share)
    state = {name: buffers[name].clone(memory_format=torch.contiguous_format) for name in names}
    outputs, terms = map(next_power_of_two, (layout.outputs, copies * layout.inputs * layout.taps))
    launch(
        _run,
        layout.streams,
        line,
        *(t if t is None else t.contiguous() for t in (d, paired)),
        *(output, failures, state["weight"], state["peak"], state.get("level")),
        (length, copies, layout.outputs, layout.inputs, layout.taps),
        *(rule.step, rule.eps, 1 - rule.step * rule.leak, rule.share),
        LARGEST=torch.finfo(x.dtype).max,
        NORMALIZED=rule.normalized,
        CONJUGATED=layout.convention == "H",
        OUTPUTS=outputs,
        TERMS=terms,
        num_warps=min(max(outputs * terms // 32, 1), 8),
    )
    if (failure := int(failures.min())) < length:
        raise FilterFailure(failure)
    buffers["delay_line"].copy_(line[..., length:, :, :])
    for name, value in state.items() if d is not None else ():
        buffers[name].copy_(value)
    return output, None


@triton.jit
def _double(value):
    return tl.full((), value, tl.float64)


@triton.jit
def _energy(q):
    return tl.sum(q * q)


@triton.jit
def _overflows(values, LARGEST: tl.constexpr):
    """Whether any is NaN, or too large to store."""
    return tl.min((tl.abs(values) <= _double(LARGEST)).to(tl.int32)) == 0


@triton.jit
def _run(
    line, d, paired, y, failures, weight, peaks, levels, sizes,
    step: tl.float64, eps: tl.float64, kept: tl.float64, share: tl.float64,
    LARGEST: tl.constexpr, NORMALIZED: tl.constexpr, CONJUGATED: tl.constexpr,
    OUTPUTS: tl.constexpr, TERMS: tl.constexpr,
):  # fmt: skip
    length, copies, outputs, inputs, taps = sizes
    stream, parts = tl.program_id(0).to(tl.int64), tl.arange(0, 4)[None, None, :]
    rows, terms = tl.arange(0, OUTPUTS)[:, None, None], tl.arange(0, TERMS)[None, :, None]
    involution, tap, feature = terms // (inputs * taps), terms % taps, terms // taps % inputs
    has_row, has_term = rows < outputs, involution < copies
    keeps_sign = (involution == 0) | (parts == 0) | (parts == involution)
    in_line = 4 * ((taps - 1 - tap) * inputs + feature) + parts
    connection = ((stream * copies + involution) * outputs + rows) * inputs + feature
    weights = weight + 4 * (connection * taps + tap) + parts

    w = tl.load(weights, has_row & has_term, 0.0).to(tl.float64)
    if CONJUGATED:
        w = conjugate(w)
    peak, level, failure = tl.load(peaks + stream), _double(0), tl.full((), length, tl.int32)
    if levels is not None:
        level = tl.load(levels + stream)
    for t in range(length):
        oldest = line + 4 * (stream * (length + taps - 1) + t) * inputs
        x = tl.load(oldest + in_line, has_term, 0.0).to(tl.float64)
        x = tl.where(keeps_sign, x, -x)
        output = tl.sum(hamilton(w, x), 1, keep_dims=True)
        sample = 4 * ((stream * length + t) * outputs + rows) + parts
        tl.store(y + sample, output, has_row)
        fails = _overflows(output, LARGEST)
        if d is not None:
            adapts = tl.full((), 1, tl.int1)
            if paired is not None:
                adapts = tl.load(paired + stream * length + t) != 0
            target = tl.load(d + sample, has_row, 0.0).to(tl.float64)
            error = target - output
            miss, size, energy = _energy(error), _energy(target), _energy(x)
            # Preset weights can err before any target is non-zero: that then sets the scale.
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
            w = tl.where(adapts, _double(kept) * w + hamilton(rate * error, conjugate(x)), w)
        failure = tl.where(fails, tl.minimum(failure, t), failure)

    failure = tl.where(_overflows(w, LARGEST), tl.minimum(failure, length - 1), failure)
    if CONJUGATED:
        w = conjugate(w)
    tl.debug_barrier()  # every thread has read the state that is now overwritten
    tl.store(weights, w, has_row & has_term)
    tl.store(failures + stream, failure)
    tl.store(peaks + stream, peak)
    if levels is not None:
        tl.store(levels + stream, level)
