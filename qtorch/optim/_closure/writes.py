"""Finding the state that a closure keeps outside any module, by the calls that change it."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat import written_arguments
from qtorch.optim._closure.snapshot import Snapshot

_ASSIGNMENT = re.compile(
    "__(setitem|set|i(add|sub|mul|(true|floor)?div|mod|pow|and|x?or|.shift))__"
)
_KEEP_VALUES = frozenset(["requires_grad_", "detach_", "share_memory_"])
_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]


class Writes:
    """Adds to a snapshot each older tensor and generator that a torch function is about to change.

    Args:
        snapshot: where they go.
        parameters: the optimizer's, which it sets itself, as it does their gradients.
    """

    def __init__(self, snapshot: Snapshot, parameters: Sequence[Tensor]) -> None:
        self._snapshot = snapshot
        own = [t for p in parameters if p.requires_grad for t in (p, p.grad) if t is not None]
        # Addresses that need no snapshot: these, and later any memory that the closure allocates.
        self._ignored = {None, *map(_address, own)}

    def before_call(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        find_written = _finder(function)
        if find_written is None and not kwargs:
            return
        if isinstance(generator := kwargs.get("generator"), torch.Generator):
            self._snapshot.add_generator(generator)
        if find_written is None and kwargs.get("inplace"):
            find_written = _first_argument
        written = find_written(args, kwargs) if find_written else [kwargs.get("out")]
        for tensor in _tensors(written):
            if tensor.grad_fn is None and _address(tensor) not in self._ignored:
                self._snapshot.add_tensor(tensor)

    def after_call(self, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        address = _address(result)
        if all(_address(t) != address for t in _tensors((*args, *kwargs.values()))):
            self._ignored.add(address)


@lru_cache(maxsize=1024)
def _finder(function: Any) -> Callable[[Sequence[Any], dict[str, Any]], list[Any]] | None:
    """What picks out the arguments that a function always changes, if it changes any."""
    name = getattr(function, "__name__", "")
    if "batch_norm" in name or "instance_norm" in name:  # they do not declare their statistics
        return _vector_arguments
    if type(function).__module__.startswith("torch."):
        return partial(written_arguments, function)
    if name in _KEEP_VALUES or (name == "__set__" and function != _SET_DATA):
        return None
    in_place = name.endswith("_") and not name.endswith("__")
    return _first_argument if in_place or _ASSIGNMENT.fullmatch(name) else None


def _first_argument(args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    return [args[0] if args else kwargs.get("tensor", kwargs.get("input"))]


def _vector_arguments(args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    return [t for t in _tensors((*args, *kwargs.values())) if t.ndim == 1]


def _tensors(values: Iterable[Any]) -> Iterator[Tensor]:
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, (list, tuple)):
            yield from (item for item in value if isinstance(item, Tensor))


def _address(tensor: Tensor) -> int | None:
    try:
        return tensor.untyped_storage().data_ptr()
    except (RuntimeError, ValueError):  # sparse, batched and lazy tensors have no storage
        return None
