"""Copying a model, and finding its layers by name."""

import copy
from collections.abc import Iterable
from fnmatch import fnmatchcase
from typing import TypeVar

import torch
from torch import Tensor, nn

_Module = TypeVar("_Module", bound=nn.Module)


def check_model(model: nn.Module) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    if isinstance(model, torch.jit.ScriptModule):
        raise TypeError("model is scripted, so its layers cannot be replaced. Convert it first")


def copied(model: _Module) -> _Module:
    """A deep copy, also of a model that holds results with a graph, as a pruned one does."""
    computed = {
        id(value): value.detach().clone()
        for module in model.modules()
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
    return copy.deepcopy(model, computed)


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


def registered_children(module: nn.Module) -> list[tuple[str, nn.Module]]:
    """As ``named_children``, but with a child under each of its names."""
    named = module.named_modules(remove_duplicate=False)
    return [(name, child) for name, child in named if name and "." not in name]


def describe(name: str, module: nn.Module) -> str:
    return f"{name or 'the model'} ({type(module).__name__})"
