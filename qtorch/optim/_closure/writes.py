"""Finding the state that a closure keeps outside any module, by the calls that change it."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.compat_optim import written_arguments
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
        # These, and the memory that the closure allocates, which is not worth a copy.
        self._ignored = {None, *map(_address, own)}

    def before_call(self, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        if isinstance(generator := kwargs.get("generator"), torch.Generator):
            self._snapshot.add_generator(generator)
        for tensor in _tensors(_written(function, args, kwargs)):
            if tensor.grad_fn is None and _address(tensor) not in self._ignored:
                self._snapshot.add_tensor(tensor)

    def after_call(self, result: Tensor, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        address = _address(result)
        if all(_address(t) != address for t in _tensors((*args, *kwargs.values()))):
            self._ignored.add(address)


def _written(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Iterable[Any]:
    name = getattr(function, "__name__", "")
    if "batch_norm" in name or "instance_norm" in name:  # they do not declare their statistics
        return [t for t in _tensors((*args, *kwargs.values())) if t.ndim == 1]
    if type(function).__module__.startswith("torch."):
        return written_arguments(function, args, kwargs)
    if name in _KEEP_VALUES or (name == "__set__" and function != _SET_DATA):
        return ()
    in_place = name.endswith("_") and not name.endswith("__")
    if in_place or _ASSIGNMENT.fullmatch(name) or kwargs.get("inplace"):
        return args[:1] or [kwargs.get("tensor", kwargs.get("input"))]
    return [kwargs.get("out")]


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
