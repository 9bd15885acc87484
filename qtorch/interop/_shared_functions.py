"""Refusing a copy whose lambdas and local functions still use the original model.

``deepcopy`` shares functions, and what one has captured shows only when it runs. So the copy runs
each for the first time with the original out of reach, and later watches for its tensors.
"""

import inspect
import threading
from collections.abc import Callable, Container, Iterable, Mapping
from functools import partial, wraps
from typing import Any
from weakref import WeakSet, WeakValueDictionary

import torch
from torch import Tensor, fx, nn
from torch.overrides import TorchFunctionMode

from qtorch._core.compat import never_compiled
from qtorch.interop._references import reachable

_HIDING = threading.Lock()


class UsesOriginalError(ValueError):
    def __str__(self) -> str:
        return (
            f"{self.args[0]} refers to the original model, so the copy would use that in place of "
            "itself. Make it a method or a functools.partial, or attach it after the conversion. "
            "Apply a decorator, such as torch.compile, after the conversion too"
        )


def guards_for(functions: Iterable[Callable[..., Any]], model: nn.Module) -> dict[int, Any]:
    """By each function's id, the same function, which raises if it uses a part of the model."""
    originals = WeakSet(model.modules())
    # A function keeps alive what it has captured, so it needs no watch once these are gone.
    alive = WeakValueDictionary({id(t): t for t in _tensors(originals)})
    return {id(function): _guarded(function, originals, alive) for function in functions}


def _guarded(
    function: Callable[..., Any], originals: WeakSet[nn.Module], alive: Mapping[int, Tensor]
) -> Any:
    name, cleared = function.__qualname__, [False]

    @never_compiled
    def first_call(args: Any, kwargs: Any) -> Any:
        result, cleared[0] = _without(list(originals), partial(function, *args, **kwargs), name)
        return result

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        if not cleared[0]:
            return first_call(args, kwargs)
        if torch.compiler.is_compiling() or not alive:
            return function(*args, **kwargs)
        with _Refusing(alive, name):
            return function(*args, **kwargs)

    return call


def _tensors(modules: Iterable[nn.Module]) -> list[Tensor]:
    return [t for m in modules for t in (*m.parameters(False), *m.buffers(False))]


class _Refusing(TorchFunctionMode):
    def __init__(self, ids: Container[int], name: str) -> None:
        self._ids, self._name = ids, name

    def check(self, *values: Any) -> None:
        if any(id(value) in self._ids for value in reachable(values)):
            raise UsesOriginalError(self._name)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.check(args, kwargs)
        return func(*args, **kwargs or {})


def _without(modules: list[nn.Module], call: Callable[[], Any], name: str) -> tuple[Any, bool]:
    """Make a call while the modules are empty, and raise if it uses them or what they held.

    Returns its result, and whether the check was complete: another call may be hiding them.
    """
    with _HIDING:
        states = {module: vars(module) for module in modules if vars(module)}
        tensors = _tensors(states)
        lists = [v for m in states for v in vars(m).values() if isinstance(v, list | dict)]
        before = _contents(lists)
        for module in states:
            module.__dict__ = {}
    try:
        with _Refusing({*map(id, modules), *map(id, tensors)}, name) as refusing:
            refusing.check(result := call())
        if any(map(vars, states)) or [*map(id, before)] != [*map(id, _contents(lists))]:
            raise UsesOriginalError(name)
    except AttributeError as error:
        if any(error.obj is module for module in modules):
            raise UsesOriginalError(name) from None
        raise
    finally:
        with _HIDING:
            for module, state in states.items():
                module.__dict__ = state
    return result, len(states) == len(modules)


def _contents(lists: list[Any]) -> list[Any]:
    return [item for x in lists for item in (dict.values(x) if isinstance(x, dict) else x)]


class _Rehearsal(fx.Tracer):
    """Runs the model's own code on placeholders, but neither its hooks nor library layers."""

    def create_arg(self, a: Any) -> Any:
        # An operator on a placeholder bypasses function modes, so show them its other operand.
        return a.dim() if isinstance(a, Tensor) else super().create_arg(a)

    def call_module(self, m: nn.Module, forward: Any, args: Any, kwargs: Any) -> Any:
        is_layer = type(m).__module__.startswith(("torch.nn.", "qtorch.")) and not [*m.children()]
        if is_layer and "forward" not in vars(m):
            return self.create_proxy("call_module", "layer", (), {})
        if m is self.root.get_submodule("0"):
            inputs = inspect.signature(m.forward).parameters.values()
            args *= max(1, sum(p.default is p.empty and p.kind < p.VAR_POSITIONAL for p in inputs))
        return m.forward(*args, **kwargs)


def rehearse(spare: nn.Module) -> None:
    """Make the first calls now, as far as :mod:`torch.fx` can follow this spare copy."""
    try:
        with torch.random.fork_rng([]):
            _Rehearsal().trace(nn.Sequential(spare))
    except UsesOriginalError:
        raise
    except Exception:  # the functions that it did not reach are checked when they are called
        return
