"""Newton steps as the paper writes them, and the error of the approximate one."""

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_quaternion
from qtorch._core.devices import factorizing
from qtorch._core.dispatch import full_precision
from qtorch._core.tf32 import beyond_tf32
from qtorch.calculus._augmented import augment
from qtorch.calculus._blocks import HERMITIAN_BLOCKS, augmented_of, block_of, oriented
from qtorch.calculus._first_order import (
    Function,
    check_real_scalar,
    checked,
    outside_inference_mode,
)
from qtorch.calculus._second_order import rows_at_once
from qtorch.linalg import adjoint, matmul, solve, to_real
from qtorch.linalg._solve import solve_plainly


def newton_step(f: Function, q: Tensor, *, method: str = "exact", block: str = "qq*") -> Tensor:
    """The undamped Newton step Δq of a real function, shaped like ``q``. With g = ∇_q* f:

    Args:
        f: a function of q that returns a real ``()``.
        q: the point ``(..., 4)``, in float32 or float64.
        method: ``"exact"`` solves the real system H Δq = −4g. ``"augmented"`` solves
            H_hh* Δh = −augment(g), and ``"schur"`` does so through the Schur complement of H_qq*;
            all three give one step. ``"approximate"`` gives −H_qq*⁻¹ g.
        block: for the approximate step, ``"qq*"``, or ``"q*q"`` for Δqᵀ = −gᵀ H_q*q⁻¹.

    >>> a = torch.tensor([1.0, 2.0, 3.0, 4.0])
    >>> qtorch.calculus.newton_step(lambda q: (q - a).square().sum(), torch.zeros(4))
    tensor([1., 2., 3., 4.])
    """
    check_option("method", method, ("exact", "augmented", "schur", "approximate"))
    check_option("block", block, HERMITIAN_BLOCKS)
    g, real = map(beyond_tf32, _derivatives(f, q))
    n = g.shape[0]
    with full_precision(q.device):
        if method == "exact":
            step = solve_plainly(real.reshape(4 * n, 4 * n), 4 * g.reshape(4 * n, 1))
        elif method == "augmented":
            step = solve(augmented_of(real), augment(g).unsqueeze(1))[:n]
        elif method == "schur":
            step = _by_schur_complement(augmented_of(real), augment(g).unsqueeze(1), n)
        else:
            step = oriented(solve(block_of(real, block), oriented(g, block).unsqueeze(1)), block)
    return -step.reshape(q.shape).to(q.dtype)


def approximation_bound(f: Function, q: Tensor, *, block: str = "qq*") -> Tensor:
    """The least ρ with ‖δₐ − δₑ‖ ≤ ρ ‖δₑ‖ for every gradient: the approximate step's error.

    δₐ and δₑ are the approximate and the exact step. M is the real Hessian H as the block sees
    it, 4 ``to_real(H_qq*)``, the norm is √(vᵀ M v), and ρ = max |λ − 1| over the eigenvalues of
    M⁻¹H. It is 0 where the block is exact, and below 3 if H is positive definite. On a quadratic,
    full approximate steps converge if and only if ρ < 1.

    Raises:
        torch.linalg.LinAlgError: if the block is not positive definite, as there is then no bound.
    """
    check_option("block", block, HERMITIAN_BLOCKS)
    g, real = _derivatives(f, q)
    size = g.numel()
    with full_precision(q.device):
        factor = torch.linalg.cholesky(4 * to_real(block_of(real, block)))
        real = oriented(oriented(real, block).movedim(1, -1), block).movedim(-1, 1)
        half = torch.linalg.solve_triangular(factor, real.reshape(size, size), upper=False)
        whitened = torch.linalg.solve_triangular(factor, half.mT, upper=False)
        misfits = (_eigenvalues(whitened) - 1).abs()
    return torch.nn.functional.pad(misfits, (0, 1)).amax()


@factorizing
def _eigenvalues(matrix: Tensor) -> Tensor:
    return torch.linalg.eigvalsh(matrix)


@outside_inference_mode
def _derivatives(f: Function, q: Tensor) -> tuple[Tensor, Tensor]:
    """∇_q* f as ``(N, 4)``, and the real Hessian as ``(N, 4, N, 4)``."""
    check_quaternion("q", q)
    gradient = torch.func.grad(checked(f, check_real_scalar))
    both = torch.func.jacrev(lambda q: (gradient(q),) * 2, has_aux=True, chunk_size=rows_at_once(q))
    real, first = both(q)
    n = q.numel() // 4
    return first.reshape(n, 4) / 4, real.reshape(n, 4, n, 4)


def _by_schur_complement(augmented: Tensor, gradient: Tensor, n: int) -> Tensor:
    """The first n rows of [[A, Cᴴ], [C, D]]⁻¹ times the gradient."""
    a, c, d = augmented[:n, :n], augmented[n:, :n], augmented[n:, n:]
    approximate, coupling = solve(a, gradient[:n]), solve(a, adjoint(c))
    rest = solve(d - matmul(c, coupling), gradient[n:] - matmul(c, approximate))
    return approximate - matmul(coupling, rest)
