"""What keeps a layer real, and what keeps its output from being stored channels-last."""

from collections import defaultdict
from collections.abc import Iterator
from inspect import isfunction, isroutine, unwrap
from types import CodeType
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from qtorch._core.compat import attributes_but_parameters
from qtorch.interop._converted import Converted
from qtorch.interop._kinds import kind_of
from qtorch.interop._references import reachable

#: The attribute in which a layer that was left real keeps the reason.
REASON = "_stays_real_because"

_DTYPES = (torch.float16, torch.bfloat16, torch.float32, torch.float64)


def obstacles(model: nn.Module) -> dict[nn.Module, str | None]:
    """For each real layer of a kind that converts, why this one cannot, or None."""
    holders = defaultdict(list)
    for path, module in model.named_modules():
        for name, value in module.named_parameters(path, False, remove_duplicate=False):
            holders[_memory(value)].append(name)
        # A list or a lambda would go on holding the real weight.
        for name, attribute in sorted(attributes_but_parameters(module).items()):
            for value in reachable([attribute]):
                if isinstance(value, nn.Parameter):
                    holders[_memory(value)].append(f"{path}.{name}".lstrip("."))
    return {
        module: _obstacle(path, module, *found, holders)
        for path, module in model.named_modules()
        if not isinstance(module, Converted) and (found := kind_of(module))
    }


def _memory(value: nn.Parameter) -> int:
    """The same number for parameters that are one, or are views of one."""
    return (type(value) is nn.Parameter and not value.is_sparse and value.data_ptr()) or id(value)


def _obstacle(
    path: str, layer: nn.Module, kind: type[Converted], base: type, holders: dict[int, list[str]]
) -> str | None:
    own = dict(layer.named_parameters(recurse=False, remove_duplicate=False))
    if any(is_lazy(value) for value in own.values()):
        return "it is lazy: run the model once first"
    below = type(layer).__mro__[: type(layer).__mro__.index(base)]
    methods = [name for owner in below for name in vars(owner) if name.endswith("forward")]
    if methods or "forward" in vars(layer):
        return "it has a forward of its own"
    # A parametrization may move its state whenever its weight is read.
    if nn.utils.parametrize.is_parametrized(layer) or not own.keys() >= {*kind.weight_names(layer)}:
        return "it is pruned or parametrized"
    for name in kind.weight_names(layer):
        weight = own[name]
        others = [held for held in holders[_memory(weight)] if held != f"{path}.{name}".lstrip(".")]
        if others:
            return f"it is tied to {others[0]}"
        if type(weight) is not nn.Parameter or weight.is_sparse or weight.dtype not in _DTYPES:
            return "its weight is not a plain tensor of floats"
        if not weight.numel():
            return "its weight is empty"
    misfits = [f"{name} = {size}" for name, size in kind.sizes(layer).items() if size % 4]
    return f"4 does not divide {', '.join(misfits)}" if misfits else None


def caller_of_view(model: nn.Module) -> str | None:
    """A function of the model's own that calls ``Tensor.view``, which needs torch's layout.

    The search starts at each ``forward`` and stored function, and follows those that they name.
    """
    pending: list[tuple[type, Any]] = [(type(m), type(m).forward) for m in model.modules()]
    pending += [
        (type(m), f) for m in model.modules() for f in reachable([vars(m)]) if isfunction(f)
    ]
    seen = set()
    for owner, function in pending:
        function = unwrap(function)
        if not isfunction(function) or (owner, function) in seen or _is_library(function):
            continue
        seen.add((owner, function))
        names = list(_names(function.__code__))
        if "view" in names or "view_as" in names:
            return function.__qualname__
        for name in names:
            places: list[Any] = [*map(vars, owner.__mro__), function.__globals__]
            pending += [(owner, p[name]) for p in places if isroutine(p.get(name))]
    return None


def _is_library(function: Any) -> bool:
    return f"{function.__module__}.".startswith(("torch.", "qtorch."))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
