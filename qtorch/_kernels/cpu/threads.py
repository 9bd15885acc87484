"""Kernels that share their work among torch's own threads.

A second pool would compete with torch's, whose threads spin between ops. So a kernel is compiled to
a C callback, and handed to ``torch_parallel_for`` of torch's stable C interface.
"""

# mypy: allow-untyped-defs, allow-untyped-decorators

import ctypes
import os
import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, Generic, TypeVar

import torch
from numba import typeof, types
from numba.core.ccallback import CFunc

from qtorch._core.interrupts import run_whole
from qtorch._kernels.cpu import openmp
from qtorch._kernels.cpu.cache import enable_cache
from qtorch._kernels.cpu.jit import UNCOUNTED, inlined

#: The fewest numbers to read that repay waking another thread.
GRAIN = 2**14

_PF_FORKNOEXEC = 0x40  # from Linux's sched.h
_RANGE = (ctypes.c_int64, ctypes.c_int64)
_Callback = ctypes.CFUNCTYPE(None, *_RANGE, ctypes.c_char_p)

# Each argument's type in compiled code, and its eight bytes in the callback's record.
_FIELDS: dict[Any, tuple[Any, str]] = {
    torch.float32: (types.CPointer(types.float32), "Q"),
    torch.float64: (types.CPointer(types.float64), "Q"),
    torch.bfloat16: (types.CPointer(types.uint16), "Q"),
    torch.int32: (types.CPointer(types.int32), "Q"),
    torch.int64: (types.CPointer(types.int64), "Q"),
    int: (types.int64, "q"),
    bool: (types.int64, "q"),
    float: (types.float64, "d"),
    type(None): (types.none, "?7x"),
}
_CODES = {int: "q", float: "d"}  # a bool in a record would be one byte wide
_Value = TypeVar("_Value")


def _find_parallel_for() -> Callable[..., object] | None:
    """torch's parallel loop, or None if it cannot be found. Kernels then use one thread."""
    for path in (Path(torch.__file__).parent / "lib").glob("*torch_cpu.*"):
        with suppress(OSError, AttributeError):
            library = ctypes.CDLL(str(path))
            if not hasattr(library, "torch_parallel_for"):
                return openmp.parallel_for_of(library)
            function = library.torch_parallel_for
            function.argtypes = (*_RANGE, ctypes.c_int64, _Callback, ctypes.c_char_p)
            return function
    return None


def _was_forked() -> bool:
    """Whether Linux marks this process as forked, with no new program started in it since."""
    with suppress(OSError, IndexError, ValueError):
        flags = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]
        return bool(int(flags) & _PF_FORKNOEXEC)
    return False


# A forked child has none of OpenMP's threads, and would wait for them for ever. The fork can come
# before this module is imported, or after.
_parallel_for = None if _was_forked() else _find_parallel_for()


def _forget_the_pool() -> None:
    global _parallel_for
    _parallel_for = None


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_the_pool)


class Record(Generic[_Value]):
    """A named tuple of numbers and further tuples, packed once for all the calls that take it."""

    def __init__(self, value: _Value) -> None:
        self.value = value
        numbers = list(_leaves(value))
        codes = "".join(_CODES[type(number)] for number in numbers)
        self.packed = struct.pack(f"={codes}", *numbers)
        # The class alone would let an int be read as the float that an earlier record had there.
        self.kind = type(value), codes
        if self.kind not in _FIELDS:
            _FIELDS[self.kind] = typeof(value), f"{len(self.packed)}s"


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, tuple):
        for field in value:
            yield from _leaves(field)
    else:
        yield value


class Parallel:
    """Decorates ``body(begin, end, *arguments)``, which does the items from ``begin`` to ``end``.

    A tensor arrives as a pointer to its first element, and nothing checks its size or layout.
    The body cannot allocate or raise. It is compiled for each combination of dtypes and Nones.
    """

    def __init__(self, body: Callable[..., None]) -> None:
        self._body = body
        self._variants: dict[tuple[Any, ...], tuple[Any, Callable[..., bytes], object]] = {}

    def __call__(self, items: int, item_size: int, *arguments: Any) -> None:
        """Do ``items`` items, each of which reads about ``item_size`` numbers.

        Each argument is a tensor, a :class:`Record`, a Python number or None.
        """
        kinds: list[Any] = []
        values: list[Any] = []
        for argument in arguments:
            kind = type(argument)
            if kind in _FIELDS:
                kinds.append(kind)
                values.append(argument)
            elif kind is Record:
                kinds.append(argument.kind)
                values.append(argument.packed)
            else:
                kinds.append(argument.dtype)
                values.append(argument.data_ptr())
        key = tuple(kinds)
        callback, pack, _ = self._variants.get(key) or run_whole(self._compile, key)
        if items * item_size >= 2 * GRAIN and _parallel_for is not None:
            _parallel_for(0, items, GRAIN // item_size, callback, pack(*values))
        elif items:
            callback(0, items, pack(*values))

    def _compile(self, kinds: tuple[Any, ...]) -> tuple[Any, Callable[..., bytes], object]:
        body = inlined(self._body)

        def callback(begin, end, record):
            body(begin, end, *record[0])

        # Numba derives the symbol from these, and cached kernels must not share one.
        callback.__module__, callback.__qualname__ = body.__module__, f"{body.__name__}_callback"
        fields, codes = zip(*(_FIELDS[kind] for kind in kinds), strict=True)
        signature = (types.int64, types.int64, types.CPointer(types.Tuple(fields))), types.void
        compiled = CFunc(callback, signature, {}, dict(UNCOUNTED))
        enable_cache(compiled, self._body)
        compiled.compile()
        variant = _Callback(compiled.address), struct.Struct("=" + "".join(codes)).pack, compiled
        return self._variants.setdefault(kinds, variant)


def map_ranges(function: Callable[[int, int], _Value], items: int) -> list[_Value]:
    """The results of ``function(begin, end)`` on one range of the items for each thread.

    It serves an entry point, which unlike a :class:`Parallel` body can allocate and take arrays.
    Each thread holds the GIL on its way there, so this costs tens of microseconds more.
    """
    if _parallel_for is None:
        return [function(0, items)]
    results: dict[tuple[int, int], _Value] = {}
    errors: list[BaseException] = []

    def callback(begin: int, end: int, _: None) -> None:
        try:
            results[begin, end] = function(begin, end)
        except BaseException as error:  # ctypes would print it and carry on
            errors.append(error)

    _parallel_for(0, items, 1, _Callback(callback), None)
    if errors:
        raise min(errors, key=lambda error: isinstance(error, Exception))  # an interrupt first
    if sum(end - begin for begin, end in results) < items:
        raise KeyboardInterrupt  # Ctrl-C struck a callback before its try, and ctypes dropped it
    return [results[span] for span in sorted(results)]


def count_parts(items: int, item_size: int) -> int:
    """Into how many parts to cut a sum, so that each thread has a partial result of its own."""
    return max(min(torch.get_num_threads(), items, items * item_size // GRAIN), 1)


@inlined
def part_range(part, parts, items):
    """The first item of a part, and that of the next."""
    return items * part // parts, items * (part + 1) // parts
