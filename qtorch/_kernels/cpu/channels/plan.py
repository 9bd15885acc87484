"""How a feature map is shared among threads, and the memory that each works in.

Teams of threads share the samples, and the threads of a team each take a part of a sample's rows.
A thread keeps sums and a table of coefficients, in lines as wide as a row. The channels' 4×4
matrices M take four lines, of which line k holds M[c, c xor k] at component c.
"""

# mypy: allow-untyped-defs, allow-incomplete-defs, allow-untyped-decorators, allow-untyped-calls

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor, empty_like

from qtorch._kernels.cpu.addressing import moved, retyped
from qtorch._kernels.cpu.jit import inlined
from qtorch._kernels.cpu.scratch import scratch
from qtorch._kernels.cpu.threads import GRAIN, Parallel, Record

#: A kernel's stages. Threads that share a sample must all finish its sums before any maps it.
#: The last adds up the teams' gradients of the parameters.
SUM, MAP, TOTAL = 1, 2, 4

#: The lines of sums: a mean or a total, then a matrix of products.
SUM_LINES = 5
#: The lines of a table: the centre, the shift, the matrix for x - centre, and that for a gradient.
CENTRE, SHIFT, OF_INPUT, OF_GRADIENT, _TABLE_LINES = 0, 1, 2, 6, 10

# The numbers left between two threads' scratch, so that they share no cache line.
_GAP = 16
# The fewest rows for each thread. With fewer, the threads' scratch would outgrow the map.
_FEWEST_ROWS = 32

_Tensors = Sequence[Tensor]


class Sizes(NamedTuple):
    samples: int
    #: A sample's positions, and the numbers at each.
    rows: int
    width: int
    groups: int
    teams: int
    parts: int
    #: The float64 numbers that each thread works in.
    scratch: int


class Plan:
    def __init__(self, shape: torch.Size, groups: int | None, threads: int) -> None:
        batch, channels, *spatial, _ = shape
        width, samples = 4 * channels, 1 if groups is None else batch
        rows = batch * math.prod(spatial) // samples
        threads = max(min(threads, shape.numel() // GRAIN, samples * rows // _FEWEST_ROWS), 1)
        teams = min(samples, threads)
        parts, room = min(threads // teams, rows), (2 * SUM_LINES + _TABLE_LINES) * width + _GAP
        self._sizes = Record(Sizes(samples, rows, width, groups or channels, teams, parts, room))
        self._threads, self._scratch = teams * parts, teams * parts * room
        self._forward_stages = *early, last = (SUM | MAP,) if parts == 1 else (SUM, MAP)
        self._backward_stages = (*early, last | TOTAL) if teams == 1 else (*early, last, TOTAL)
        outer, *inner = (width * math.prod(spatial[n:]) for n in range(len(spatial) + 1))
        self._shape, self._strides = tuple(shape), (outer, 4, *inner, 1)

    def forward(
        self, kernel: Parallel, input: Tensor, operands: _Tensors, new: _Tensors, *options: float
    ) -> _Tensors:
        """The output, and the ``new`` statistics filled in.

        The operands are the weight and the bias, and then the statistics if those are given.
        """
        weight, bias, *given = map(Tensor.contiguous, operands)
        output = input.new_empty_strided(self._shape, self._strides)
        tensors = self._stored(input), weight, bias, output, *(given or new)
        self._run(kernel, (MAP,) if given else self._forward_stages, (*tensors, *options, not new))
        return output, *new

    def backward(
        self, kernel: Parallel, g: Tensor, saved: _Tensors, input: Tensor, operands: _Tensors,
        *options: float,
    ) -> _Tensors:  # fmt: skip
        """The gradients of the input and the operands. ``saved`` is what was ``new``."""
        weight, bias, mean, spread = map(Tensor.contiguous, (*operands, *saved))
        grad = input.new_empty_strided(self._shape, self._strides)
        # Saved statistics have no gradients, so they stand in for those, and are not written.
        last = (mean, spread) if saved else (empty_like(mean), empty_like(spread))
        grads = grad, empty_like(weight), empty_like(bias), *last
        reads = self._stored(g), self._stored(input), weight, mean, spread
        self._run(kernel, self._backward_stages, (*reads, *grads, *options, not saved))
        return grads[:3] if saved else grads

    def _stored(self, tensor: Tensor) -> Tensor:
        """A map as consecutive rows, copied only if it must be."""
        return tensor if tensor.stride() == self._strides else tensor.movedim(1, -2).contiguous()

    def _run(self, kernel: Parallel, stages: tuple[int, ...], arguments: Sequence[object]) -> None:
        """For each stage, call ``kernel(begin, end, stage, sizes, scratch, *arguments)``."""
        with scratch() as kept:
            memory = kept.numbers(torch.float64, self._scratch)
            for stage in stages:
                kernel(self._threads, GRAIN, stage, self._sizes, memory, *arguments)


_plan = lru_cache(256)(Plan)


def plan_for(input: Tensor, groups: int | None = None) -> Plan:
    """Without ``groups``, the whole batch is one sample, and each channel is a group."""
    return _plan(input.shape, groups, torch.get_num_threads())


@inlined
def memory_of(thread, sizes, memory, like):
    """A thread's own sums, those of its team, and its table, whose type is that of ``like``."""
    own, sums = moved(memory, thread * sizes.scratch), SUM_LINES * sizes.width
    return own, moved(own, sums), retyped(like, moved(own, 2 * sums))
