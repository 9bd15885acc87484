"""GHR Hessians, their products with vectors, and Taylor expansions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_count, check_option, check_quaternion
from qtorch.algebra._product import mul
from qtorch.calculus._blocks import BLOCKS, augmented_of, block_of, from_components
from qtorch.calculus._calls import (
    ArgNums,
    Function,
    as_tuple,
    check_mu,
    check_real_scalar,
    check_scalar,
    checked,
    outside_inference_mode,
    select_variables,
)
from qtorch.calculus._first_order import ghr_sum, units

_ROWS_PER_CHUNK = 64


def hessian(
    f: Function,
    argnums: ArgNums = 0,
    *,
    block: str = "qq*",
    mu: str | Tensor = "1",
    nu: str | Tensor = "1",
) -> Callable[..., Any]:
    """Make a function that gives one block of the quaternion Hessian of a scalar function.

    Its entries are second derivatives in the generalized Hamilton-real (GHR) calculus: the left
    derivative of :func:`jacobian`, taken twice. The order of the two matters. In a block's name,
    the second symbol acts first and indexes the rows, so the default block H_qq* is::

        H[m, n] = ∂/∂qₙ (∂f/∂qₘ*)

    With ``mu`` and ``nu`` it is H_(q^μ q^ν*), whose entries are ∂/∂qₙ^μ (∂f/∂qₘ^ν*), where
    q^μ = μ q μ⁻¹. For a real ``f``, H_qq* and H_q*q are Hermitian. One block does not hold all the
    curvature, as :func:`augmented_hessian` does.

    Args:
        f: a function of quaternion tensors that returns a real scalar or one quaternion.
        argnums: the position of q among the arguments of ``f``. A tuple gives a tuple of tuples,
            whose entry ``[a][b]`` has rows for the argument ``argnums[a]`` and columns for
            ``argnums[b]``.
        block: ``"qq*"``, ``"q*q"``, ``"qq"`` or ``"q*q*"``. A star marks a derivative by the
            conjugate.
        mu: the rotation μ of the first symbol, as ``"1"``, ``"i"``, ``"j"`` or ``"k"``, or as any
            non-zero quaternion ``(4,)``.
        nu: likewise, the rotation ν of the second symbol.

    Returns:
        A function that takes the arguments of ``f`` and gives the block there.

    Shape:
        - q: ``(*, 4)``, holding N quaternions in row-major order
        - the value of f: ``()`` or ``(4,)``
        - the block: ``(N, N, 4)``

    Example:
        >>> from qtorch.linalg import adjoint, matmul
        >>> F, q = torch.randn(5, 3, 4), torch.randn(3, 1, 4)
        >>> block = qtorch.calculus.hessian(lambda q: matmul(F, q).square().sum())(q)
        >>> torch.allclose(block, matmul(adjoint(F), F) / 2, atol=1e-4)  # ‖F q‖² has ½ Fᴴ F
        True
    """
    _check_block(block, BLOCKS, mu, nu)
    return _second_derivative(f, argnums, lambda real: block_of(real, block, mu, nu))


def augmented_hessian(f: Function, argnums: ArgNums = 0) -> Callable[..., Any]:
    """Make a function that gives the Hessian H_hh* by the augmented vector h = (q; q^i; q^j; q^k).

    It has 4×4 blocks. Block row ν and block column μ, each over 1, i, j, k, hold
    ``hessian(f, mu=μ, nu=ν)``. For a real ``f`` it is Hermitian, and equals J H Jᴴ / 16, where J is
    the :func:`augmentation_matrix` and H is the real Hessian, with its components in J's order. So
    it holds all the curvature, and its eigenvalues are a quarter of H's.

    Args:
        f: a function of quaternion tensors that returns a real scalar or one quaternion.
        argnums: the position of q among the arguments of ``f``, or a tuple as in :func:`hessian`.

    Returns:
        A function that takes the arguments of ``f`` and gives the matrix there.

    Shape:
        - q: ``(*, 4)``, holding N quaternions in row-major order
        - the value of f: ``()`` or ``(4,)``
        - the matrix: ``(4 * N, 4 * N, 4)``

    Example:
        >>> curvatures = torch.tensor([4.0, 8.0, 12.0, 16.0])
        >>> f = lambda q: (curvatures * q.square()).sum() / 2
        >>> matrix = qtorch.calculus.augmented_hessian(f)(torch.ones(4))
        >>> qtorch.linalg.eigh(matrix).eigenvalues.round(decimals=4)
        tensor([1., 2., 3., 4.])
    """
    return _second_derivative(f, argnums, augmented_of)


def hvp(
    f: Function, *, block: str = "qq*", mu: str | Tensor = "1", nu: str | Tensor = "1"
) -> Callable[[Tensor, Tensor], Tensor]:
    """Make a function that gives Hessian-vector products, without forming the Hessian.

    The result at (q, v) is Σₙ H[m, n] v[n], where H is a block of :func:`hessian` at q. It costs
    four real Hessian-vector products.

    Args:
        f: a function of q that returns a real scalar.
        block: ``"qq*"``, ``"q*q"``, ``"qq"`` or ``"q*q*"``, as in :func:`hessian`. Or ``"real"``,
            for a single product with the ordinary real Hessian. That equals 4 Σ_μ H_(q^μ q*) v^μ
            over μ = 1, i, j, k, and does not use ``mu`` or ``nu``.
        mu, nu: the rotations of the block's first and second symbols, as in :func:`hessian`.

    Returns:
        A function of the point q and the vector v, which must agree in shape, dtype and device.

    Shape:
        - q, v and the product: ``(*, 4)``

    Example:
        >>> f = lambda q: q.square().sum()  # H_qq* is ½, and the real Hessian is 2 I
        >>> q, v = torch.randn(4), torch.tensor([2.0, 4.0, 6.0, 8.0])
        >>> qtorch.calculus.hvp(f)(q, v)
        tensor([1., 2., 3., 4.])
        >>> qtorch.calculus.hvp(f, block="real")(q, v)
        tensor([ 4.,  8., 12., 16.])
    """
    _check_block(block, (*BLOCKS, "real"), mu, nu)
    gradient = torch.func.grad(checked(f, check_real_scalar))

    @outside_inference_mode
    def product(q: Tensor, v: Tensor) -> Tensor:
        _check_increment("v", v, q)
        pullback = torch.func.vjp(gradient, q)[1]
        if block == "real":
            return pullback(v)[0]
        by_columns, by_rows = BLOCKS[block]
        probes = mul(units(mu, by_columns, q), v.unsqueeze(-2))
        (partials,) = torch.vmap(pullback, in_dims=-1, out_dims=-1)(probes)
        return ghr_sum(partials, units(nu, by_rows, q), "right") / 4

    return product


def taylor(f: Function, q: Tensor, order: int = 2) -> Callable[[Tensor], Tensor]:
    """Make the Taylor polynomial of ``f`` about ``q``, as a function of the increment dq.

    For a real ``f``, with the gradient g = ∇_q* f and the blocks H of :func:`hessian`, the
    polynomial of order 2 is::

        f(q + dq) ≈ f(q) + 4 Re(gᴴ dq) + 2 Σ_μ Re(dqᴴ H_(q^μ q*) dq^μ),    μ = 1, i, j, k

    Each call differentiates ``f`` along its dq, so no Hessian matrix is formed.

    Args:
        f: a function of q that returns a tensor of any shape.
        q: the point to expand about.
        order: the polynomial's degree, from 0 up.

    Returns:
        A function of dq, which must have the shape, dtype and device of ``q``.

    Shape:
        - q and dq: ``(*, 4)``
        - the polynomial's value: that of ``f(q)``

    Example:
        >>> one, i, j, k = torch.eye(4)
        >>> cube = lambda q: qtorch.pow(q, 3)
        >>> qtorch.calculus.taylor(cube, one)(j)  # 1 + 3j + 3j², without the j³
        tensor([-2.,  0.,  3.,  0.])
    """
    check_quaternion("q", q)
    check_count("order", order)

    @outside_inference_mode
    def polynomial(dq: Tensor) -> Tensor:
        _check_increment("dq", dq, q)

        def along(t: Tensor) -> Tensor:
            return f(q + t * dq)

        term, total = along, f(q)
        for degree in range(1, order + 1):
            term = torch.func.jacrev(term)
            total = total + term(q.new_zeros(())) / math.factorial(degree)
        return total

    return polynomial


def rows_at_once(*variables: Tensor) -> int | None:
    """How many rows of a real Hessian to take together. All at once would overflow the cache."""
    if torch.compiler.is_compiling() or sum(q.numel() for q in variables) <= 2 * _ROWS_PER_CHUNK:
        return None
    return _ROWS_PER_CHUNK


def _second_derivative(
    f: Function, argnums: ArgNums, convert: Callable[[Tensor], Tensor]
) -> Callable[..., Any]:
    f, indices = checked(f, check_scalar), as_tuple(argnums)

    def from_partials(partials: Tensor, p: Tensor, q: Tensor) -> Tensor:
        components = partials.shape[: partials.ndim - p.ndim - q.ndim]
        result = convert(partials.reshape(*components, p.numel() // 4, 4, q.numel() // 4, 4))
        return from_components(result) if components else result

    @outside_inference_mode
    def derivative(*args: Any, **kwargs: Any) -> Any:
        variables = select_variables(args, argnums)
        first = torch.func.jacrev(lambda *args: f(*args, **kwargs), indices)
        second = torch.func.jacrev(first, indices, chunk_size=rows_at_once(*variables))
        rows = tuple(
            tuple(from_partials(partials, p, q) for partials, q in zip(row, variables, strict=True))
            for row, p in zip(second(*args), variables, strict=True)
        )
        return rows[0][0] if isinstance(argnums, int) else rows

    return derivative


def _check_block(block: str, options: Any, mu: str | Tensor, nu: str | Tensor) -> None:
    check_option("block", block, tuple(options))
    check_mu("mu", mu)
    check_mu("nu", nu)


def _check_increment(name: str, increment: Tensor, q: Tensor) -> None:
    check_quaternion("q", q)
    check_quaternion(name, increment)
    check_alike(name, increment, "q", q)
    if increment.shape != q.shape:
        raise ValueError(
            f"{name} must have the shape of q, {tuple(q.shape)}, got {tuple(increment.shape)}"
        )
