"""Showing a function mode one call of an op, and not each size and stride that the op reads.

A Newton step runs its closure under such a mode, which would make a small op five times slower.
"""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import handle_torch_function, has_torch_function_unary

from qtorch._core.dispatch import ORDINARY_TYPES
from qtorch._core.undo import Scope, assigned

_wanted = ContextVar("single calls", default=False)


def single_calls(wanted: bool = True) -> Scope:
    return assigned(_wanted, wanted)


def wants_single_call(operand: Tensor) -> bool:
    """Whether a function mode is active, within :func:`single_calls`."""
    watched = has_torch_function_unary(operand) and type(operand) in ORDINARY_TYPES
    return watched and not is_compiling() and _wanted.get()


def as_single_call(op: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Tensor:
    with single_calls(False):
        return handle_torch_function(op, (), *args, **kwargs)
