"""Whether Numba can compile. Where it cannot, torch's ops serve."""

import warnings
from typing import Any

from qtorch._core.compat import constant_when_compiled
from qtorch._core.interrupts import import_whole, was_held

#: Empty before the first use. Then it holds Numba's ``config``, or the error that its import gave.
_loaded: list[Any] = []


@constant_when_compiled
def is_available() -> bool:
    """The first call imports Numba. Its switch can change at any time, so each call reads that."""
    config = _loaded[0] if _loaded else _load()
    return not (isinstance(config, Exception) or config.DISABLE_JIT)


def obstacle() -> str | None:
    """Why no kernel runs on a CPU, or None if they do."""
    if is_available():
        return None
    if isinstance(error := _loaded[0], Exception):
        return f"Numba cannot be loaded ({type(error).__name__}: {error})"
    return "Numba's DISABLE_JIT is set"


def _load() -> Any:
    try:
        config = import_whole("numba").config
        if not config.DISABLE_JIT:
            config.reload_config()  # or its compiler would find a changed environment too late
        _loaded.append(config)
    except Exception as error:
        if was_held(error):
            raise
        _loaded.append(error.with_traceback(None))
        if not (isinstance(error, ModuleNotFoundError) and error.name == "numba"):
            message = f"{obstacle()}, so torch's slower ops serve instead of qtorch's CPU kernels"
            warnings.warn(message, RuntimeWarning, stacklevel=2)
    return _loaded[0]
