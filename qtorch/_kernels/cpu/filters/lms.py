"""QLMS's update."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import numpy as np

from qtorch._kernels.cpu.filters.regressors import add_correction, energy_of, respond, track_level
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.quaternions import add, read, scale, square, write
from qtorch._kernels.filter_rules import DIVERGENCE_RATIO, HEADROOM, MIN_DIVISOR


def lms_update(rule, stream, w, line, at, width, errors, targets, paired, exploded, floor, scratch):
    if not paired:
        return False
    kept, scaled = 1.0 - rule.step * rule.leak, rule.normalized or rule.share > 0
    energy = energy_of(line, at, w.shape[2]) if scaled or exploded else 0.0
    step = _scaled_step(rule, stream, energy, floor) if scaled else rule.step
    for o in range(len(w)):
        add_correction(w[o], kept, scale(step, read(errors[o])), line, at)
    return abs(step * energy - kept) > 1


def lms_fast_loop(rule, stream, w, line, at, width, d, y, start, stop, peak, ceiling, faintest):
    """The loop for one output and no options. It stops at any sample that may burst or diverge."""
    kept, largest = 1.0 - rule.step * rule.leak, min(np.finfo(y.dtype).max / 2, 1e150) ** 2
    for t in range(start, stop):
        at -= width
        output, target = respond(w, line, at), read(d[t, 0])
        error = add(target, scale(-1.0, output))
        miss, size, step = square(error), square(target), rule.step
        if not (miss <= DIVERGENCE_RATIO * peak and miss <= largest):
            return t, peak, ceiling
        peak = max(peak, size)
        if rule.share > 0:
            if not square(output) < HEADROOM * ceiling:
                return t, peak, ceiling
            ceiling = max(ceiling, size)
        if rule.normalized or rule.share > 0:
            energy = energy_of(line, at, w.shape[1])
            step = _scaled_step(rule, stream, energy, faintest * peak + MIN_DIVISOR)
        add_correction(w, kept, scale(step, error), line, at)
        write(y[t, 0], output)
    return stop, peak, ceiling


@inlined
def _scaled_step(rule, stream, energy, floor):
    divisor = rule.eps + energy if rule.normalized else 0.0
    if rule.share > 0:
        divisor = max(divisor + rule.share * track_level(rule.level, stream, energy), floor)
    return rule.step / divisor if energy > 0 else rule.step
