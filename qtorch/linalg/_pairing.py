"""Quaternion vectors from the eigenvectors or singular vectors of a complex form.

Each value appears twice there, and any vector in the span of its two columns is a quaternion
vector for that value. But where values repeat or cluster, LAPACK mixes their columns, and one
column from each pair can be dependent as quaternions. A generic combination from each pair is
independent, and orthonormalising those in order only mixes vectors whose values agree.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch.linalg._forms import from_columns, to_columns, to_complex

# The most combinations to try, in search of one with a good pivot.
_ATTEMPTS = 8
# Orthonormalising magnifies the errors of LAPACK's vectors by about 1 / the least Cholesky pivot.
_GOOD_PIVOT = 0.5
_NEARLY_ORTHONORMAL = 0.99


def pair_up(bases: Sequence[Tensor]) -> list[Tensor]:
    """Turn complex bases ``(..., 2m, 2n)`` into quaternion ones ``(..., m, n, 4)``.

    Pair j is combined alike in all of them, so left and right singular vectors stay matched.
    """
    separated = [vectors for basis in bases if (vectors := _pair_up_separated(basis)) is not None]
    if len(separated) == len(bases):
        return separated
    width = max(basis.shape[-1] for basis in bases) // 2
    best, best_pivot = _combine_pairs(bases, _combinations(width, 0, bases[0]))
    for attempt in range(1, _ATTEMPTS):
        if (best_pivot >= _GOOD_PIVOT / math.sqrt(max(width / 2, 1))).all():
            break
        candidates, pivot = _combine_pairs(bases, _combinations(width, attempt, bases[0]))
        better = (pivot > best_pivot)[..., None, None, None]
        best = [torch.where(better, new, old) for new, old in zip(candidates, best, strict=True)]
        best_pivot = torch.maximum(pivot, best_pivot)
    if (best_pivot < _NEARLY_ORTHONORMAL).any():  # Cholesky QR squares the condition number
        best = [_orthonormalize(vectors)[0] for vectors in best]
    return best


def _pair_up_separated(basis: Tensor) -> Tensor | None:
    """Quaternion vectors from each pair's first column, or None if they are far from orthogonal.

    Well separated values, the usual case, give vectors that overlap only slightly as quaternions.
    One first-order correction then leaves an error of the overlap squared.
    """
    first, second = basis[..., 0::2, 0::2].contiguous(), basis[..., 1::2, 0::2].contiguous()
    product = first.mT @ second
    overlap = (product - product.mT) / 2
    squares = torch.view_as_real(overlap).square().sum((-3, -2, -1))
    if not (squares <= torch.finfo(squares.dtype).eps).all():
        return None
    corrected = [first + second.conj() @ overlap, first @ overlap.conj() - second.conj()]
    return torch.view_as_real(torch.stack(corrected, -1)).flatten(-2)


def _combinations(count: int, seed: int, like: Tensor) -> Tensor:
    """Fixed generic unit vectors ``(count, 2)``, drawn without touching torch's random state."""
    generator = torch.Generator("cpu").manual_seed(seed)
    draws = torch.randn(count, 2, dtype=like.dtype, device="cpu", generator=generator)
    return (draws / torch.linalg.vector_norm(draws, dim=-1, keepdim=True)).to(like.device)


def _combine_pairs(bases: Sequence[Tensor], combinations: Tensor) -> tuple[list[Tensor], Tensor]:
    """Orthonormal bases from one combination of each pair of columns, and their least pivot."""
    results = []
    for basis in bases:
        first, second = combinations[: basis.shape[-1] // 2].unbind(-1)
        columns = torch.addcmul(basis[..., 0::2] * first, basis[..., 1::2], second)
        results.append(_orthonormalize(from_columns(columns)))
    vectors, pivots = zip(*results, strict=True)
    return list(vectors), torch.stack(pivots).amin(0)


def _orthonormalize(vectors: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky QR of columns of about unit length, and its least pivot: 0 where it broke down."""
    matrix = to_complex(vectors)
    gram = to_complex(from_columns(matrix.mH @ to_columns(vectors)))
    factor, failed = torch.linalg.cholesky_ex(gram, upper=True)
    # The even rows of a complex form hold its quaternions as they lie in memory.
    rows = torch.linalg.solve_triangular(factor, matrix[..., ::2, :], upper=True, left=False)
    pivots = torch.nn.functional.pad(factor.diagonal(dim1=-2, dim2=-1).real, (0, 1), value=1.0)
    orthonormal = torch.view_as_real(rows).reshape(vectors.shape)
    return orthonormal, torch.where(failed > 0, 0, pivots.amin(-1))
