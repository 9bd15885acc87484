"""Which errors a command reports in one line, and which keep their traceback."""

import errno
import re
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from pathlib import Path

import torch

from qtorch._core.terminal import printable

_PACKAGE = Path(__file__).parents[1]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib"))
_LIBRARIES = {
    *("torch", "torchmetrics", "pytorch_lightning", "lightning_fabric", "lightning_utilities"),
    *("jsonargparse", "yaml", "fsspec", "filelock", "numpy", "pandas", "PIL", "pooch", "tqdm"),
    *("rich", "tensorboard", "tensorboardX", "numba", "matplotlib", "typing_extensions"),
}
# Our code that refuses bad input, also where a user's subclass calls it.
_REFUSING = [_PACKAGE / part for part in ("_core/outputs.py", "cli", "data", "lightning")]
_OF_THE_DISK = {getattr(errno, name) for name in ("ENOSPC", "EDQUOT", "EFBIG", "EROFS")}
_NO_MEMORY = re.compile(r"DefaultCPUAllocator|bad_alloc|out of memory")
_NOT_SAVED = re.compile(r"PytorchStreamWriter failed|inline_container.*unexpected pos")


def one_line(text: object) -> str:
    return printable(" ".join(str(text).split()))


def explanation(error: Exception, runs_users_code: bool) -> str | None:
    """The cause of a failure. It is None for a fault in code, which needs its traceback."""
    error = unwrapped(error)
    own = isinstance(error, OSError | ValueError | FloatingPointError)
    if own and any(map(_origin(error).is_relative_to, _REFUSING)):
        return _described(error)
    for cause in causes(error):
        if isinstance(cause, MemoryError | torch.OutOfMemoryError) or (
            isinstance(cause, RuntimeError) and _NO_MEMORY.search(str(cause))
        ):
            asked = re.search(r"[Aa]llocate ([\d.]+ \w+)", str(cause))
            size = f" for {asked[1]}" if asked else ""
            return f"out of memory{size}: use a smaller batch, model or data set"
        if isinstance(cause, OSError) and cause.errno in _OF_THE_DISK:
            if own and cause.strerror is None:
                return str(cause)
            return f"cannot write: {_described(cause)}. Make room, or choose another folder"
    if isinstance(error, RuntimeError) and _NOT_SAVED.search(str(error)):
        return "torch.save could not write its file: make room, or choose another folder"
    return _described(error) if own and not (runs_users_code and passed_users_code(error)) else None


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """The error, and those that led to it."""
    seen: set[int] = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__


def passed_users_code(error: BaseException) -> bool:
    calls = (call for each in causes(error) for call in traceback.extract_tb(each.__traceback__))
    # A loader's worker sends its traceback as text.
    return "Original Traceback" in str(error) or any(is_users(call.filename) for call in calls)


def is_users(filename: str) -> bool:
    """Whether this source file is not Python's, ours, or that of a library that we call."""
    file = Path(filename)
    loaded = (Path(getattr(sys.modules.get(name), "__file__", None) or "-") for name in _LIBRARIES)
    roots = (each.parent if each.stem == "__init__" else each for each in loaded)
    is_installed = {"site-packages", "dist-packages"} & {*file.parts}
    is_pythons = file.suffix != ".py" or (
        file.is_relative_to(_STANDARD_LIBRARY) and not is_installed
    )
    return not (is_pythons or any(map(file.is_relative_to, (_PACKAGE, *roots))))


def unwrapped(error: Exception) -> Exception:
    """jsonargparse wraps the errors of the constructors that it calls."""
    while isinstance(error.__cause__, Exception) and "jsonargparse" in _origin(error).parts:
        error = error.__cause__
    return error


def _origin(error: BaseException) -> Path:
    """The file that raised it."""
    calls = traceback.extract_tb(error.__traceback__)
    return Path(calls[-1].filename if calls else "")


def _described(error: BaseException) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return str(error)
