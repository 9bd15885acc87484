"""The tensors that one call of a closure makes, and the older ones that it uses.

State outside the known modules is among the older ones. Comparing them with copies shows which
the call changed.
"""

import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qtorch._core.compat import change_detector, may_be_view, outside_transforms
from qtorch.optim._closure.snapshot import Snapshot, can_copy

# Larger tensors are mostly data or frozen weights, and too costly to copy at every step.
_MOST_COPIED = 2**16
_GET_DATA = Tensor.data.__get__  # type: ignore[attr-defined]


class _Older(NamedTuple):
    tensor: weakref.ref[Tensor]
    memory: Tensor
    values: Tensor | None
    was_written: Callable[[], bool]


class Operands:
    """Follows one call. ``parameters`` are the optimizer's, which sets them itself."""

    def __init__(self, parameters: Iterable[Tensor], snapshot: Snapshot) -> None:
        self._snapshot = snapshot
        self._made = {id(p): weakref.ref(p) for p in parameters if p.requires_grad}
        self._older: dict[int, _Older | None] = {}
        #: The number of values that the graph computed, as a measure of its memory.
        self.activations = 0
        #: Their dtypes, which under autocast include a half type.
        self.dtypes: set[torch.dtype] = set()

    def add_arguments(self, values: Iterable[Any]) -> None:
        for value in values:
            if isinstance(value, Tensor):
                if id(value) not in self._made and id(value) not in self._older:
                    saved = id(value) in self._snapshot.tensors
                    self._older[id(value)] = None if saved else _as_found(value)
            elif type(value) in (list, tuple):
                if value and isinstance(value[0], Tensor):
                    self.add_arguments(value)
            elif type(value) is torch.Generator:
                self._snapshot.add_generator(value)

    def add_result(self, result: Any, func: Any, args: Sequence[Any]) -> None:
        if isinstance(result, Tensor):
            if result.requires_grad:
                if not may_be_view(result):
                    self.activations += result.numel()
                    self.dtypes.add(result.dtype)
            elif func == _GET_DATA and self._older.get(id(args[0])):
                return  # writes to it show only on itself
            self._made[id(result)] = weakref.ref(result)
        elif isinstance(result, (tuple, list)) and result and isinstance(result[0], Tensor):
            self._made.update((id(t), weakref.ref(t)) for t in result if isinstance(t, Tensor))

    def ignore(self, tensor: Tensor) -> None:
        self._older[id(tensor)] = None

    def save_changed(self) -> bool:
        """Give the snapshot what the call changed. Returns whether that may not be everything."""
        incomplete = False
        for reference, memory, values, was_written in filter(None, reversed(self._older.values())):
            tensor = reference()
            incomplete |= tensor is None or (values is None and was_written())
            now = memory if tensor is None else tensor
            if values is not None and (was_written() or not _same(now, values)):
                self._snapshot.add_tensor(now, memory, values)
        return incomplete

    def check_independent_of(self, first: "Operands") -> None:
        """Refuse a closure whose second call carried on from state that the first one left."""
        for key, older in self._older.items():
            if older and older.tensor() is None and first._made.get(key) is older.tensor:
                raise _refusal("replaces", older.memory)
        written = first._written_without_copy()
        for address, memory in self._written_without_copy().items():
            if address in written:
                raise _refusal("changes", memory)

    def _written_without_copy(self) -> dict[int, Tensor]:
        large = (older for older in self._older.values() if older and older.values is None)
        return {older.memory.data_ptr(): older.memory for older in large if older.was_written()}


def _as_found(tensor: Tensor) -> _Older | None:
    plain = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    if not (plain and tensor.is_leaf and can_copy(tensor)) or tensor.is_nested or tensor.is_meta:
        return None

    def save(memory: Tensor) -> _Older:
        values = memory.clone() if memory.numel() <= _MOST_COPIED else None
        return _Older(weakref.ref(tensor), memory, values, change_detector(memory))

    return outside_transforms(save, tensor)


def _same(a: Tensor, b: Tensor) -> bool:
    alike = a.shape == b.shape and a.dtype == b.dtype and a.device == b.device
    return alike and (torch.equal(a, b) or torch.allclose(a, b, 0, 0, equal_nan=True))


def _refusal(verb: str, tensor: Tensor) -> RuntimeError:
    return RuntimeError(
        f"each call of the closure {verb} a tensor of shape {tuple(tensor.shape)}, which would "
        "advance several times a step. If a module holds it, as after metric.update(...), give "
        "the optimizer modules=[that_module]. Otherwise make it a buffer, or update it outside "
        "the closure"
    )
