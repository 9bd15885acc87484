"""QLMS's update."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import numpy as np

from qtorch._kernels.cpu.filters.regressors import add_correction, energy_of, respond
from qtorch._kernels.cpu.quaternions import add, read, scale, square, write
from qtorch._kernels.filter_rules import DIVERGENCE_RATIO


def lms_update(
    rule, stream, w, line, at, width, errors, targets, paired, exploded, vectors, matrix
):
    if not paired:
        return False
    step, kept = rule.step, 1.0 - rule.step * rule.leak
    energy = energy_of(line, at, w.shape[2]) if rule.normalized or exploded else 0.0
    if rule.normalized and energy > 0:
        step /= rule.eps + energy
    for o in range(len(w)):
        add_correction(w[o], kept, scale(step, read(errors[o])), line, at)
    return abs(step * energy - kept) > 1


def lms_fast_loop(rule, w, line, at, width, d, y, start, stop, peak):
    """One output and no options. It leaves any sample that may diverge to the general loop."""
    kept, largest = 1.0 - rule.step * rule.leak, np.finfo(y.dtype).max
    for t in range(start, stop):
        at -= width
        output, target = respond(w, line, at), read(d[t, 0])
        error = add(target, scale(-1.0, output))
        miss, step = square(error), rule.step
        if not (miss <= DIVERGENCE_RATIO * peak and miss <= largest):
            return t, peak
        peak = max(peak, square(target))
        energy = energy_of(line, at, w.shape[1]) if rule.normalized else 0.0
        if energy > 0:
            step /= rule.eps + energy
        add_correction(w, kept, scale(step, error), line, at)
        write(y[t, 0], output)
    return stop, peak
