"""Least squares and the pseudoinverse.

Both go through the SVD, on every device: CUDA's own ``lstsq`` assumes full rank.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._core.compat import in_dispatch_mode
from qtorch._core.dispatch import is_traced, tracks_derivatives
from qtorch._core.tf32 import beyond_tf32
from qtorch.linalg import _complex_factors as complex_factors
from qtorch.linalg._forms import (
    check_factorizable,
    from_columns,
    from_complex,
    from_real,
    to_columns,
    to_complex,
    to_real,
)
from qtorch.linalg._solve import check_system


class LstsqResult(NamedTuple):
    solution: Tensor
    residuals: Tensor
    rank: Tensor
    singular_values: Tensor


def lstsq(a: Tensor, b: Tensor, rcond: float | None = None) -> LstsqResult:
    """The X of least norm among those that minimise ‖B − A X‖: quaternion least squares.

    Args:
        a: ``(..., m, n, 4)``, of any shape and rank.
        b: ``(..., m, k, 4)``.
        rcond: singular values up to this fraction of the largest count as zero. The default is
            2 max(m, n) times the machine epsilon.

    Returns:
        ``solution`` ``(..., n, k, 4)``; ``residuals`` ``(..., k)``, each column's squared error;
        and A's ``rank`` and ``singular_values``, which carry no gradient.
    """
    check_system(a, b, square=False)
    rcond, dtype = _tolerance("rcond", rcond, a), a.dtype
    a, b = beyond_tf32(a), beyond_tf32(b)
    matrix, columns = to_complex(a), to_columns(b)
    u, doubled, vh = complex_factors.svd(matrix.detach(), full=False)
    values = doubled[..., ::2]
    kept = values > rcond * values[..., :1]
    inverses = torch.where(kept, 1 / values, 0).repeat_interleave(2, -1)
    # Applying the factors in turn keeps the residual small, which forming A⁺ first would not.
    solution = vh.mH @ (inverses.unsqueeze(-1) * (u.mH @ columns))
    if is_traced() or tracks_derivatives(a):
        # A term of value zero that carries the derivatives in A, also at repeated singular values.
        inverse = to_complex(pinv(a, rtol=rcond))
        solution = solution + (inverse - inverse.detach()) @ columns
    residuals = from_columns(columns - matrix @ solution).square().sum((-3, -1))
    return LstsqResult(
        from_columns(solution).to(dtype), residuals.to(dtype), kept.sum(-1), values.to(dtype)
    )


def pinv(a: Tensor, *, atol: float | None = None, rtol: float | None = None) -> Tensor:
    """The Moore–Penrose pseudoinverse ``(..., n, m, 4)`` of ``(..., m, n, 4)``.

    Singular values up to max(``atol``, ``rtol`` · the largest) count as zero. Without either,
    ``rtol`` is 2 max(m, n) times the machine epsilon.
    """
    check_factorizable("a", a)
    if atol is not None:
        check_range("atol", atol, 0, math.inf)
    rtol = 0.0 if atol and rtol is None else _tolerance("rtol", rtol, a)
    # torch's complex pinv loses a conjugate under a dispatch mode, as on a compiled first call.
    real = torch.compiler.is_compiling() or in_dispatch_mode()
    into, back = (to_real, from_real) if real else (to_complex, from_complex)
    inverse = complex_factors.pinv(into(beyond_tf32(a)), atol or 0.0, rtol)
    return back(inverse).to(a.dtype)


def _tolerance(name: str, given: float | None, a: Tensor) -> float:
    if given is None:
        return 2 * max(a.shape[-3], a.shape[-2]) * torch.finfo(a.dtype).eps
    check_range(name, given, 0, math.inf)
    return given
