"""How a loss tells Gauss-Newton that it is a sum of squares, and of what."""

from collections.abc import Callable
from contextvars import ContextVar

from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.undo import Scope, assigned

#: Takes sums of squares, and a function that computes the residuals, to whose shape they broadcast.
Listener = Callable[[Tensor, Callable[[], Tensor]], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def mark_squares(sums: Tensor, residuals: Callable[[], Tensor]) -> Tensor:
    """Report and return ``sums``. A listener calls ``residuals`` later, outside any checkpoint."""
    if not is_compiling() and (listener := _listener.get()) is not None:
        listener(sums, residuals)
    return sums


def reporting_squares(listener: Listener | None) -> Scope:
    return assigned(_listener, listener)
