"""Copying a model, and finding its layers by name."""

import copy
from collections.abc import Iterable
from fnmatch import fnmatchcase
from types import CellType, FunctionType
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is scripted, so its layers cannot be replaced. Convert it first")


def copied(model: _Module) -> _Module:
    """A deep copy whose hooks and lambdas refer to the copy, where ``deepcopy``'s would not."""
    modules = list(model.modules())
    held = [value for module in modules for value in vars(module).values()]
    # A result with a graph, such as a pruned weight, cannot be copied as it is.
    memo: dict[int, Any] = {
        id(value): value.detach().clone()
        for value in held
        if isinstance(value, Tensor) and not value.is_leaf
    }
    parts = *modules, *model.parameters(), *model.buffers()
    owned = {id(part) for part in (*parts, *(v for v in held if isinstance(v, (list, dict))))}
    rebound: list[tuple[CellType, CellType]] = []
    for function in dict.fromkeys(f for module in modules for f in stored_functions(module)):
        cells = [(old, CellType() if _holds(old, owned) else old) for old in _cells(function)]
        if changed := [(old, new) for old, new in cells if new is not old]:
            memo[id(function)] = _with_cells(function, tuple(new for _, new in cells))
            rebound += changed
    result = copy.deepcopy(model, memo)
    for old, new in rebound:
        new.cell_contents = copy.deepcopy(old.cell_contents, memo)
    return result


def stored_functions(module: nn.Module) -> list[FunctionType]:
    """The functions among its attributes and in its lists and dictionaries, hooks included."""
    values = list(vars(module).values())
    for value in vars(module).values():
        if isinstance(value, (list, tuple, dict)):
            values += value.values() if isinstance(value, dict) else value
    return [value for value in values if isinstance(value, FunctionType)]


def _cells(function: FunctionType) -> tuple[CellType, ...]:
    return function.__closure__ or ()


def _holds(cell: CellType, owned: set[int]) -> bool:
    try:
        return id(cell.cell_contents) in owned
    except ValueError:  # the variable has no value yet
        return False


def _with_cells(function: FunctionType, cells: tuple[CellType, ...]) -> FunctionType:
    twin = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, cells)
    twin.__kwdefaults__ = function.__kwdefaults__
    vars(twin).update(vars(function))
    return twin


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
