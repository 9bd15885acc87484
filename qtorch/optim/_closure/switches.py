"""The settings of the whole process that a step changes while it runs."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from qtorch._core.shared_context import SharedContext

# torch's remarks on the step's own doings: its vmap over a backward pass, and its global hook.
_REMARKS = re.compile(r"There is a performance drop|Using `torch.compile\(module\)` when there")


@contextmanager
def _eager_and_quiet() -> Iterator[None]:
    # catch_warnings would make Python forget which warnings it has already shown.
    filters: Any = warnings.filters
    filters.insert(0, ignoring := ("ignore", _REMARKS, UserWarning, None, 0))
    try:
        # Compiled graphs have no double backward, and would recompile under a function mode.
        with torch.compiler.set_stance("force_eager"):
            yield
    finally:
        with suppress(ValueError):  # the closure may have reset the filters
            filters.remove(ignoring)


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """Unlike ``torch.backends.cudnn.flags``, this leaves cuDNN's other settings as they are."""
    enabled, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = enabled


eager_and_quiet = SharedContext(_eager_and_quiet)
#: Neither the fused kernels of attention nor cuDNN's recurrent ones have a double backward.
math_attention = SharedContext(partial(sdpa_kernel, SDPBackend.MATH))
without_cudnn = SharedContext(_without_cudnn)
