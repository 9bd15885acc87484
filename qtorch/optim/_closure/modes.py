"""Putting back a thread's grad mode, autocast and vmap, whose own contexts Ctrl-C can tear."""

from collections.abc import Callable, Iterable
from functools import partial
from operator import call

import torch

from qtorch._core.compat import (
    LEGACY_VMAP_NESTING,
    any_autocast_enabled,
    close_transforms,
    transform_depth,
)
from qtorch._core.undo import undo_later

#: What opens a level, and what closes one.
_Nesting = tuple[Callable[[], int], Callable[[], int]]

# Until its last level is closed, autocast keeps its casts of the weights.
_AUTOCAST_NESTING = torch.autocast_increment_nesting, torch.autocast_decrement_nesting


def keep_modes(parameters: Iterable[torch.Tensor]) -> None:
    """When the innermost scope ends, they are as they are now."""
    undo_later(partial(torch.set_grad_enabled, torch.is_grad_enabled()))
    undo_later(partial(close_transforms, transform_depth()))
    for nesting in (_AUTOCAST_NESTING, LEGACY_VMAP_NESTING):
        undo_later(partial(_close_levels, nesting, _depth(nesting)))
    if any_autocast_enabled():  # which a step suspends for its own arithmetic
        for kind in filter(torch.amp.is_autocast_available, {p.device.type for p in parameters}):
            undo_later(partial(torch.set_autocast_enabled, kind, torch.is_autocast_enabled(kind)))


def _depth(nesting: _Nesting) -> int:
    # Python looks for signals between its own calls, but not between those that map makes.
    return min(map(call, nesting))


def _close_levels(nesting: _Nesting, depth: int) -> None:
    while _depth(nesting) > depth:
        nesting[1]()
