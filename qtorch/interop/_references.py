"""What a module refers to through its containers and functions, besides its children."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, FunctionType, MethodType
from typing import Any


def parts(value: Any) -> list[Any]:
    """What a container or a function holds. Other objects, modules among them, are not entered."""
    match value:
        case list() | tuple() | set():
            return [*value]
        case dict():
            return [*dict.values(value)]  # a subclass may compute its values
        case partial():
            return [value.func, value.args, value.keywords, vars(value)]
        case MethodType():
            return [value.__self__, value.__func__]
        case FunctionType():
            return [
                *(value.__closure__ or ()),
                value.__defaults__,
                value.__kwdefaults__,
                vars(value),
            ]
        case CellType():
            with suppress(ValueError):  # the variable has no value yet
                return [value.cell_contents]
    return []


def reachable(values: Iterable[Any]) -> Iterator[Any]:
    """The values, their :func:`parts`, the parts of those and so on, each once."""
    pending, seen = list(values), set()
    for value in pending:
        if id(value) not in seen:
            seen.add(id(value))
            pending += parts(value)
            yield value
