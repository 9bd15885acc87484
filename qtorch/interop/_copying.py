"""Copying a model, and finding its layers by name."""

import copy
from collections import defaultdict
from collections.abc import Iterable
from fnmatch import fnmatchcase
from functools import update_wrapper
from types import CellType, FunctionType, MethodType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from qtorch.interop._references import parts, reachable

_Module = TypeVar("_Module", bound=nn.Module)


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is scripted, so its layers cannot be replaced. Convert it first")


def copied(model: _Module) -> _Module:
    """A deep copy whose hooks and lambdas refer to the copy, where ``deepcopy``'s would not."""
    attributes = [value for module in model.modules() for value in vars(module).values()]
    held = list(reachable(attributes))
    containers = (value for value in attributes if isinstance(value, (list, dict)))
    owned = [*model.modules(), *model.parameters(), *model.buffers(), *containers]
    moving = _leading_to(owned, held)
    # A result with a graph, such as a pruned weight, cannot be copied as it is.
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for value in held
        if isinstance(value, Tensor) and not value.is_leaf
    }

    def moved(value: Any) -> Any:
        if isinstance(value, MethodType):  # deepcopy would copy its object but not its function
            return MethodType(moved(value.__func__), moved(value.__self__))
        return copy.deepcopy(value, memo) if id(value) in moving else value

    # The model's copy needs the functions' copies and they need it, so they are filled in last.
    cells = [value for value in held if isinstance(value, CellType) and id(value) in moving]
    functions = [f for f in held if isinstance(f, FunctionType) and id(f) in moving]
    memo |= {id(cell): CellType() for cell in cells}
    for function in functions:
        closure = tuple(map(moved, function.__closure__ or ()))
        memo[id(function)] = FunctionType(function.__code__, function.__globals__, closure=closure)
    result = copy.deepcopy(model, memo)
    for cell in cells:
        moved(cell).cell_contents = moved(cell.cell_contents)
    for function in functions:
        twin: Any = update_wrapper(moved(function), function, updated=())
        twin.__defaults__ = tuple(map(moved, function.__defaults__ or ()))
        twin.__kwdefaults__ = {k: moved(v) for k, v in (function.__kwdefaults__ or {}).items()}
        twin.__dict__ = {name: moved(value) for name, value in vars(function).items()}
    for own in map(vars, result.modules()):
        own |= {name: moved(value) for name, value in own.items() if isinstance(value, MethodType)}
    return result


def _leading_to(targets: list[Any], values: list[Any]) -> set[int]:
    """The ids of the targets, and of the values from which one can be reached."""
    holders = defaultdict(list)
    for value in values:
        for part in parts(value):
            holders[id(part)].append(id(value))
    pending, found = [*map(id, targets)], set()
    for key in pending:
        found.add(key)
        pending += holders.pop(key, [])
    return found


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
