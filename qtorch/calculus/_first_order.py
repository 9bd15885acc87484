"""GHR gradients and Jacobians."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_quaternion, check_real, leading_dim
from qtorch._core.constant import BASIS
from qtorch._core.dispatch import is_traced
from qtorch._core.table import UNITS
from qtorch.algebra._basic import involution
from qtorch.algebra._product import conj, mul
from qtorch.linalg._forms import from_real_entries

Function = Callable[..., Tensor]
ArgNums = int | tuple[int, ...]


def jacobian(
    f: Function,
    argnums: ArgNums = 0,
    *,
    mu: str | Tensor = "1",
    conjugate: bool = False,
    side: str = "left",
    real_output: bool = False,
) -> Callable[..., Any]:
    """The function that gives every ∂f/∂q^μ, or with ``conjugate`` every ∂f/∂q^μ*.

    The left derivative is ¼ Σₐ (∂f/∂qₐ) (eₐ^μ)*, over the units eₐ = 1, i, j, k. The conjugate one
    drops the star, and the right one puts the units first.

    Args:
        f: a function of quaternion tensors that returns quaternions ``(..., 4)``.
        argnums: which argument q is. A tuple gives a tuple of results.
        mu: ``"1"``, ``"i"``, ``"j"``, ``"k"``, or any non-zero quaternion ``(4,)``.
        conjugate: differentiate by q^μ* instead of q^μ.
        side: ``"left"`` or ``"right"``. They agree for real ``f``.
        real_output: ``f`` returns real numbers, of any shape.

    Shape:
        ``f(q).shape[:-1] + q.shape``, or ``f(q).shape + q.shape`` with ``real_output``.

    >>> qtorch.calculus.jacobian(qtorch.conj)(torch.randn(4))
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
    """The function that gives ∇_q* f, shaped like q: for real ``f``, the direction of ascent.

    ``f`` returns a real ``()`` or one quaternion ``(4,)``. The options are those of
    :func:`jacobian`, but ``conjugate`` is on unless turned off.

    >>> squared_modulus = lambda q: q.square().sum()
    >>> qtorch.calculus.grad(squared_modulus)(torch.tensor([2.0, 4.0, 6.0, 8.0]))
    tensor([1., 2., 3., 4.])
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
    check_mu("mu", mu)
    check_option("side", side, ("left", "right"))

    def from_partials(partials: Tensor, q: Tensor) -> Tensor:
        is_real = partials.ndim == q.ndim if real_output is None else real_output
        partials = from_real_entries(partials) if is_real else partials.movedim(-q.ndim - 1, -1)
        return ghr_sum(partials, units(mu, conjugate, q), side)

    @outside_inference_mode
    def derivative(*args: Any, **kwargs: Any) -> Any:
        variables = select(args, argnums)
        partials = torch.func.jacrev(lambda *args: f(*args, **kwargs), as_tuple(argnums))(*args)
        results = tuple(from_partials(p, q) for p, q in zip(partials, variables, strict=True))
        return results[0] if isinstance(argnums, int) else results

    return derivative


def outside_inference_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """In inference mode, torch 2.11's ``torch.func`` takes every derivative to be zero."""

    def call(*args: Any, **kwargs: Any) -> Any:
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return call


def units(mu: str | Tensor, conjugate: bool, like: Tensor) -> Tensor:
    """The four quaternions that weigh the partial derivatives, as ``(4, 4)``."""
    rotated = involution(BASIS.like(like), mu if isinstance(mu, str) else mu.to(like))
    return rotated if conjugate else conj(rotated)


def ghr_sum(partials: Tensor, weights: Tensor, side: str) -> Tensor:
    """A GHR derivative from quaternion partials ``(..., 4, 4)``, one for each component of q."""
    return (mul(partials, weights) if side == "left" else mul(weights, partials)).sum(-2) / 4


def as_tuple(argnums: ArgNums) -> tuple[int, ...]:
    return (argnums,) if isinstance(argnums, int) else tuple(argnums)


def select(args: tuple[Any, ...], argnums: ArgNums) -> list[Tensor]:
    """The arguments to differentiate by, checked."""
    variables = [args[leading_dim("argnums", index, len(args))] for index in as_tuple(argnums)]
    for q in variables:
        check_quaternion("q", q)
    return variables


def checked(f: Function, check: Callable[[str, Tensor], None]) -> Function:
    def call(*args: Any, **kwargs: Any) -> Tensor:
        value = f(*args, **kwargs)
        check("the value of f", value)
        return value

    return call


def check_mu(name: str, mu: str | Tensor) -> None:
    if not isinstance(mu, Tensor):
        check_option(name, mu, UNITS)
        return
    check_quaternion(name, mu)
    if mu.ndim != 1:
        raise ValueError(f"{name} must be one quaternion (4,), got shape {tuple(mu.shape)}")
    if not is_traced() and mu.is_cpu and not mu.any():  # elsewhere, reading it would sync
        raise ValueError(f"{name} must be a non-zero quaternion, got 0")


def check_scalar(name: str, value: Tensor) -> None:
    check_real(name, value)
    if value.shape not in ((), (4,)):
        raise ValueError(
            f"{name} must be a real () or a quaternion (4,), got shape {tuple(value.shape)}; "
            "jacobian takes other shapes"
        )


def check_real_scalar(name: str, value: Tensor) -> None:
    check_real(name, value)
    if value.ndim:
        raise ValueError(f"{name} must be a real scalar (), got shape {tuple(value.shape)}")


def _check_quaternion_output(name: str, value: Tensor) -> None:
    check_real(name, value)
    if value.shape[-1:] != (4,):
        raise ValueError(
            f"{name} must have a last dimension of 4, got shape {tuple(value.shape)}; "
            "pass real_output=True if f is real-valued"
        )
