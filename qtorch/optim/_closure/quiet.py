"""Hiding torch's warnings about a step's own doings, on which its user cannot act."""

import re
import warnings
from typing import Any

from qtorch._core.shared_setting import SharedSetting
from qtorch._core.undo import Journal

# That vmap loops over some op's backward, and that a compiled module calls global hooks.
_MESSAGES = re.compile(r"There is a performance drop|Using `torch.compile\(module\)` when there")


def _ignore(journal: Journal) -> None:
    # catch_warnings would make Python forget which warnings it has already shown.
    filters: Any = warnings.filters
    entry = ("ignore", _MESSAGES, UserWarning, None, 0)
    journal.append(lambda: entry in filters and filters.remove(entry))
    filters.insert(0, entry)


quiet = SharedSetting(_ignore)
