"""QRLS's update, in Bierman's factored form."""

# mypy: allow-untyped-defs, allow-untyped-decorators

from qtorch._core.table import INVOLUTION_SIGNS
from qtorch._kernels.cpu.filters.regressors import add_correction, energy_of, respond
from qtorch._kernels.cpu.jit import helper, inlined
from qtorch._kernels.cpu.quaternions import (
    add,
    conj,
    get,
    hamilton,
    put,
    read,
    scale,
    square,
    write,
)
from qtorch._kernels.filter_rules import MAX_CONDITION, MAX_SURGE, MIN_FADE, MIN_INFORMATION


def rls_update(rule, stream, w, line, at, width, errors, targets, paired, exploded, floor, scratch):
    size, beta = w.shape[2], rule.forgetting
    if not paired:
        return False
    energy = energy_of(line, at, size)
    copies, inputs = (1, width) if rule.factor.shape[2] == 4 else (4, width // 4)
    if rule.share > 0:
        own = rule.diagonal[stream], rule.energy[stream], rule.share, floor
        _meet_new_sizes(own, exploded, w, line, at, copies, inputs)
        if exploded:
            for o in range(len(w)):
                write(errors[o], add(read(targets[o]), scale(-1.0, respond(w[o], line, at))))
    else:
        floor = MIN_INFORMATION
        if _is_unexcited(rule.energy[stream]):
            for j in range(size):
                rule.diagonal[stream, j] = copies / (rule.regularization * rule.fade[stream])
    if energy > 0:
        rule.fade[stream] = 1.0
    elif rule.fade[stream] < MIN_FADE:
        return False
    else:
        rule.fade[stream] *= beta
    state = (rule.factor[stream], rule.diagonal[stream], rule.energy[stream], beta, floor)
    gain, spare = scratch[0][0], scratch[0][1]
    if copies == 1:
        alpha = _quaternion_gain(state, line, at, gain)
    else:
        alpha = 4 * _widely_linear_gain(state, line, at, inputs, gain, spare)
    for o in range(len(w)):
        add_correction(w[o], 1.0, scale(1 / alpha, read(errors[o])), gain, 0)
    return False


@inlined
def _meet_new_sizes(state, exploded, w, line, at, copies, inputs):
    """Give a tap its prior when it is first excited, and drop its weights if they explode."""
    diagonal, energy, share, floor = state
    first = feature = 0
    while first < len(energy):  # nested loops this short would take a third of the update's time
        power, past = square(get(line, at + first)), energy[first]
        if copies == 4:
            past += energy[first + inputs] + energy[first + 2 * inputs] + energy[first + 3 * inputs]
        if power > MAX_SURGE * past:
            for j in range(first, first + copies * inputs, inputs):
                if past == 0:
                    diagonal[j] = copies / max(share * power, floor)
                elif exploded:
                    for o in range(len(w)):
                        put(w[o], j, (0.0, 0.0, 0.0, 0.0))
        first, feature = first + 1, feature + 1
        if feature == inputs:
            first, feature = first + (copies - 1) * inputs, 0


@inlined
def _is_unexcited(energy):
    j = 0
    while j < len(energy) and energy[j] == 0:
        j += 1
    return j == len(energy)


@inlined
def _bierman_pivot(state, j, power, squared_f, alpha):
    """Update entry j of D. Return the value that this sample uses, and the next alpha."""
    _, diagonal, energy, beta, floor = state
    energy[j] = beta * energy[j] + power
    pivot = min(diagonal[j], MAX_CONDITION / (energy[j] + MAX_CONDITION * floor))
    after = alpha + pivot * squared_f
    diagonal[j] = pivot * alpha / (after * beta)
    return pivot, after


@helper
def _quaternion_gain(state, line, at, gain):
    """Bierman's update. The Kalman gain is `gain` over the result."""
    factor, alpha = state[0], state[3]
    for j in range(len(factor)):
        column, x = factor[j], get(line, at + j)
        f = x
        for n in range(j):
            f = add(f, hamilton(conj(get(column, n)), get(line, at + n)))
        pivot, after = _bierman_pivot(state, j, square(x), square(f), alpha)
        v, correction = scale(pivot, f), scale(-1 / alpha, conj(f))
        for n in range(j):
            u, b = get(column, n), get(gain, n)
            put(column, n, add(u, hamilton(b, correction)))
            put(gain, n, add(b, hamilton(u, v)))
        put(gain, j, v)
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
