"""Filtering on the CPU: hands a filter's state to the compiled kernel, and shares out streams."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from qtorch._kernels.filter_rules import Stream
from qtorch._kernels.gate import as_array

if TYPE_CHECKING:
    from qtorch.filters._base import AdaptiveFilter

# Below this many weight updates, starting threads costs more than it saves.
_THREADED_WORK = 400_000

_NO_MASK = np.empty((0, 0), np.bool_)


@cache
def _kernel() -> Any:
    from qtorch._kernels.cpu.filters.streams import run_streams  # Numba takes a second to import

    return run_streams


class _Workspace:
    """Copies of a filter's buffers for the kernel. They replace those only if all goes well."""

    def __init__(self, layer: "AdaptiveFilter", addresses: list[int]) -> None:
        self.addresses, streams = addresses, layer.streams or 1
        stored = {name: buffer.numpy() for name, buffer in layer.named_buffers(recurse=False)}
        if layer.streams is None:
            stored = {name: array[None] for name, array in stored.items()}
        self.state = {name: array.copy() for name, array in stored.items()}
        #: Each buffer, with its copy.
        self.pairs = [(array, self.state[name]) for name, array in stored.items() if array.size]
        copies = 4 if layer.widely_linear else 1
        self.weight_shape = (copies, layer.out_features, layer.in_features, layer.taps, 4)
        self.common = Stream(
            self.state["weight"].reshape(streams, *self.weight_shape),
            self.state["past_weights"].reshape(streams, layer.horizon - 1, *self.weight_shape),
            self.state["delay_line"],
            self.state["peak"],
        )
        self.no_trajectory = np.empty((streams, 0, *self.weight_shape), stored["weight"].dtype)


# Making one would be a third of the time of a call on one sample.
_workspaces: "WeakKeyDictionary[AdaptiveFilter, _Workspace]" = WeakKeyDictionary()


def _workspace(layer: "AdaptiveFilter") -> _Workspace:
    """The layer's workspace, holding its present state."""
    # A workspace keeps the buffers' memory alive, so a replaced buffer has another address.
    addresses = [buffer.data_ptr() for buffer in layer._buffers.values() if buffer is not None]
    space = _workspaces.get(layer)
    if space is None or space.addresses != addresses:
        space = _workspaces[layer] = _Workspace(layer, addresses)
    for stored, copy in space.pairs:
        copy[...] = stored
    return space


def process(
    layer: "AdaptiveFilter", x: Tensor, d: Tensor | None, paired: Tensor | None, trace: bool
) -> tuple[Tensor, Tensor | None] | int:
    """The output and the trajectory, or else the index of a sample at which the filter failed."""
    space, single = _workspace(layer), layer.streams is None
    streams, length, outputs = layer.streams or 1, x.shape[-3], layer.out_features
    samples = as_array(x, streams, length, layer.in_features, 4)
    targets = samples[:, :0].copy() if d is None else as_array(d, streams, length, outputs, 4)
    mask = _NO_MASK if paired is None else paired.numpy().reshape(streams, length)
    y = np.empty((streams, length, outputs, 4), samples.dtype)
    trajectory = space.no_trajectory
    if trace:
        trajectory = np.empty((streams, length, *space.weight_shape), samples.dtype)
    rule = layer._rule(space.state)
    if isinstance(rule[0], Tensor):  # a learned step
        rule = type(rule)(rule[0].item(), *rule[1:])
    signals = samples, targets, mask, y, trajectory
    arguments = (rule, space.common, *signals, layer.convention == "H", layer._squashed)
    if (failure := _run(arguments, streams, length)) >= 0:
        return failure
    for stored, copy in space.pairs:
        stored[...] = copy
    output = torch.from_numpy(y[0] if single else y)
    if not trace:
        return output, None
    weight_shape = layer.weight.shape[len(layer._leading) :]
    return output, torch.from_numpy(trajectory).view(*x.shape[:-2], *weight_shape)


def _run(arguments: tuple[Any, ...], streams: int, length: int) -> int:
    kernel = _kernel()
    threaded = streams > 1 and length * arguments[1].weight.size // 4 >= _THREADED_WORK
    workers = min(streams, torch.get_num_threads()) if threaded else 1
    if workers == 1:
        return int(kernel(*arguments, 0, streams))
    # Python's threads, on a kernel that releases the GIL: Numba's own pool is not safe to fork.
    edges = [streams * worker // workers for worker in range(workers + 1)]
    with ThreadPoolExecutor(workers) as pool:
        failures = list(pool.map(lambda *span: kernel(*arguments, *span), edges, edges[1:]))
    return min((failure for failure in failures if failure >= 0), default=-1)
