"""Gradients and Jacobians in the generalized Hamilton-real (GHR) calculus."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_real
from qtorch._core.constant import BASIS
from qtorch.algebra._basic import involution
from qtorch.algebra._product import conj, mul
from qtorch.calculus._calls import (
    ArgNums,
    Function,
    as_tuple,
    check_mu,
    check_scalar,
    checked,
    outside_inference_mode,
    select_variables,
)
from qtorch.linalg._forms import from_real_entries


def jacobian(
    f: Function,
    argnums: ArgNums = 0,
    *,
    mu: str | Tensor = "1",
    conjugate: bool = False,
    side: str = "left",
    real_output: bool = False,
) -> Callable[..., Any]:
    """Make a function that differentiates each output of ``f`` by each quaternion of an argument.

    The derivatives are those of the generalized Hamilton-real (GHR) calculus. Each combines the
    four ordinary partial derivatives ∂f/∂qₐ, by the components qₐ = w, x, y, z, with the units
    eₐ = 1, i, j, k. With the rotation q^μ = μ q μ⁻¹, the left derivatives are::

        ∂f/∂q^μ  = ¼ Σₐ (∂f/∂qₐ) (eₐ^μ)*
        ∂f/∂q^μ* = ¼ Σₐ (∂f/∂qₐ) eₐ^μ

    The right derivatives have the two factors in the other order. The defaults give ∂f/∂q, so that
    the Jacobian of the matrix product A q is A.

    Args:
        f: a function of quaternion tensors that returns quaternions, unless ``real_output`` is set.
        argnums: the position of q among the arguments of ``f``. A tuple gives a tuple of results.
        mu: μ, as ``"1"``, ``"i"``, ``"j"`` or ``"k"``, or as any non-zero quaternion ``(4,)``.
        conjugate: whether to differentiate by the conjugate q^μ* instead of q^μ.
        side: ``"left"`` or ``"right"``. They agree if ``f`` is real.
        real_output: whether ``f`` returns real numbers, of any shape.

    Returns:
        A function that takes the arguments of ``f`` and gives the derivatives there.

    Shape:
        - q: ``(*inputs, 4)``
        - the value of f: ``(*outputs, 4)``, or ``(*outputs)`` with ``real_output``
        - the derivatives: ``(*outputs, *inputs, 4)``

    Example:
        >>> q = torch.tensor([1.0, 2.0, 3.0, 4.0])
        >>> qtorch.calculus.jacobian(lambda q: qtorch.mul(q, q))(q)  # ∂q²/∂q = q + Re q
        tensor([2., 2., 3., 4.])
        >>> qtorch.calculus.jacobian(qtorch.conj)(q)  # −½, where complex calculus has 0
        tensor([-0.5000,  0.0000,  0.0000,  0.0000])
    """
    check = check_real if real_output else _check_quaternion_output
    return _derivative(checked(f, check), argnums, mu, conjugate, side, real_output)


def grad(
    f: Function,
    argnums: ArgNums = 0,
    *,
    mu: str | Tensor = "1",
    conjugate: bool = True,
    side: str = "left",
) -> Callable[..., Any]:
    """Make a function that gives the quaternion gradient ∇_q* f of a scalar function.

    Its entries are the generalized Hamilton-real (GHR) derivatives by each quaternion's conjugate::

        ∂f/∂q* = ¼ (∂f/∂w + ∂f/∂x i + ∂f/∂y j + ∂f/∂z k)

    For a real ``f`` this is the direction of steepest ascent, and a quarter of what autograd stores
    in ``q.grad``. The options are those of :func:`jacobian`, but ``conjugate`` is on by default.

    Args:
        f: a function of quaternion tensors that returns a real scalar or one quaternion.
        argnums, mu, side: as in :func:`jacobian`.
        conjugate: whether to differentiate by the conjugate. If not, the result is ∇_q f, which for
            a real ``f`` is the conjugate of ∇_q* f and so not the direction of steepest ascent.

    Returns:
        A function that takes the arguments of ``f`` and gives the gradient there.

    Shape:
        - q and the gradient: ``(*, 4)``
        - the value of f: ``()`` or ``(4,)``

    Example:
        >>> squared_modulus = lambda q: q.square().sum()
        >>> q = torch.tensor([2.0, 4.0, 6.0, 8.0])
        >>> qtorch.calculus.grad(squared_modulus)(q)  # q / 2
        tensor([1., 2., 3., 4.])
        >>> torch.func.grad(squared_modulus)(q)
        tensor([ 4.,  8., 12., 16.])
    """
    return _derivative(checked(f, check_scalar), argnums, mu, conjugate, side, None)


def _derivative(
    f: Function,
    argnums: ArgNums,
    mu: str | Tensor,
    conjugate: bool,
    side: str,
    real_output: bool | None,
) -> Callable[..., Any]:
    """With ``real_output=None``, ``f`` counts as real if its value has no dimensions."""
    check_mu("mu", mu)
    check_option("side", side, ("left", "right"))

    def from_partials(partials: Tensor, q: Tensor) -> Tensor:
        is_real = partials.ndim == q.ndim if real_output is None else real_output
        partials = from_real_entries(partials) if is_real else partials.movedim(-q.ndim - 1, -1)
        return ghr_sum(partials, units(mu, conjugate, q), side)

    @outside_inference_mode
    def derivative(*args: Any, **kwargs: Any) -> Any:
        variables = select_variables(args, argnums)
        partials = torch.func.jacrev(lambda *args: f(*args, **kwargs), as_tuple(argnums))(*args)
        results = tuple(from_partials(p, q) for p, q in zip(partials, variables, strict=True))
        return results[0] if isinstance(argnums, int) else results

    return derivative


def units(mu: str | Tensor, conjugate: bool, like: Tensor) -> Tensor:
    """The four quaternions that weigh the partial derivatives, as ``(4, 4)``."""
    rotated = involution(BASIS.like(like), mu if isinstance(mu, str) else mu.to(like))
    return rotated if conjugate else conj(rotated)


def ghr_sum(partials: Tensor, weights: Tensor, side: str) -> Tensor:
    """A GHR derivative from quaternion partials ``(..., 4, 4)``, one for each component of q."""
    return (mul(partials, weights) if side == "left" else mul(weights, partials)).sum(-2) / 4


def _check_quaternion_output(name: str, value: Tensor) -> None:
    check_real(name, value)
    if value.shape[-1:] != (4,):
        raise ValueError(
            f"{name} must have a last dimension of 4, got shape {tuple(value.shape)}; "
            "pass real_output=True if f is real-valued"
        )
