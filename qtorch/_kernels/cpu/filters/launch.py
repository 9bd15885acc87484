"""Hands a filter's tensors to the compiled loop, and shares out its streams among threads."""

from collections.abc import Mapping
from functools import partial
from itertools import repeat
from operator import setitem
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from qtorch._kernels.cpu.arrays import strided_array
from qtorch._kernels.cpu.filters.streams import run_streams
from qtorch._kernels.cpu.threads import map_ranges
from qtorch._kernels.filter_rules import (
    FilterFailure,
    FilterLayout,
    Rule,
    divisor_floor,
    sample_work,
    state_shapes,
)

# Below this many updates of a quaternion, waking threads costs more than it saves.
_THREADED_WORK = 200_000
# Python sees Ctrl-C only between calls of the kernel. This much work takes some 10 ms.
_WORK_AT_ONCE = 2**22
# So many samples repay loading a stream's state. A wide filter may work up to this much for them.
_FEWEST_SAMPLES, _MOST_WORK = 256, 2**27
# What a sample costs beside its products.
_SAMPLE_OVERHEAD = 16
_NO_CEILINGS = np.zeros((0, 0, 0))


class _Workspace:
    """Copies of a filter's buffers for the kernel, written back only if no stream fails."""

    def __init__(self, layout: FilterLayout, rule: Rule, buffers: Mapping[str, Tensor]) -> None:
        self.kind, streams = (layout, type(rule)), layout.streams
        stored = {name: strided_array(buffers[name]) for name in state_shapes(layout, rule)}
        if not layout.leading:
            stored = {name: array[None] for name, array in stored.items()}
        copies = {name: array.copy() for name, array in stored.items()}
        self._filled = [name for name, array in stored.items() if array.size]
        self._memory = self._locate(buffers)
        self.stored, self.copies = ([each[n] for n in self._filled] for each in (stored, copies))
        self.rule_state: dict[str, Any] = {n: copies[n] for n in rule._fields if n in copies}
        involutions = 4 if layout.widely_linear else 1
        shape = (involutions, layout.outputs, layout.inputs, layout.taps, 4)
        #: The state that every algorithm has.
        self.shared = (
            copies["weight"].reshape(streams, *shape),
            copies["past_weights"].reshape(streams, layout.horizon - 1, *shape),
            copies["delay_line"],
            copies["peak"],
            copies.get("ceilings", _NO_CEILINGS),
        )
        self.options = (
            layout.convention == "H",
            layout.squashed,
            layout.tracks_level,
            divisor_floor(torch.finfo(buffers["weight"].dtype).max),
        )
        self.sample_work = sample_work(layout, rule) + _SAMPLE_OVERHEAD

    def serves(self, layout: FilterLayout, rule: Rule, buffers: Mapping[str, Tensor]) -> bool:
        """Whether the arrays still lie over these buffers, which can move or be replaced."""
        return self.kind == (layout, type(rule)) and self._memory == self._locate(buffers)

    def _locate(self, buffers: Mapping[str, Tensor]) -> list[object]:
        return [((b := buffers[name]).data_ptr(), b.dtype, b.stride()) for name in self._filled]


# Kept for each filter, as making one would take longer than a call on one sample.
_workspaces: WeakKeyDictionary[object, _Workspace] = WeakKeyDictionary()


def run_filter(
    owner: object,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
    paused: tuple[Tensor, Tensor] | None,
) -> tuple[Tensor, Tensor | None]:
    space = _workspaces.get(owner)
    if space is None or not space.serves(layout, rule, buffers):
        space = _workspaces[owner] = _Workspace(layout, rule, buffers)
    _overwrite(space.copies, space.stored)
    if space.rule_state:
        rule = rule._replace(**space.rule_state)

    length, x = x.shape[-3], x.contiguous()
    output = x.new_empty(*layout.leading, length, layout.outputs, 4)
    weights = x.new_empty(*layout.leading, length, *layout.weight_shape) if trajectory else None
    d = None if d is None else d.contiguous()
    paired = None if paired is None else paired.contiguous()
    addresses = [0 if t is None else t.data_ptr() for t in (x, d, paired, output, weights)]
    arguments = (rule, *space.shared, *addresses, length, *space.options)
    if length * layout.streams * space.sample_work >= _THREADED_WORK:
        _run_in_pieces(arguments, length, layout.streams, space.sample_work)
    elif (failure := run_streams(*arguments, 0, length, 0, layout.streams)) >= 0:
        raise FilterFailure(failure)
    stored, copies = space.stored, space.copies
    if paused is not None:
        stored, copies = [*stored, strided_array(paused[0])], [*copies, strided_array(paused[1])]
    _overwrite(stored, copies)
    return output, weights


def _overwrite(arrays: list[Any], values: list[Any]) -> None:
    # The loop is in C, where Ctrl-C cannot part one copy from the next.
    list(map(setitem, arrays, repeat(...), values))


def _run_in_pieces(arguments: tuple[Any, ...], length: int, streams: int, work: int) -> None:
    """Run a long call as short ones, each on some samples of some streams."""
    samples = max(_WORK_AT_ONCE // (work * streams), min(_MOST_WORK // work, _FEWEST_SAMPLES), 1)
    group = max(_WORK_AT_ONCE // (work * min(samples, length)), 1) * torch.get_num_threads()
    for start in range(0, length, samples):
        failures = []
        for first in range(0, streams, group):
            piece = partial(_run_piece, (*arguments, start, min(start + samples, length)), first)
            count = min(group, streams - first)
            failures += map_ranges(piece, count) if count > 1 else [piece(0, 1)]
        if max(failures) >= 0:
            raise FilterFailure(min(failure for failure in failures if failure >= 0))


def _run_piece(arguments: tuple[Any, ...], first: int, begin: int, end: int) -> int:
    return int(run_streams(*arguments, first + begin, first + end))
