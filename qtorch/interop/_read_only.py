"""The tensor that a converted layer hands out in place of its real weight."""

from collections.abc import Callable, Iterable
from contextvars import ContextVar, copy_context
from typing import Any, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.compiler import is_compiling
from torch.overrides import get_default_nowrap_functions

from qtorch._core.compat import hidden_from_subclasses, shares_storage, version_of
from qtorch._core.dispatch import is_traced

_Result = TypeVar("_Result")

_GUARDING = ContextVar("guarding", default=True)
#: Changes that a tensor's version does not count: to its flags, to its hooks, and by collectives.
_UNCOUNTED = {
    *("__set__", "retain_grad", "register_hook", "register_post_accumulate_grad_hook"),
    *("broadcast", "all_reduce", "reduce"),
}


def refuse_write() -> NoReturn:
    raise RuntimeError(
        "a converted layer computes its real weight from its quaternion one, so a change to the "
        "real one would be lost. Make the change before to_quaternion or after to_real. Or make it "
        "to the parameter whose name starts with quaternion_, by qtorch.nn.init or "
        "qtorch.nn.utils. For a copy that can be changed, call clone()"
    )


class ReadOnly(Tensor):
    """Refuses every write. Its views are read-only too, and other results are plain tensors."""

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if is_compiling() or func in get_default_nowrap_functions():
            with hidden_from_subclasses():
                return func(*args, **kwargs)
        name = getattr(func, "__name__", "")
        if name == "__get__":
            with hidden_from_subclasses():
                return _guarded_if_shared(func(*args), args)
        in_place = name.endswith("_") and not name.endswith("__")
        if (in_place or name in _UNCOUNTED) and _read_only_among(args[:1]):
            refuse_write()
        guarded = _read_only_among((*args, *kwargs.values()))
        with hidden_from_subclasses():
            # Other writes show in the version, whether by an operator, out= or an option.
            before = [*map(version_of, guarded)]
            if {cls, Tensor}.issuperset(types):
                return _checked(func(*args, **kwargs), guarded, before)
        # Another subclass must still see the call.
        result = func(*_plain(args), **{key: _plain(value) for key, value in kwargs.items()})
        with hidden_from_subclasses():
            return _checked(result, guarded, before)

    def numpy(self, *, force: bool = False) -> Any:
        array = self.as_subclass(Tensor).numpy(force=force)
        array.flags.writeable = False
        return array

    def __array__(self, dtype: Any = None) -> Any:
        return self.numpy() if dtype is None else self.numpy().astype(dtype, copy=False)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.as_subclass(Tensor).__reduce_ex__(protocol)

    def __copy__(self) -> Tensor:
        return self.detach()

    def __deepcopy__(self, memo: Any) -> Tensor:
        return self.as_subclass(Tensor).__deepcopy__(memo)

    def __format__(self, format_spec: str) -> str:
        return format(self.as_subclass(Tensor), format_spec)


class Sharded(Tensor):
    """Stands for a real weight that cannot be computed. Checkpointers look it up by its key."""

    @classmethod
    def __torch_function__(cls, *_: Any, **__: Any) -> NoReturn:
        raise RuntimeError(
            "a sharded converted layer has no real weight. Change it before you shard the model, "
            "and read it in forward or after unshard()"
        )


def _read_only_among(values: Iterable[Any]) -> list[ReadOnly]:
    found = []
    for value in values:
        if type(value) is ReadOnly:
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += _read_only_among(value)
    return found


def _plain(value: Any) -> Any:
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    return value.as_subclass(Tensor) if isinstance(value, ReadOnly) else value


def _checked(result: Any, guarded: list[ReadOnly], versions: list[int]) -> Any:
    if [*map(version_of, guarded)] != versions:
        refuse_write()
    if type(result) in (tuple, list):
        return type(result)(_guarded_if_shared(part, guarded) for part in result)
    return _guarded_if_shared(result, guarded)


def _guarded_if_shared(value: Any, guarded: list[ReadOnly]) -> Any:
    if type(value) is Tensor:
        for tensor in guarded:
            if shares_storage(value, tensor):
                return value.as_subclass(ReadOnly)
    return value


def read_only(compute: Callable[[], Tensor]) -> Tensor:
    """The tensor that ``compute`` makes, guarded unless a tracer needs it plain."""
    if is_traced() or not _GUARDING.get():
        return compute()
    if torch.is_inference_mode_enabled():  # whose own tensors have no version
        with torch.inference_mode(False), torch.no_grad():
            return read_only(compute)
    tensor = compute()
    return tensor.as_subclass(ReadOnly) if type(tensor) is Tensor else tensor


def with_plain_weights(call: Callable[[], _Result]) -> _Result:
    """For torch's fused attention, which only reads its weights, but declines a subclass."""
    if is_compiling():
        return call()
    context = copy_context()
    context.run(_GUARDING.set, False)
    return context.run(call)
