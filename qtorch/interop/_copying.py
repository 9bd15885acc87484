"""Copying a model, and finding its layers by name."""

import copy
import pickle
from collections.abc import Iterable
from fnmatch import fnmatchcase
from types import BuiltinMethodType, FunctionType, MethodType
from typing import Any, TypeVar
from weakref import ref

import torch
from torch import Tensor, nn
from torch import distributed as dist

from qtorch._core.compat import has_backward_hooks
from qtorch.interop._references import reachable
from qtorch.interop._shared_functions import UsesOriginalError, guards_for, rehearse

_Module = TypeVar("_Module", bound=nn.Module)


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is scripted, so its layers cannot be replaced. Convert it first")


def copied(model: _Module) -> _Module:
    """A deep copy, which raises rather than use the original through a function that they share."""
    for name, parameter in model.named_parameters():
        if has_backward_hooks(parameter):
            raise ValueError(
                f"{name} has gradient hooks, which a copy would lose. Register them after the "
                "conversion, or convert copy.deepcopy(model), which has none"
            )
    held = list(reachable([model], attributes=True))
    guards = guards_for(filter(_is_local_function, held), model)
    groups = {id(g): g for g in held if dist.is_available() and isinstance(g, dist.ProcessGroup)}
    # A result with a graph, such as a pruned weight, cannot be copied as it is.
    detached = {id(t): t.detach().clone() for t in held if isinstance(t, Tensor) and not t.is_leaf}
    result = copy.deepcopy(model, guards | groups | detached)
    if _referring_to(model, held):  # though the copy may have dropped them, as Module.compile's
        for value in _referring_to(model, reachable([result], attributes=True)):
            raise UsesOriginalError(getattr(value, "__qualname__", "a weak reference"))
    if not guards:
        return result
    states = [vars(module) for module in result.modules()]
    # deepcopy binds a method to the copy, but does not look its function up in the memo.
    for table in (value for value in reachable(states) if isinstance(value, dict)):
        for key, value in dict.items(table):
            if isinstance(value, MethodType) and id(value.__func__) in guards:
                table[key] = MethodType(guards[id(value.__func__)], value.__self__)
    called = (value for state in states for key, value in state.items() if "_hooks" not in key)
    if {*map(id, guards.values())} & {*map(id, reachable(called))}:
        rehearse(copy.deepcopy(result, groups))
    return result


def _is_local_function(value: Any) -> bool:
    """Whether it is a function with no importable name, and so may have captured variables."""
    try:
        return isinstance(value, FunctionType) and not pickle.dumps(value)
    except (pickle.PicklingError, AttributeError):
        return True


def _referring_to(model: nn.Module, values: Iterable[Any]) -> list[Any]:
    """Those that ``deepcopy`` shares and that hold a part of the model, as in a default."""
    shared = [f for f in values if isinstance(f, (FunctionType, BuiltinMethodType, ref))]
    lists = (v for m in model.modules() for v in vars(m).values() if isinstance(v, (list, dict)))
    owned = {*map(id, (*model.modules(), *model.parameters(), *model.buffers(), *lists))}
    return [f for f in shared if not owned.isdisjoint(map(id, reachable([f], attributes=True)))]


def kept_modules(model: nn.Module, keep: str | Iterable[str]) -> set[nn.Module]:
    """The modules whose names match one of the patterns, and all that they hold."""
    named = dict(model.named_modules(remove_duplicate=False))
    kept: set[nn.Module] = set()
    for pattern in keep if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]:
        if not isinstance(pattern, str):
            raise TypeError(f"keep must hold names or patterns, got {type(pattern).__name__}")
        found = [m for name, m in named.items() if name == pattern or fnmatchcase(name, pattern)]
        if not found:
            ends = [repr(name) for name in named if name.endswith(f".{pattern}")]
            advice = f"Try '*.{pattern}' for {ends[0]}" if ends else "See model.named_modules()"
            raise ValueError(f"keep has {pattern!r}, which matches no module's name. {advice}")
        kept.update(inner for module in found for inner in module.modules())
    return kept


def describe(name: str, module: nn.Module) -> str:
    return f"{name or 'the model'} ({type(module).__name__})"
