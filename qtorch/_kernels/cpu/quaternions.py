"""Single quaternions as tuples: their arithmetic, and moving them to and from arrays."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import math

import numpy as np
from numba import uint64

from qtorch._kernels.cpu.jit import inlined


@inlined
def hamilton(p, q):
    return (
        p[0] * q[0] - p[1] * q[1] - p[2] * q[2] - p[3] * q[3],
        p[0] * q[1] + p[1] * q[0] + p[2] * q[3] - p[3] * q[2],
        p[0] * q[2] - p[1] * q[3] + p[2] * q[0] + p[3] * q[1],
        p[0] * q[3] + p[1] * q[2] - p[2] * q[1] + p[3] * q[0],
    )


@inlined
def conj(q):
    return q[0], -q[1], -q[2], -q[3]


@inlined
def add(p, q):
    return p[0] + q[0], p[1] + q[1], p[2] + q[2], p[3] + q[3]


@inlined
def scale(s, q):
    return s * q[0], s * q[1], s * q[2], s * q[3]


@inlined
def square(q):
    return q[0] * q[0] + q[1] * q[1] + q[2] * q[2] + q[3] * q[3]


@inlined
def tanh(q):
    return math.tanh(q[0]), math.tanh(q[1]), math.tanh(q[2]), math.tanh(q[3])


@inlined
def get(planes, n):
    n = uint64(n)  # unsigned, which spares each access a test for a negative index
    return planes[0, n], planes[1, n], planes[2, n], planes[3, n]


@inlined
def put(planes, n, q):
    n = uint64(n)
    planes[0, n], planes[1, n], planes[2, n], planes[3, n] = q


@inlined
def read(row):
    return np.float64(row[0]), np.float64(row[1]), np.float64(row[2]), np.float64(row[3])


@inlined
def write(row, q):
    row[0], row[1], row[2], row[3] = q
