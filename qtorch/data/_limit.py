"""How much memory a file may take, and the errors for one that takes more or is damaged."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from qtorch._core.memory import host_memory

MAX_BYTES = 500_000_000
#: The environment variable that replaces the limit.
VARIABLE = "QTORCH_MAX_MB"
# Real data seldom grows a tenth as much.
_MOST_GROWTH = 500


class LimitError(ValueError):
    pass


class Budget:
    """Counts memory before it is spent.

    Anything may take ``MAX_BYTES``. What comes from a file of ``stored`` bytes may take more, in
    proportion, up to a quarter of the machine's memory, which leaves room for copies.
    """

    def __init__(self, stored: int = 0) -> None:
        self._spent = 0
        self._limit = max(MAX_BYTES, min(_MOST_GROWTH * stored, _memory() // 4))
        if chosen := os.environ.get(VARIABLE, "").strip():
            if not chosen.isdecimal():
                raise LimitError(f"{VARIABLE} must be a whole number of megabytes, got {chosen!r}")
            self._limit = int(chosen) * 1_000_000

    def spend(self, size: int) -> None:
        self._spent += size
        if self._spent > self._limit:
            raise LimitError(
                f"unpacked, it takes at least {-(-self._spent // 1_000_000):,} MB, and the limit "
                f"is {self._limit // 1_000_000:,} MB: split it, or set {VARIABLE} higher"
            )


def check_size(size: int) -> None:
    Budget().spend(size)


def table_bytes(rows: int, columns: int) -> int:
    """In float64. A column also costs its name and some Python objects."""
    return (8 * rows + 2000) * columns


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report any error but the limit's as a damaged file, for which libraries raise many kinds."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ or error
        if isinstance(cause, LimitError):
            raise cause from None
        reason = "".join(c if c.isprintable() else " " for c in str(cause)[:200]).strip(" .")
        raise ValueError(
            f"the {kind} cannot be read ({reason or type(cause).__name__}): copy or save it again"
        ) from None


def _memory() -> int:
    if sys.platform == "win32":  # which raises MemoryError, where others would kill the process
        return sys.maxsize
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(size for size in (int(host_memory()), *caps) if size > 0)
