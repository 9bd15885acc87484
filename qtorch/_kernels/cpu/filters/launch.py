"""Hands a filter's tensors to the compiled loop, and shares out its streams among threads."""

from collections.abc import Mapping
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from torch import Tensor

from qtorch._kernels.cpu.arrays import strided_array
from qtorch._kernels.cpu.filters.streams import run_streams
from qtorch._kernels.cpu.threads import map_ranges
from qtorch._kernels.filter_rules import FilterFailure, FilterLayout, Rule, state_shapes

# Below this many updates of a quaternion, waking threads costs more than it saves.
_THREADED_WORK = 200_000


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
        #: Each buffer, with its copy.
        self.pairs = [(stored[name], copies[name]) for name in self._filled]
        self.rule_state: dict[str, Any] = {n: copies[n] for n in rule._fields if n in copies}
        involutions = 4 if layout.widely_linear else 1
        shape = (involutions, layout.outputs, layout.inputs, layout.taps, 4)
        #: The state that every algorithm has.
        self.shared = (
            copies["weight"].reshape(streams, *shape),
            copies["past_weights"].reshape(streams, layout.horizon - 1, *shape),
            copies["delay_line"],
            copies["peak"],
        )
        #: The quaternions that each sample updates, in all streams. Most of QRLS's are its factor.
        self.sample_work = sum(copies[n].size for n in ("weight", "factor") if n in copies) // 4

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
) -> tuple[Tensor, Tensor | None]:
    space = _workspaces.get(owner)
    if space is None or not space.serves(layout, rule, buffers):
        space = _workspaces[owner] = _Workspace(layout, rule, buffers)
    for stored, copy in space.pairs:
        copy[...] = stored
    if space.rule_state:
        rule = rule._replace(**space.rule_state)

    length, x = x.shape[-3], x.contiguous()
    output = x.new_empty(*layout.leading, length, layout.outputs, 4)
    weights = x.new_empty(*layout.leading, length, *layout.weight_shape) if trajectory else None
    d = None if d is None else d.contiguous()
    paired = None if paired is None else paired.contiguous()
    addresses = [0 if t is None else t.data_ptr() for t in (x, d, paired, output, weights)]
    options = layout.convention == "H", layout.squashed
    arguments = (rule, *space.shared, *addresses, length, *options)
    threaded = length * space.sample_work >= _THREADED_WORK
    if (failure := _share_out(arguments, layout.streams, threaded)) >= 0:
        raise FilterFailure(failure)
    for stored, copy in space.pairs:
        stored[...] = copy
    return output, weights


def _share_out(arguments: tuple[Any, ...], streams: int, threaded: bool) -> int:
    """Run every stream. Return the index of a sample at which one failed, or -1."""
    if not threaded or streams == 1:
        return int(run_streams(*arguments, 0, streams))
    failures = map_ranges(partial(run_streams, *arguments), streams)
    return min((failure for failure in failures if failure >= 0), default=-1)
