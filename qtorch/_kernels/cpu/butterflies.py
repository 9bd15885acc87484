"""Sixteen quaternions at a time into and out of the eight planes.

Each table of :mod:`qtorch._core.eight` is a Hadamard matrix with scaled columns, above a scaled
permutation. Using that takes half the arithmetic of a general 8×4 table.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

from functools import cache
from typing import NamedTuple

import numpy as np

from qtorch._core.constant import Constant
from qtorch._core.table import INVOLUTION_SIGNS
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.threads import Record
from qtorch._kernels.cpu.vectors import load


class Butterfly(NamedTuple):
    """For each component: its factor in planes 0 to 3, its own plane, and its factor there."""

    shared: tuple[float, ...]
    plane: tuple[int, ...]
    own: tuple[float, ...]


@cache
def butterfly(table: Constant) -> Butterfly:
    upper, lower = table.array[:4], table.array[4:]
    assert (upper == INVOLUTION_SIGNS * upper[0]).all()
    assert (np.count_nonzero(lower, 0) == 1).all()
    fields = upper[0], 4 + np.abs(lower).argmax(0), lower.sum(0)
    return Butterfly(*(tuple(field.tolist()) for field in fields))


@cache
def packed_butterfly(table: Constant) -> Record[Butterfly]:
    return Record(butterfly(table))


@inlined
def _hadamard(w, x, y, z):
    a, b, c, d = w + x, w - x, y + z, y - z
    return a + c, a - c, b + d, b - d


@inlined
def spread_vectors(q, table):
    """From the four components: the values of planes 0 to 3, and those of ``table.plane``."""
    (w, x, y, z), s, t = q, table.shared, table.own
    shared = _hadamard(w * s[0], x * s[1], y * s[2], z * s[3])
    return shared, (w * t[0], x * t[1], y * t[2], z * t[3])


@inlined
def arranged(planes, table):
    """Pointers to the eight planes, in the order that :func:`gather_vectors` takes."""
    own = table.plane
    return planes[:4], (planes[own[0]], planes[own[1]], planes[own[2]], planes[own[3]])


@inlined
def gather_vectors(planes, at, count, table):
    """The four components."""
    (a, b, c, d), own, s, t = planes[0], planes[1], table.shared, table.own
    w, x, y, z = _hadamard(
        load(a, at, count), load(b, at, count), load(c, at, count), load(d, at, count)
    )
    return (
        w * s[0] + load(own[0], at, count) * t[0],
        x * s[1] + load(own[1], at, count) * t[1],
        y * s[2] + load(own[2], at, count) * t[2],
        z * s[3] + load(own[3], at, count) * t[3],
    )
