"""Copies between the module's layout and the kernel's."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math

import numpy as np

from qtorch._core.table import CONJUGATE_SIGNS, INVOLUTION_SIGNS
from qtorch._kernels.cpu.jit import helper
from qtorch._kernels.cpu.quaternions import put, read

_CONJUGATE = np.ascontiguousarray(CONJUGATE_SIGNS)


@helper
def exchange_weights(stored, flat, conjugated, loading):
    """Copy weights ``(copies, out, in, taps, 4)`` into ``flat``, or back. Say if all are finite."""
    copies, outputs, inputs, taps, _ = stored.shape
    finite = True
    for mu, o, i, k, a in np.ndindex(copies, outputs, inputs, taps, 4):
        sign, n = _CONJUGATE[a] if conjugated else 1.0, (k * copies + mu) * inputs + i
        if loading:
            flat[o, a, n] = sign * stored[mu, o, i, k, a]
        else:
            stored[mu, o, i, k, a] = sign * flat[o, a, n]
            finite &= math.isfinite(stored[mu, o, i, k, a])
    return finite


@helper
def copy_flat(source, target):
    for n in range(source.size):
        target.flat[n] = source.flat[n]


@helper
def feed_line(line, end, samples, copies):
    """Write samples, oldest first, backwards from `end`."""
    inputs = samples.shape[1]
    for mu in range(copies):
        s = read(INVOLUTION_SIGNS[mu])
        for i in range(inputs):
            for t in range(len(samples)):
                x, at = read(samples[t, i]), end - (t + 1) * copies * inputs + mu * inputs + i
                put(line, at, (x[0], s[1] * x[1], s[2] * x[2], s[3] * x[3]))
