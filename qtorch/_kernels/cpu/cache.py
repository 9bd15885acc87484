"""Numba's cache on disk, made to follow all of a kernel's sources and never to fail a call.

Numba's own watches only the file of the entry point, and lets an error from the disk through.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-subclassing-any

import hashlib
from contextlib import suppress
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable

from numba.core.caching import FunctionCache, IndexDataCacheFile

# A CPU kernel can import only from these packages, and not from these folders in them.
_SOURCE_PACKAGES, _UNREACHED = ("qtorch._core", "qtorch._kernels"), ("__pycache__", "cuda")


def enable_cache(compiled, function) -> None:
    """Cache under a function's name, unless there is no folder to write to or no source."""
    with suppress(OSError, RuntimeError):
        compiled._cache = _Cache(function)


@cache
def _digest_of_sources() -> str:
    sources = [text for package in _SOURCE_PACKAGES for text in _read_sources(files(package))]
    if not sources:
        raise FileNotFoundError("qtorch is installed without its sources")
    return hashlib.sha256(b"\0".join(sources)).hexdigest()


def _read_sources(folder: Traversable) -> list[bytes]:
    sources = []
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.name.endswith(".py"):
            sources.append(entry.read_bytes())
        elif entry.name not in _UNREACHED and entry.is_dir():
            sources += _read_sources(entry)
    return sources


class _Cache(FunctionCache):
    def __init__(self, function) -> None:
        super().__init__(function)
        self._cache_file = _Files(self.cache_path, self._impl.filename_base, _digest_of_sources())

    def load_overload(self, signature, context):
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature, compiled) -> None:
        with suppress(Exception):  # it reads the index too
            super().save_overload(signature, compiled)


class _Files(IndexDataCacheFile):
    """Labels each piece of code with what it was compiled from.

    Numba writes the index first and reuses file names. If the disk fills up in between, the new
    index points at old code.
    """

    def save(self, key, data) -> None:
        super().save(key, ((_digest_of_sources(), key), data))

    def load(self, key):
        entry = super().load(key)
        return entry[1] if entry and entry[0] == (_digest_of_sources(), key) else None
