"""Filtering on the CPU: hands a filter's state to the compiled kernel, and shares out streams."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from qtorch.filters._rules import Stream

if TYPE_CHECKING:
    from qtorch.filters._base import AdaptiveFilter

# Below this many weight updates, starting threads costs more than it saves.
_THREADED_WORK = 400_000

_NO_MASK = np.empty((0, 0), np.bool_)


@cache
def _kernel() -> Any:
    from qtorch.filters._kernels import run_streams  # Numba takes a second to import

    return run_streams


def process(
    layer: "AdaptiveFilter", x: Tensor, d: Tensor | None, paired: Tensor | None, trace: bool
) -> tuple[Tensor, Tensor | None] | int:
    """The output and the trajectory, or else the index of a sample at which the filter failed."""
    streams, length, outputs = layer.streams or 1, x.shape[-3], layer.out_features
    single = layer.streams is None
    stored = {name: b.numpy() for name, b in layer._buffers.items() if b is not None}
    # The kernel works on copies, which replace the state only if every stream succeeds.
    state = {name: (array[None] if single else array).copy() for name, array in stored.items()}
    samples = _array(x, streams, length, layer.in_features)
    targets = samples[:, :0].copy() if d is None else _array(d, streams, length, outputs)
    mask = _NO_MASK if paired is None else paired.numpy().reshape(streams, length)
    y = np.empty((streams, length, outputs, 4), samples.dtype)
    shape = (4 if layer.widely_linear else 1, outputs, layer.in_features, layer.taps, 4)
    trajectory = np.empty((streams, length if trace else 0, *shape), samples.dtype)
    common = Stream(
        state["weight"].reshape(streams, *shape),
        state["past_weights"].reshape(streams, layer.horizon - 1, *shape),
        state["delay_line"],
        state["peak"],
    )
    rule = layer._rule(state)
    if isinstance(rule[0], Tensor):  # a learned step
        rule = type(rule)(rule[0].item(), *rule[1:])
    arguments = (rule, common, samples, targets, mask, y, trajectory)
    failure = _run((*arguments, layer.convention == "H", layer._squashed), streams, length)
    if failure >= 0:
        return failure
    for name, array in stored.items():
        array[...] = state[name]
    output = torch.from_numpy(y[0] if single else y)
    if not trace:
        return output, None
    weight_shape = layer.weight.shape[len(layer._leading) :]
    return output, torch.from_numpy(trajectory).view(*x.shape[:-2], *weight_shape)


def _array(signal: Tensor, streams: int, length: int, features: int) -> np.ndarray:
    return np.ascontiguousarray(signal.numpy(force=True)).reshape(streams, length, features, 4)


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
