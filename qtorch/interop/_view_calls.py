"""Finding calls of ``Tensor.view``, which can fail on a convolution's channels-last output."""

from collections.abc import Iterator
from inspect import isfunction, isroutine, unwrap
from types import CodeType
from typing import Any

from torch import nn

from qtorch.interop._references import reachable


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
