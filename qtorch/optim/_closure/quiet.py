"""Hiding torch's warnings about a step's own doings, on which its user cannot act."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qtorch._core.shared_context import SharedContext

# That vmap loops over some op's backward, and that a compiled module calls global hooks.
_MESSAGES = re.compile(r"There is a performance drop|Using `torch.compile\(module\)` when there")


@contextmanager
def _ignoring() -> Iterator[None]:
    # catch_warnings would make Python forget which warnings it has already shown.
    filters: Any = warnings.filters
    filters.insert(0, entry := ("ignore", _MESSAGES, UserWarning, None, 0))
    try:
        yield
    finally:
        with suppress(ValueError):  # the closure may have reset the filters
            filters.remove(entry)


quiet = SharedContext(_ignoring)
