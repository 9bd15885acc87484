"""Numba's cache on disk, made to run only the right code, whole, and never to fail a call.

Numba's own watches only the file of the entry point, runs whatever bytes it finds, and lets an
error from the disk through.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-subclassing-any

import hashlib
import pickle
import sys
import uuid
from contextlib import suppress
from functools import cache
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path

import llvmlite
import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

# A CPU kernel can import only from these packages, and not from these folders in them.
_SOURCE_PACKAGES, _UNREACHED = ("qtorch._core", "qtorch._kernels"), ("__pycache__", "cuda")
# Numba's settings that change the code. What one run compiled for debugging must not slow the next.
_SETTINGS = (
    *("OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "ENABLE_AVX", "DISABLE_INTEL_SVML"),
    *("BOUNDSCHECK", "DEBUGINFO_DEFAULT", "DEBUG_JIT", "DEBUG_NRT"),
)
_DIGEST_SIZE = hashlib.sha256().digest_size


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
        self._cache_file = _Files(Path(self.cache_path), self._impl.filename_base)

    def load_overload(self, signature, context):
        with suppress(OSError):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature, compiled) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _Files:
    """A function's code, in one file for each key: a signature and a processor.

    A file starts with a digest of its other bytes and of all that they were compiled from. So one
    that is damaged, stale or another's is never unpickled. With no index, writers cannot clash.
    """

    def __init__(self, folder: Path, function: str) -> None:
        self._folder, self._function = folder, function
        versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
        self._origin = function, _digest_of_sources(), versions

    def load(self, key):
        path, label = self._locate(key)
        content = path.read_bytes() if path.is_file() else b""
        digest, code = content[:_DIGEST_SIZE], content[_DIGEST_SIZE:]
        if digest != hashlib.sha256(label + code).digest():
            return None
        stored_key, data = pickle.loads(code)
        return data if stored_key == key else None  # two types can have one name

    def save(self, key, data) -> None:
        (path, label), code = self._locate(key), dumps((key, data))
        draft = path.with_suffix(f".{uuid.uuid4().hex[:16]}")
        try:
            draft.write_bytes(hashlib.sha256(label + code).digest() + code)
            if path.is_dir():
                path.rmdir()
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)

    def _locate(self, key) -> tuple[Path, bytes]:
        """The file, and what its code must come from. Newer code takes the place of stale code."""
        variant = repr((key, [getattr(numba.config, name, None) for name in _SETTINGS]))
        name = f"{self._function}.{hashlib.sha256(variant.encode()).hexdigest()[:16]}.nbc"
        return self._folder / name, repr((self._origin, variant)).encode()
