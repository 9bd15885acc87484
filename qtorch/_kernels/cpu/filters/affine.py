"""The affine projection filter's update."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math

import numpy as np

from qtorch._kernels.cpu.filters.regressors import add_correction, energy_of, respond, track_level
from qtorch._kernels.cpu.jit import helper
from qtorch._kernels.cpu.quaternions import add, conj, get, hamilton, read, scale, write
from qtorch._kernels.filter_rules import GRAM_LOADING


def affine_update(
    rule, stream, w, line, at, width, errors, targets, paired, exploded, floor, scratch
):
    past, flags = rule.past_targets[stream], rule.past_paired[stream]
    order = len(past) + 1
    if paired:
        eps, matrix = rule.eps, scratch[1]
        if rule.share > 0:
            level = track_level(rule.level, stream, energy_of(line, at, w.shape[2]))
            eps = max(rule.share * level, floor)
        _factorize_gram(line, at, width, w.shape[2], flags, eps, matrix)
        z = matrix[order]
        for o in range(len(w)):
            write(z[0], conj(read(errors[o])))
            for age in range(1, order):
                y = respond(w[o], line, at + age * width)
                error = add(read(past[-age, o]), scale(-1.0, y))
                write(z[age], scale(np.float64(flags[-age]), conj(error)))
            _solve_gram(matrix, z)
            for age in range(order):
                add_correction(
                    w[o], 1.0, scale(rule.step, conj(read(z[age]))), line, at + age * width
                )
    for older in range(order - 1):
        last = older == order - 2
        flags[older] = paired if last else flags[older + 1]
        for o in range(len(w)):
            write(past[older, o], read(targets[o]) if last else read(past[older + 1, o]))
    return paired and abs(rule.step - 1) > 1


@helper
def _factorize_gram(line, at, width, size, flags, eps, lower):
    """The Cholesky factor of XᴴX + εI, without the samples that had no target."""
    for i in range(len(flags) + 1):
        for j in range(i + 1):
            entry = (0.0, 0.0, 0.0, 0.0)
            if (i == 0 or flags[-i]) and (j == 0 or flags[-j]):
                for n in range(size):
                    x_i, x_j = get(line, at + i * width + n), get(line, at + j * width + n)
                    entry = add(entry, hamilton(conj(x_i), x_j))
            loading = eps + GRAM_LOADING * entry[0] if entry[0] else 1.0
            for k in range(j):
                term = hamilton(read(lower[i, k]), conj(read(lower[j, k])))
                entry = add(entry, scale(-1.0, term))
            if i == j:
                write(lower[i, i], (math.sqrt(max(entry[0], 0.0) + loading), 0.0, 0.0, 0.0))
            else:
                write(lower[i, j], scale(1 / lower[j, j, 0], entry))


@helper
def _solve_gram(lower, z):
    for i in range(len(z)):
        total = read(z[i])
        for k in range(i):
            total = add(total, scale(-1.0, hamilton(read(lower[i, k]), read(z[k]))))
        write(z[i], scale(1 / lower[i, i, 0], total))
    for i in range(len(z) - 1, -1, -1):
        total = read(z[i])
        for k in range(i + 1, len(z)):
            total = add(total, scale(-1.0, hamilton(conj(read(lower[k, i])), read(z[k]))))
        write(z[i], scale(1 / lower[i, i, 0], total))
