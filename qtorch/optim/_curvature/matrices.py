"""A curvature written out as a float64 matrix, row by row."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from torch import Tensor

from qtorch.calculus._blocks import block_of
from qtorch.optim._curvature.operator import Curvature, checked_finite
from qtorch.optim._vector import concatenated

# A batch of rows within one parameter differentiates only that one's gradient, which pays for
# parameters of this many entries.
_WORTH_OWN_BATCHES = 32


def dense_matrix(curvature: Curvature, start: int = 0) -> Tensor:
    """The real matrix of the entries from ``start`` on."""
    size = curvature.vector.size
    if curvature.matrix is not None:
        return curvature.matrix[start:, start:]
    rows = [batch[:, start:] if start else batch for batch in _rows(curvature, start, size)]
    if not rows:
        return curvature.like.new_zeros(0, 0, dtype=torch.float64)
    matrix = concatenated(rows)
    return (matrix + matrix.T).div_(2)


def dense_block(curvature: Curvature, block: str) -> Tensor:
    """H_qq* or H_q*q, ``(N, N, 4)``. The real matrix is never held whole."""
    size = curvature.vector.quaternion_size
    batches = _rows(curvature, 0, size, multiple=4)
    rows = [block_of(batch[:, :size].reshape(-1, 4, size // 4, 4), block) for batch in batches]
    return torch.cat(rows) if rows else curvature.like.new_zeros(0, 0, 4, dtype=torch.float64)


def unit_vectors(
    curvature: Curvature, start: int, stop: int, multiple: int = 1
) -> Iterator[tuple[range, Tensor]]:
    """Numbered rows of the identity, in batches whose sizes are a multiple of ``multiple``."""
    batch = max(curvature.batch // multiple, 1) * multiple
    spans = pairwise(curvature.vector.edges)
    large = {edge for span in spans if span[1] - span[0] >= _WORTH_OWN_BATCHES for edge in span}
    for low, high in pairwise([start, *sorted(e for e in large if start < e < stop), stop]):
        for first in range(low, high, batch):
            rows = range(first, min(first + batch, high))
            probes = curvature.like.new_zeros(len(rows), curvature.vector.size)
            probes.diagonal(first).fill_(1)
            yield rows, probes


def _rows(curvature: Curvature, start: int, stop: int, multiple: int = 1) -> Iterator[Tensor]:
    if (matrix := curvature.matrix) is not None:
        yield from [matrix[start:stop]] if start < stop else []
        return
    for rows, probes in unit_vectors(curvature, start, stop, multiple):
        yield checked_finite(curvature.product(probes, rows)).double()
