"""Equilibration and Cholesky's method in Python's floats, for a matrix of a few rows.

A whole factorisation then costs about as much as three tensor ops.
"""

import math
import sys
from operator import mul

from torch import Tensor

from qtorch.optim._solvers.base import Inverse

#: Beyond this many rows, torch is quicker.
HOST_LIMIT = 10
_TINY, _EPS = sys.float_info.min, sys.float_info.epsilon


def host_scaling(matrix: Tensor, rounds: int) -> Tensor:
    """As ``matrix_scaling``."""
    rows = matrix.tolist()
    largest = max(1, *(max(map(abs, row)) for row in rows))
    relative = [[abs(entry) / largest for entry in row] for row in rows]
    squares = [list(map(mul, row, row)) for row in relative]
    scaling = [row[i] if row[i] > 1e-100 else max(row) for i, row in enumerate(relative)]
    for _ in range(rounds):
        weights = [1 / (scale + _TINY) for scale in scaling]
        pairs = zip(scaling, squares, strict=True)
        scaling = [math.sqrt(s) * math.sqrt(sum(map(mul, row, weights))) for s, row in pairs]
    return matrix.new_tensor([largest * scale for scale in scaling])


def host_cholesky(matrix: Tensor, shift: Tensor) -> Inverse | None:
    """As ``cholesky`` of the shifted matrix, for vectors."""
    factor: list[list[float]] = []  # the rows of the lower triangle
    for i, (entries, added) in enumerate(zip(matrix.tolist(), shift.tolist(), strict=True)):
        row, diagonal = _substitute(factor, entries), entries[i] + added
        pivot = diagonal - sum(map(mul, row, row))
        if not pivot > len(entries) * _EPS * diagonal:
            return None
        factor.append([*row, math.sqrt(pivot)])

    def solve(rhs: Tensor) -> Tensor:
        x = _substitute(factor, rhs.tolist())
        for i, row in reversed(list(enumerate(factor))):
            x[i] /= row[i]
            for j in range(i):
                x[j] -= row[j] * x[i]
        return matrix.new_tensor(x)

    return solve


def _substitute(triangle: list[list[float]], rhs: list[float]) -> list[float]:
    """Solve with a lower triangle, for as many entries as it has rows."""
    x: list[float] = []
    for row, entry in zip(triangle, rhs, strict=False):
        x.append((entry - sum(map(mul, row, x))) / row[-1])
    return x
