"""What a module refers to, besides its children."""

from collections.abc import Iterable, Iterator
from functools import partial
from types import BuiltinMethodType, FunctionType, MethodType, ModuleType
from typing import Any
from weakref import ref

_SCALARS = {type(None), bool, int, float, str}


def reachable(values: Iterable[Any], *, attributes: bool = False) -> Iterator[Any]:
    """The values and what their containers and callables hold, each once, but no scalars.

    With ``attributes``, other objects are entered too. A function's closure never is.
    """
    pending, seen = list(values), set()
    for value in pending:
        if type(value) in _SCALARS or id(value) in seen:
            continue
        seen.add(id(value))
        yield value
        match value:
            case dict():
                pending += dict.values(value)  # a subclass may compute its values
            case list() | tuple() | set():
                pending += value
            case partial():
                pending += value.func, value.args, value.keywords
            case MethodType():
                pending += value.__self__, value.__func__
            case BuiltinMethodType():
                pending.append(value.__self__)
            case FunctionType():
                pending += value.__defaults__, value.__kwdefaults__
            case ref() if attributes:
                pending.append(value())
        if attributes and not isinstance(value, (type, ModuleType)):
            pending.append(getattr(value, "__dict__", None))
