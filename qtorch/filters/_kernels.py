"""The filters' compiled loops. They share a file because Numba's cache watches only one.

Arithmetic is in float64. Weights are ``(out, 4, N)`` and the delay line ``(4, length)``, newest
first, so that each component is contiguous and the loops over the regressor vectorise. Indices are
unsigned there, which spares each access a test for a negative one.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math

import numpy as np
from numba import uint64
from numba.extending import overload

from qtorch._core.compiled import UNCOUNTED, entry_point, hamilton, helper, inlined
from qtorch._core.table import CONJUGATE_SIGNS, INVOLUTION_SIGNS
from qtorch.filters._lanes import WIDTH, load, splat, store, total
from qtorch.filters._rules import (
    DIVERGENCE_RATIO,
    GRAM_LOADING,
    MAX_CONDITION,
    MIN_ENERGY,
    MIN_FADE,
    AffineRule,
    LMSRule,
    RLSRule,
)

_CHUNK = 256
_CONJUGATE = np.ascontiguousarray(CONJUGATE_SIGNS)


# Single quaternions, as tuples.


@inlined
def _conj(q):
    return q[0], -q[1], -q[2], -q[3]


@inlined
def _add(p, q):
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@inlined
def _scale(s, q):
    return s * q[0], s * q[1], s * q[2], s * q[3]


@inlined
def _square(q):
    return q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3]


@inlined
def _tanh(q):
    return math.tanh(q[0]), math.tanh(q[1]), math.tanh(q[2]), math.tanh(q[3])


@inlined
def _get(planes, n):
    n = uint64(n)
    return planes[0, n], planes[1, n], planes[2, n], planes[3, n]


@inlined
def _set(planes, n, q):
    n = uint64(n)
    planes[0, n], planes[1, n], planes[2, n], planes[3, n] = q


@inlined
def _read(row):
    return np.float64(row[0]), np.float64(row[1]), np.float64(row[2]), np.float64(row[3])


@inlined
def _write(row, q):
    row[0], row[1], row[2], row[3] = q


# The same arithmetic serves for WIDTH quaternions at once.


@inlined
def _load(planes, n):
    return load(planes, 0, n), load(planes, 1, n), load(planes, 2, n), load(planes, 3, n)


@inlined
def _store(planes, n, q):
    store(planes, 0, n, q[0])
    store(planes, 1, n, q[1])
    store(planes, 2, n, q[2])
    store(planes, 3, n, q[3])


@inlined
def _splat(q):
    return splat(q[0]), splat(q[1]), splat(q[2]), splat(q[3])


# Whole regressors.


@inlined
def _respond(w, line, at):
    size, result = w.shape[1], (0.0, 0.0, 0.0, 0.0)
    whole = size - size % WIDTH
    if whole:
        sums = hamilton(_load(w, 0), _load(line, at))
        for n in range(WIDTH, whole, WIDTH):
            sums = _add(sums, hamilton(_load(w, n), _load(line, at + n)))
        result = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
    for n in range(whole, size):
        result = _add(result, hamilton(_get(w, n), _get(line, at + n)))
    return result


@inlined
def _push(w, kept, error, line, at):
    """w ← kept · w + error · x*"""
    size, shares, errors = w.shape[1], splat(kept), _splat(error)
    whole = size - size % WIDTH
    for n in range(0, whole, WIDTH):
        _store(
            w, n, _add(_scale(shares, _load(w, n)), hamilton(errors, _conj(_load(line, at + n))))
        )
    for n in range(whole, size):
        _set(w, n, _add(_scale(kept, _get(w, n)), hamilton(error, _conj(_get(line, at + n)))))


@inlined
def _energy(line, at, size):
    whole, sums = size - size % WIDTH, splat(0.0)
    for n in range(0, whole, WIDTH):
        sums = sums + _square(_load(line, at + n))
    energy = total(sums)
    for n in range(whole, size):
        energy += _square(_get(line, at + n))
    return energy


# The algorithms. Each takes the errors of the sample at `at`, and says whether it overshot.


def _lms(rule, stream, w, line, at, width, errors, targets, paired, watched, vectors, matrix):
    if not paired:
        return False
    step, kept = rule.step, 1.0 - rule.step * rule.leak
    energy = _energy(line, at, w.shape[2]) if rule.normalized or watched else 0.0
    if rule.normalized and energy > 0:
        step /= rule.eps + energy
    for o in range(len(w)):
        _push(w[o], kept, _scale(step, _read(errors[o])), line, at)
    return abs(step * energy - kept) > 1


def _rls(rule, stream, w, line, at, width, errors, targets, paired, watched, vectors, matrix):
    size, beta = w.shape[2], rule.forgetting
    if not paired:
        return False
    if _energy(line, at, size) > 0:
        rule.fade[stream] = 1.0
    elif rule.fade[stream] < MIN_FADE:
        return False
    else:
        rule.fade[stream] *= beta
    state = (rule.factor[stream], rule.diagonal[stream], rule.energy[stream], beta)
    gain = vectors[0]
    if rule.factor.shape[2] == 4:
        alpha = _quaternion_gain(state, line, at, gain)
    else:
        alpha = 4 * _widely_linear_gain(state, line, at, width // 4, gain, vectors[1])
    for o in range(len(w)):
        _push(w[o], 1.0, _scale(1 / alpha, _read(errors[o])), gain, 0)
    return False


@inlined
def _bierman_pivot(state, j, power, squared_f, alpha):
    """Update entry j of D. Return the value that this sample uses, and the next alpha."""
    _, diagonal, energy, beta = state
    energy[j] = beta * energy[j] + power
    pivot = min(diagonal[j], MAX_CONDITION / (energy[j] + MIN_ENERGY))
    after = alpha + pivot * squared_f
    diagonal[j] = pivot * alpha / (after * beta)
    return pivot, after


@helper
def _quaternion_gain(state, line, at, gain):
    """Bierman's update. The Kalman gain is `gain` over the result."""
    factor, alpha = state[0], state[3]
    for j in range(len(factor)):
        column, x = factor[j], _get(line, at + j)
        f = x
        for n in range(j):
            f = _add(f, hamilton(_conj(_get(column, n)), _get(line, at + n)))
        pivot, after = _bierman_pivot(state, j, _square(x), _square(f), alpha)
        v, correction = _scale(pivot, f), _scale(-1 / alpha, _conj(f))
        for n in range(j):
            u, b = _get(column, n), _get(gain, n)
            _set(column, n, _add(u, hamilton(b, correction)))
            _set(gain, n, _add(b, hamilton(u, v)))
        _set(gain, j, v)
        alpha = after
    return alpha


@helper
def _widely_linear_gain(state, line, at, inputs, gain, scratch):
    """The same on the real components, with the gain then spread over the involutions."""
    factor, alpha = state[0], state[3]
    x, b = scratch[0], scratch[1]
    for start in range(0, len(x), 4 * inputs):
        for a in range(4):
            for i in range(inputs):
                x[start + a * inputs + i] = line[a, at + start + i]
    for j in range(len(factor)):
        column, f = factor[j, 0], x[j]
        for n in range(j):
            f += column[n] * x[n]
        pivot, after = _bierman_pivot(state, j, x[j] * x[j], f * f, alpha)
        v, correction = pivot * f, -f / alpha
        for n in range(j):
            column[n], b[n] = column[n] + b[n] * correction, b[n] + column[n] * v
        b[j] = v
        alpha = after
    for start in range(0, len(x), 4 * inputs):
        for mu in range(4):
            for a in range(4):
                for i in range(inputs):
                    value = INVOLUTION_SIGNS[mu, a] * b[start + a * inputs + i]
                    gain[a, start + mu * inputs + i] = value
    return alpha


def _affine(rule, stream, w, line, at, width, errors, targets, paired, watched, vectors, matrix):
    past, flags = rule.past_targets[stream], rule.past_paired[stream]
    order = len(past) + 1
    if paired:
        _factorize_gram(line, at, width, w.shape[2], flags, rule.eps, matrix)
        z = matrix[order]
        for o in range(len(w)):
            _write(z[0], _conj(_read(errors[o])))
            for age in range(1, order):
                y = _respond(w[o], line, at + age * width)
                error = _add(_read(past[-age, o]), _scale(-1.0, y))
                _write(z[age], _scale(np.float64(flags[-age]), _conj(error)))
            _solve_gram(matrix, z)
            for age in range(order):
                _push(w[o], 1.0, _scale(rule.step, _conj(_read(z[age]))), line, at + age * width)
    for older in range(order - 1):
        last = older == order - 2
        flags[older] = paired if last else flags[older + 1]
        for o in range(len(w)):
            _write(past[older, o], _read(targets[o]) if last else _read(past[older + 1, o]))
    return paired and abs(rule.step - 1) > 1


@helper
def _factorize_gram(line, at, width, size, flags, eps, lower):
    """The Cholesky factor of XᴴX + εI, without the samples that had no target."""
    for i in range(len(flags) + 1):
        for j in range(i + 1):
            entry = (0.0, 0.0, 0.0, 0.0)
            if (i == 0 or flags[-i]) and (j == 0 or flags[-j]):
                for n in range(size):
                    x_i, x_j = _get(line, at + i * width + n), _get(line, at + j * width + n)
                    entry = _add(entry, hamilton(_conj(x_i), x_j))
            loading = eps + GRAM_LOADING * entry[0] if entry[0] else 1.0
            for k in range(j):
                term = hamilton(_read(lower[i, k]), _conj(_read(lower[j, k])))
                entry = _add(entry, _scale(-1.0, term))
            if i == j:
                _write(lower[i, i], (math.sqrt(max(entry[0], 0.0) + loading), 0.0, 0.0, 0.0))
            else:
                _write(lower[i, j], _scale(1 / lower[j, j, 0], entry))


@helper
def _solve_gram(lower, z):
    for i in range(len(z)):
        total = _read(z[i])
        for k in range(i):
            total = _add(total, _scale(-1.0, hamilton(_read(lower[i, k]), _read(z[k]))))
        _write(z[i], _scale(1 / lower[i, i, 0], total))
    for i in range(len(z) - 1, -1, -1):
        total = _read(z[i])
        for k in range(i + 1, len(z)):
            total = _add(total, _scale(-1.0, hamilton(_conj(_read(lower[k, i])), _read(z[k]))))
        _write(z[i], _scale(1 / lower[i, i, 0], total))


def _update(rule, stream, w, line, at, width, errors, targets, paired, watched, vectors, matrix):
    """In compiled code, the algorithm that the type of `rule` names."""
    raise NotImplementedError


@overload(_update, jit_options={"forceinline": True, **UNCOUNTED})
def _select(rule, stream, w, line, at, width, errors, targets, paired, watched, vectors, matrix):
    return {LMSRule: _lms, RLSRule: _rls, AffineRule: _affine}[rule.instance_class]


def _lms_sprint(rule, w, line, at, width, d, y, start, stop, peak):
    """The commonest case, with nothing to do but adapt. It stops before any sample in doubt."""
    kept, largest = 1.0 - rule.step * rule.leak, np.finfo(y.dtype).max
    for t in range(start, stop):
        at -= width
        output, target = _respond(w, line, at), _read(d[t, 0])
        error = _add(target, _scale(-1.0, output))
        miss, step = _square(error), rule.step
        if not (miss <= DIVERGENCE_RATIO * peak and miss <= largest):
            return t, peak
        peak = max(peak, _square(target))
        energy = _energy(line, at, w.shape[1]) if rule.normalized else 0.0
        if energy > 0:
            step /= rule.eps + energy
        _push(w, kept, _scale(step, error), line, at)
        _write(y[t, 0], output)
    return stop, peak


def _sprint(rule, w, line, at, width, d, y, start, stop, peak):
    """In compiled code, QLMS takes the loop above. The other algorithms have none."""
    return start, peak


@overload(_sprint, jit_options=UNCOUNTED)
def _select_sprint(rule, w, line, at, width, d, y, start, stop, peak):
    return _lms_sprint if rule.instance_class is LMSRule else _sprint


# Between the module's layout and the kernel's.


@helper
def _exchange(stored, flat, conjugated, loading):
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
def _copy(source, target):
    for n in range(source.size):
        target.flat[n] = source.flat[n]


@helper
def _feed(line, end, samples, copies):
    """Write samples, oldest first, backwards from `end`."""
    inputs = samples.shape[1]
    for mu in range(copies):
        s = _read(INVOLUTION_SIGNS[mu])
        for i in range(inputs):
            for t in range(len(samples)):
                x, at = _read(samples[t, i]), end - (t + 1) * copies * inputs + mu * inputs + i
                _set(line, at, (x[0], s[1] * x[1], s[2] * x[2], s[3] * x[3]))


@helper
def _run_stream(rule, state, stream, x, d, mask, y, trajectory, conjugated, squashed, space):
    """Filter one stream. Return the index of the sample at which it failed, or -1."""
    stored, past, delay = state.weight[stream], state.past_weights[stream], state.delay_line[stream]
    w, ring, line, errors, no_targets, vectors, matrix = space
    copies, outputs, inputs, _, _ = stored.shape
    width, lag = copies * inputs, len(past)
    chunk = line.shape[1] // width - len(delay)
    _exchange(stored, w, conjugated, True)
    for slot in range(lag):
        _exchange(past[slot], ring[slot], conjugated, True)
    _feed(line, line.shape[1], delay, copies)
    peak, slot = state.peak[stream], 0
    largest = np.finfo(y.dtype).max
    plain = outputs == 1 and len(d) > 0 and not (lag or len(mask) or len(trajectory) or squashed)

    for start in range(0, len(x), chunk):
        stop, at = min(start + chunk, len(x)), chunk * width
        _feed(line, at, x[start:stop], copies)
        first = start
        if plain and peak > 0:
            first, peak = _sprint(rule, w[0], line, at, width, d, y, start, stop, peak)
            at -= (first - start) * width
        for t in range(first, stop):
            at -= width
            paired = len(d) > 0 and (len(mask) == 0 or mask[stream, t])
            targets = d[t] if len(d) else no_targets
            miss = size = 0.0
            for o in range(outputs):
                current = _respond(w[o], line, at)
                output = _respond(ring[slot, o], line, at) if lag else current
                if not abs(output[0]) + abs(output[1]) + abs(output[2]) + abs(output[3]) <= largest:
                    return t
                if squashed:
                    current, output = _tanh(current), _tanh(output)
                _write(y[t, o], output)
                error = _add(_read(targets[o]), _scale(-1.0, current))
                miss, size = miss + _square(error), size + _square(_read(targets[o]))
                _write(errors[o], error)
                if squashed:
                    for a in range(4):
                        errors[o, a] *= 1 - current[a] * current[a]
            if lag:
                _copy(w, ring[slot])
                slot = slot + 1 if slot + 1 < lag else 0
            if paired:
                # Preset weights can err before any target is non-zero: that then sets the scale.
                peak = max(peak, size) if peak > 0 else size + miss
            exploded = paired and not miss <= DIVERGENCE_RATIO * peak
            overshot = _update(
                rule, stream, w, line, at, width, errors, targets, paired, exploded, vectors, matrix
            )
            if exploded and (overshot or math.isnan(miss)):
                return t
            if len(trajectory):
                _exchange(trajectory[t], w, conjugated, False)
        for n in range(len(delay) * width - 1, -1, -1):
            _set(line, chunk * width + n, _get(line, at + n))

    for age, i in np.ndindex(len(delay), inputs):
        _write(delay[-1 - age, i], _get(line, (chunk + age) * width + i))
    for older in range(lag):
        _exchange(past[older], ring[(slot + older) % lag], conjugated, False)
    state.peak[stream] = peak
    return -1 if _exchange(stored, w, conjugated, False) else max(len(x) - 1, 0)


@entry_point
def _aligned(size):
    """An array that starts a cache line. A vector that spans two is slow to store and reload."""
    spare = np.empty(size + WIDTH)
    start = -(np.int64(spare.ctypes.data) // 8) % WIDTH
    return spare[start : start + size]


@entry_point
def run_streams(rule, state, x, d, mask, y, trajectory, conjugated, squashed, first, last):
    """Filter a range of streams in place. An empty `d` is no targets, an empty `mask` no gaps."""
    _, copies, outputs, inputs, taps, _ = state.weight.shape
    size, delay = copies * inputs * taps, state.delay_line.shape[1]
    order, chunk = delay - taps + 2, max(1, min(_CHUNK, x.shape[1]))
    space = (
        _aligned(outputs * 4 * size).reshape(outputs, 4, size),
        np.empty((state.past_weights.shape[1], outputs, 4, size)),
        np.empty((4, (chunk + delay) * copies * inputs)),
        np.empty((outputs, 4)),
        np.zeros((outputs, 4), x.dtype),
        np.empty((2, 4, size)),
        np.empty((order + 1, order, 4)),
    )
    for s in range(first, last):
        signals = x[s], d[s], mask, y[s], trajectory[s]
        failure = _run_stream(rule, state, s, *signals, conjugated, squashed, space)
        if failure >= 0:
            return failure
    return -1
