"""GHR Hessians, their products with vectors, and Taylor expansions."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_alike, check_count, check_option, check_quaternion
from qtorch.algebra._product import mul
from qtorch.calculus._blocks import BLOCKS, augmented_of, block_of, from_components
from qtorch.calculus._first_order import (
    ArgNums,
    Function,
    as_tuple,
    check_mu,
    check_real_scalar,
    check_scalar,
    checked,
    ghr_sum,
    outside_inference_mode,
    select,
    units,
)

_CHUNK = 64


def hessian(
    f: Function,
    argnums: ArgNums = 0,
    *,
    block: str = "qq*",
    mu: str | Tensor = "1",
    nu: str | Tensor = "1",
) -> Callable[..., Any]:
    """The function that gives one block ``(N, N, 4)`` of left second derivatives.

    Args:
        f: a function that returns a real ``()`` or one quaternion ``(4,)``.
        argnums: which argument q is. A tuple gives a tuple of rows of blocks.
        block: ``"qq*"`` for H[m, n] = ∂/∂qₙ^μ (∂f/∂qₘ^ν*), or ``"q*q"``, ``"qq"`` or ``"q*q*"``.
            The second symbol acts first and indexes rows.
        mu: the rotation of the first symbol: a unit's name or a non-zero quaternion ``(4,)``.
        nu: the rotation of the second symbol.

    >>> qtorch.calculus.hessian(lambda q: q.square().sum())(torch.randn(4))
    tensor([[[0.5000, 0.0000, 0.0000, 0.0000]]])
    """
    _check_block(block, BLOCKS, mu, nu)
    return _second_derivative(f, argnums, lambda real: block_of(real, block, mu, nu))


def augmented_hessian(f: Function, argnums: ArgNums = 0) -> Callable[..., Any]:
    """The function that gives H_hh* = J H Jᴴ / 16, of shape ``(4N, 4N, 4)``.

    Block row ν and column μ, each over 1, i, j, k, hold ``hessian(f, mu=μ, nu=ν)``.
    """
    return _second_derivative(f, argnums, augmented_of)


def hvp(
    f: Function, *, block: str = "qq*", mu: str | Tensor = "1", nu: str | Tensor = "1"
) -> Callable[[Tensor, Tensor], Tensor]:
    """The function of (q, v) that gives a block of :func:`hessian` times v, without the matrix.

    ``f`` is real-valued, and v and the result are shaped like q. A block costs four real
    Hessian-vector products. ``block="real"`` gives a single one, 4 Σ_μ H_(q^μ q*) v^μ.
    """
    _check_block(block, (*BLOCKS, "real"), mu, nu)
    gradient = torch.func.grad(checked(f, check_real_scalar))

    @outside_inference_mode
    def product(q: Tensor, v: Tensor) -> Tensor:
        _check_increment("v", v, q)
        pullback = torch.func.vjp(gradient, q)[1]
        if block == "real":
            result: Tensor = pullback(v)[0]
            return result
        by_columns, by_rows = BLOCKS[block]
        probes = mul(units(mu, by_columns, q), v.unsqueeze(-2))
        (partials,) = torch.vmap(pullback, in_dims=-1, out_dims=-1)(probes)
        return ghr_sum(partials, units(nu, by_rows, q), "right") / 4

    return product


def taylor(f: Function, q: Tensor, order: int = 2) -> Callable[[Tensor], Tensor]:
    """The Taylor polynomial of ``f`` about ``q``, as a function of the increment dq.

    For real ``f`` and order 2 it is f + 4 Re(gᴴ dq) + 2 Σ_μ Re(dqᴴ H_(q^μ q*) dq^μ), with
    g = ∇_q* f. It is computed along dq, with no Hessian matrix, and ``f`` may have any shape.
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
    if torch.compiler.is_compiling() or sum(q.numel() for q in variables) <= 2 * _CHUNK:
        return None
    return _CHUNK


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
        variables = select(args, argnums)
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
