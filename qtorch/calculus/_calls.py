"""How the transforms call a user's function, and check its arguments and its value."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_option, check_quaternion, check_real, leading_dim
from qtorch._core.dispatch import is_traced
from qtorch._core.lazy_imports import import_compiler
from qtorch._core.table import UNITS

Function = Callable[..., Tensor]
ArgNums = int | tuple[int, ...]


def outside_inference_mode(function: Callable[..., Any]) -> Callable[..., Any]:
    """Leave inference mode, where torch 2.11's ``torch.func`` takes every derivative to be zero."""

    def call(*args: Any, **kwargs: Any) -> Any:
        import_compiler()
        if torch.compiler.is_compiling() or not torch.is_inference_mode_enabled():
            return function(*args, **kwargs)
        with torch.inference_mode(False), torch.no_grad():
            return function(*args, **kwargs)

    return call


def as_tuple(argnums: ArgNums) -> tuple[int, ...]:
    return (argnums,) if isinstance(argnums, int) else tuple(argnums)


def select_variables(args: tuple[Any, ...], argnums: ArgNums) -> list[Tensor]:
    """The arguments to differentiate by, checked."""
    variables = [args[leading_dim("argnums", index, len(args))] for index in as_tuple(argnums)]
    for q in variables:
        check_quaternion("q", q)
    return variables


def checked(f: Function, check: Callable[[str, Tensor], None]) -> Function:
    """``f``, with ``check`` applied to each value that it returns."""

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
