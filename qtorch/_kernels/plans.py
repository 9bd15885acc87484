"""Remembering how to run a call, so that the next one like it skips the checks and the choices."""

import threading
from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar
from weakref import WeakSet

from torch import Tensor

from qtorch._core.dispatch import ORDINARY_TYPES, is_intercepted

_Plan = TypeVar("_Plan")

#: A program with more kinds of call than this plans them all again.
_MOST_PLANS = 1024
_SCALARS = frozenset({type(None), bool, int, float, str})
_every: "WeakSet[Plans[Any]]" = WeakSet()
_lock = threading.RLock()


class _Planning(threading.local):
    #: Whether this thread holds a trial, whose plans serve no other call.
    apart = False
    #: How often a plan was refused for a reason that will pass.
    postponements = 0


planning = _Planning()


class Plans(Generic[_Plan]):
    """Caches what ``make`` returns, by the :func:`signature` of its arguments.

    So ``make`` may look at nothing else of a tensor, and its plan may keep none. There is none for
    a call that is being traced, or whose arguments have no signature.
    """

    def __init__(
        self, make: Callable[..., _Plan | None], context: Callable[[], Hashable] = tuple
    ) -> None:
        """``context`` gives what else a plan depends on that changes often, such as autocast."""
        self._make, self._context = make, context
        self._made: dict[tuple[Any, ...], _Plan | None] = {}
        with _lock:
            _every.add(self)

    def find(self, *arguments: Any) -> _Plan | None:
        if is_intercepted():  # first, as reading the sizes would make them static in a trace
            return None
        try:
            key = signature(arguments), self._context()
            if not planning.apart:
                return self._made[key]
        except KeyError:
            pass
        except (TypeError, RuntimeError):  # no hash, or no storage
            return None
        postponements = planning.postponements
        plan = self._make(*arguments)
        if postponements == planning.postponements and not planning.apart:
            if len(self._made) >= _MOST_PLANS:
                self._made.clear()
            self._made[key] = plan
        return plan


def signature(arguments: Iterable[Any]) -> tuple[Any, ...]:
    """The arguments, with each tensor replaced by all but its values and its address."""
    key: list[Any] = []
    for a in arguments:
        kind = type(a)
        if kind in ORDINARY_TYPES:
            # FSDP frees a tensor's storage but leaves its shape as it was.
            alignment = a.untyped_storage().data_ptr() and 1 + a.data_ptr() % 16
            key += a.shape, a.stride(), a.dtype, a.device, a.is_neg(), alignment
        elif kind in _SCALARS:
            key += kind, a
        elif kind is tuple or kind is list:
            key.append(tuple(a) if a and type(a[0]) is int else signature(a))
        elif issubclass(kind, Tensor):
            raise TypeError("a subclass has its own rules")
        else:
            key += kind, a
    return tuple(key)


def forget_plans() -> None:
    """To be called when anything else that a plan depends on has changed."""
    with _lock:
        for plans in _every:
            plans._made.clear()
