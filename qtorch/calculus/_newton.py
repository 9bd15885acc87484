"""Newton steps as Xu and Mandic (2014) write them, and the error of the approximate one."""

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_quaternion
from qtorch._core.devices import factorizing
from qtorch._core.dispatch import full_precision
from qtorch._core.tf32 import upcast_if_tf32
from qtorch.calculus._augmented import augment
from qtorch.calculus._blocks import HERMITIAN_BLOCKS, augmented_of, block_of, oriented
from qtorch.calculus._calls import Function, check_real_scalar, checked, outside_inference_mode
from qtorch.calculus._second_order import rows_at_once
from qtorch.linalg import adjoint, matmul, solve, to_real
from qtorch.linalg._solve import solve_differentiably


def newton_step(f: Function, q: Tensor, *, method: str = "exact", block: str = "qq*") -> Tensor:
    """The Newton step Δq for minimising a real function, with no damping or line search.

    Write g = ∇_q* f for the gradient of :func:`grad`, and H for the ordinary real Hessian. The
    first three methods give the same step, in the different forms of Xu and Mandic (2014)::

        "exact"        solves the real system H Δq = −4 g
        "augmented"    solves H_hh* augment(Δq) = −augment(g)
        "schur"        solves that system through the Schur complement of H_qq*
        "approximate"  gives Δq = −H_qq*⁻¹ g

    H_hh* is the :func:`augmented_hessian`, and H_qq* is its first block, from :func:`hessian`.
    :func:`approximation_bound` says how far off the approximate step can be. Every method forms the
    whole real Hessian. To train a model, use :class:`qtorch.optim.QuaternionNewton`.

    Args:
        f: a function of q that returns a real scalar.
        q: the point to step from, in float32 or float64.
        method: one of the four above.
        block: the Hessian block of the approximate step. ``"qq*"`` is exact for least squares with
            the unknown on the right, ‖b − F q‖². ``"q*q"`` gives Δqᵀ = −gᵀ H_q*q⁻¹, which is exact
            with the unknown on the left, as a layer's weight is.

    Returns:
        The step, to be added to ``q``.

    Raises:
        torch.linalg.LinAlgError: if a matrix that the method solves with is singular.

    Shape:
        - q and output: ``(*, 4)``

    Example:
        >>> target = torch.tensor([1.0, 2.0, 3.0, 4.0])
        >>> cost = lambda q: (q - target).square().sum()
        >>> qtorch.calculus.newton_step(cost, torch.zeros(4))  # one step minimises a quadratic
        tensor([1., 2., 3., 4.])
    """
    check_option("method", method, ("exact", "augmented", "schur", "approximate"))
    check_option("block", block, HERMITIAN_BLOCKS)
    g, real = map(upcast_if_tf32, _derivatives(f, q))
    n = g.shape[0]
    with full_precision(q.device):
        if method == "exact":
            step = solve_differentiably(real.reshape(4 * n, 4 * n), 4 * g.reshape(4 * n, 1))
        elif method == "augmented":
            step = solve(augmented_of(real), augment(g).unsqueeze(1))[:n]
        elif method == "schur":
            step = _by_schur_complement(augmented_of(real), augment(g).unsqueeze(1), n)
        else:
            step = oriented(solve(block_of(real, block), oriented(g, block).unsqueeze(1)), block)
    return -step.reshape(q.shape).to(q.dtype)


def approximation_bound(f: Function, q: Tensor, *, block: str = "qq*") -> Tensor:
    """The largest relative error ρ that the approximate Newton step can have at a point.

    The approximate step δₐ of :func:`newton_step` replaces the real Hessian H by a matrix M, which
    is 4 times the real form (:func:`qtorch.linalg.to_real`) of the block H_qq*. Compared with the
    exact step δₑ, in the norm ‖v‖ = √(vᵀ M v)::

        ‖δₐ − δₑ‖ ≤ ρ ‖δₑ‖,    ρ = max |λ − 1| over the eigenvalues λ of M⁻¹ H

    Some gradient attains the bound. ρ is 0 where the block gives the exact step, and below 3 if H
    is positive definite. On a quadratic, full approximate steps converge from every start if and
    only if ρ < 1.

    Args:
        f: a function of q that returns a real scalar.
        q: the point, in float32 or float64.
        block: the Hessian block of the approximate step, ``"qq*"`` or ``"q*q"``.

    Raises:
        torch.linalg.LinAlgError: if the block is not positive definite, as there is then no bound.

    Shape:
        - q: ``(*, 4)``
        - output: ``()``

    Example:
        >>> f = lambda q: q.square().sum() + 12 * q[0] ** 2  # H = diag(26, 2, 2, 2), so M = 8 I
        >>> qtorch.calculus.approximation_bound(f, torch.ones(4))  # 26/8 − 1
        tensor(2.2500)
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
