"""The loop over streams and samples that all filters share."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math

import numpy as np
from numba.extending import overload

from qtorch._kernels.cpu.arrays import array_at
from qtorch._kernels.cpu.filters.affine import affine_update
from qtorch._kernels.cpu.filters.guard import fold, raised_ceiling, shrink
from qtorch._kernels.cpu.filters.lanes import WIDTH
from qtorch._kernels.cpu.filters.layout import copy_flat, exchange_weights, feed_line
from qtorch._kernels.cpu.filters.lms import lms_fast_loop, lms_update
from qtorch._kernels.cpu.filters.regressors import respond
from qtorch._kernels.cpu.filters.rls import rls_update
from qtorch._kernels.cpu.jit import UNCOUNTED, entry_point, helper
from qtorch._kernels.cpu.quaternions import add, get, put, read, scale, square, tanh, write
from qtorch._kernels.filter_rules import DIVERGENCE_RATIO, MIN_DIVISOR, AffineRule, LMSRule, RLSRule

_CHUNK = 256
_BOOLEANS = np.zeros(1, np.bool_)


def _update(rule, stream, w, line, at, width, errors, targets, paired, exploded, floor, scratch):
    """In compiled code, the update that the type of `rule` names.

    It takes the errors of the sample at `at`, and says whether it overshot.
    """
    raise NotImplementedError


@overload(_update, jit_options={"forceinline": True, **UNCOUNTED})
def _select_update(
    rule, stream, w, line, at, width, errors, targets, paired, exploded, floor, scratch
):
    updates = {LMSRule: lms_update, RLSRule: rls_update, AffineRule: affine_update}
    return updates[rule.instance_class]


def _fast_loop(rule, stream, w, line, at, width, d, y, start, stop, peak, ceiling, faintest):
    """In compiled code, QLMS takes `lms_fast_loop`. The other algorithms have none."""
    return start, peak, ceiling


@overload(_fast_loop, jit_options=UNCOUNTED)
def _select_fast_loop(rule, stream, w, line, at, width, d, y, start, stop, peak, ceiling, faintest):
    return lms_fast_loop if rule.instance_class is LMSRule else _fast_loop


@helper
def _run_stream(rule, state, stream, x, d, mask, y, trajectory, options, space):
    """Filter one stream. Return the index of the sample at which it failed, or -1."""
    weight, past_weights, delay_line, peaks, stored_ceilings = state
    conjugated, squashed, shrinks, faintest = options
    stored, past, delay = weight[stream], past_weights[stream], delay_line[stream]
    w, ring, ceilings, line, errors, no_targets, scratch = space
    copies, outputs, inputs, _, _ = stored.shape
    width, lag = copies * inputs, len(past)
    chunk = line.shape[1] // width - len(delay)
    exchange_weights(stored, w, conjugated, True)
    for slot in range(lag):
        exchange_weights(past[slot], ring[slot], conjugated, True)
    feed_line(line, line.shape[1], delay, copies)
    peak, slot, guarded = peaks[stream], 0, len(stored_ceilings) > 0
    if guarded:
        copy_flat(stored_ceilings[stream], ceilings)
    largest = np.finfo(y.dtype).max
    plain = outputs == 1 and len(d) > 0 and not (lag or len(mask) or len(trajectory) or squashed)

    for start in range(0, len(x), chunk):
        stop, at = min(start + chunk, len(x)), chunk * width
        feed_line(line, at, x[start:stop], copies)
        first = start
        if plain and peak > 0:
            first, peak, ceilings[0, 0] = _fast_loop(
                rule, stream, w[0], line, at, width, d, y, start, stop,
                peak, ceilings[0, 0], faintest,
            )  # fmt: skip
            at -= (first - start) * width
        for t in range(first, stop):
            at -= width
            paired = len(d) > 0 and (len(mask) == 0 or mask[t])
            targets = d[t] if len(d) else no_targets
            miss = size = 0.0
            for o in range(outputs):
                current = respond(w[o], line, at)
                output = respond(ring[slot, o], line, at) if lag else current
                if guarded and paired and not squashed:
                    output = scale(fold(output, ceilings[slot, o]), output)
                if lag:
                    copy_flat(w[o], ring[slot, o])
                    ceilings[slot, o] = ceilings[lag, o]
                if guarded and paired:
                    target = read(targets[o])
                    ceilings[lag, o] = raised_ceiling(ceilings[lag, o], target, w[o], line, at)
                    if shrinks:
                        current = shrink(w[o], current, target, ceilings[lag, o], squashed)
                if not abs(output[0]) + abs(output[1]) + abs(output[2]) + abs(output[3]) <= largest:
                    return t
                if squashed:
                    current, output = tanh(current), tanh(output)
                write(y[t, o], output)
                error = add(read(targets[o]), scale(-1.0, current))
                miss, size = miss + square(error), size + square(read(targets[o]))
                write(errors[o], error)
                if squashed:
                    for a in range(4):
                        errors[o, a] *= 1 - current[a] * current[a]
            slot = slot + 1 if slot + 1 < lag else 0
            if paired:
                # Preset weights can err while all targets are zero. The error then sets the scale.
                peak = max(peak, size) if peak > 0 else size + miss
            exploded = paired and not miss <= DIVERGENCE_RATIO * peak
            floor = faintest * peak + MIN_DIVISOR
            overshot = _update(
                rule, stream, w, line, at, width, errors, targets, paired, exploded, floor, scratch
            )
            if exploded and (overshot or math.isnan(miss)):
                return t
            if len(trajectory):
                exchange_weights(trajectory[t], w, conjugated, False)
        for n in range(len(delay) * width - 1, -1, -1):
            put(line, chunk * width + n, get(line, at + n))

    for age, i in np.ndindex(len(delay), inputs):
        write(delay[-1 - age, i], get(line, (chunk + age) * width + i))
    for older in range(lag):
        exchange_weights(past[older], ring[(slot + older) % lag], conjugated, False)
    for age in range(lag + 1 if guarded else 0):
        copy_flat(ceilings[(slot + age) % lag if age < lag else lag], stored_ceilings[stream, age])
    peaks[stream] = peak
    return -1 if exchange_weights(stored, w, conjugated, False) else max(len(x) - 1, 0)


@entry_point
def _aligned(size):
    """An array that starts a cache line. A vector that spans two is slow to store and reload."""
    spare = np.empty(size + WIDTH)
    start = -(np.int64(spare.ctypes.data) // 8) % WIDTH
    return spare[start : start + size]


@entry_point
def run_streams(
    rule, weight, past_weights, delay_line, peak, ceilings,
    x_at, d_at, mask_at, y_at, trajectory_at, length, conjugated, squashed, shrinks, faintest,
    start, stop, first, last,
):  # fmt: skip
    """Filter a range of samples of a range of streams, in place.

    The signals come as addresses, with 0 for none. Return the earliest sample that failed, or -1.
    """
    streams, copies, outputs, inputs, taps, _ = weight.shape
    x = array_at(x_at, (streams, length, inputs, 4), weight)
    y = array_at(y_at, (streams, length, outputs, 4), weight)
    d = array_at(d_at, (streams, length if d_at else 0, outputs, 4), weight)
    mask = array_at(mask_at, (streams, length if mask_at else 0), _BOOLEANS)
    kept = length if trajectory_at else 0
    trajectory = array_at(trajectory_at, (streams, kept, copies, outputs, inputs, taps, 4), weight)
    state = weight, past_weights, delay_line, peak, ceilings
    options = conjugated, squashed, shrinks, faintest
    size, delay = copies * inputs * taps, delay_line.shape[1]
    order, chunk = delay - taps + 2, max(1, min(_CHUNK, stop - start))
    space = (
        _aligned(outputs * 4 * size).reshape(outputs, 4, size),
        np.empty((past_weights.shape[1], outputs, 4, size)),
        np.full((past_weights.shape[1] + 1, outputs), np.inf),  # which stays if there is no guard
        np.empty((4, (chunk + delay) * copies * inputs)),
        np.empty((outputs, 4)),
        np.zeros((outputs, 4), x.dtype),
        (np.empty((2, 4, size)), np.empty((order + 1, order, 4))),
    )
    earliest = -1
    for s in range(first, last):
        given = x[s][start:stop], d[s][start:stop], mask[s][start:stop]
        results = y[s][start:stop], trajectory[s][start:stop]
        failure = _run_stream(rule, state, s, *given, *results, options, space)
        if failure >= 0 and (earliest < 0 or start + failure < earliest):
            earliest = start + failure
    return earliest
