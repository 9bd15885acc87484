"""How a loss tells Gauss-Newton that it is a sum of squares, and of what."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from torch import Tensor
from torch.compiler import is_compiling

#: Takes sums of squares, and a function that computes the residuals, to whose shape they broadcast.
Listener = Callable[[Tensor, Callable[[], Tensor]], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


def mark_squares(sums: Tensor, residuals: Callable[[], Tensor]) -> Tensor:
    """Report and return ``sums``. A listener calls ``residuals`` later, outside any checkpoint."""
    if not is_compiling() and (listener := _listener.get()) is not None:
        listener(sums, residuals)
    return sums


@contextmanager
def reporting_squares(listener: Listener | None) -> Iterator[None]:
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)
