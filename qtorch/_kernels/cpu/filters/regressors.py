"""Operations on a whole regressor, which starts at ``line[:, at]``, WIDTH quaternions at a time."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._kernels.cpu.filters.lanes import WIDTH, load, splat, store, total
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.quaternions import add, conj, get, hamilton, put, scale, square
from qtorch._kernels.filter_rules import LEVEL_WINDOW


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


@inlined
def respond(w, line, at):
    """The filter's output Σ w x."""
    size, result = w.shape[1], (0.0, 0.0, 0.0, 0.0)
    whole = size - size % WIDTH
    if whole:
        sums = hamilton(_load(w, 0), _load(line, at))
        for n in range(WIDTH, whole, WIDTH):
            sums = add(sums, hamilton(_load(w, n), _load(line, at + n)))
        result = total(sums[0]), total(sums[1]), total(sums[2]), total(sums[3])
    for n in range(whole, size):
        result = add(result, hamilton(get(w, n), get(line, at + n)))
    return result


@inlined
def add_correction(w, kept, error, line, at):
    """w ← kept · w + error · x*"""
    size, shares, errors = w.shape[1], splat(kept), _splat(error)
    whole = size - size % WIDTH
    for n in range(0, whole, WIDTH):
        _store(w, n, add(scale(shares, _load(w, n)), hamilton(errors, conj(_load(line, at + n)))))
    for n in range(whole, size):
        put(w, n, add(scale(kept, get(w, n)), hamilton(error, conj(get(line, at + n)))))


@inlined
def energy_of(line, at, size):
    whole, sums = size - size % WIDTH, splat(0.0)
    for n in range(0, whole, WIDTH):
        sums = sums + square(_load(line, at + n))
    energy = total(sums)
    for n in range(whole, size):
        energy += square(get(line, at + n))
    return energy


@inlined
def track_level(level, stream, energy):
    """Take in an update's ‖x‖², and return the level that it uses."""
    state = level[stream]
    if energy > state[1]:
        state[0], state[1] = max(state[0], energy), energy
    peak = state[0]
    state[2] += 1
    if state[2] >= LEVEL_WINDOW:
        state[0], state[1], state[2] = state[1], 0.0, 0.0
    return peak
