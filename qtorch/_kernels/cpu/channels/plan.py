"""How a feature map is shared among threads, and the memory that each works in."""

import math
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from qtorch._kernels.cpu.threads import GRAIN, Parallel

#: A kernel's stages. Threads that share a sample must all finish its sums before any maps it.
SUM, MAP = 1, 2


class Plan(NamedTuple):
    """Teams of threads share the samples, and a team's threads each take a part of every sample."""

    samples: int
    #: A sample's positions, and the numbers at each.
    rows: int
    width: int
    teams: int
    parts: int
    #: Those of channels-last storage.
    strides: tuple[int, ...]

    def stored(self, tensor: Tensor) -> Tensor:
        """The tensor as consecutive rows, copied only if it must be."""
        if tensor.stride() == self.strides:
            return tensor
        return tensor.movedim(1, -2).contiguous()

    def allocate(self, like: Tensor) -> Tensor:
        return like.new_empty_strided(like.shape, self.strides)

    def scratch(self, like: Tensor, lines: int, dtype: torch.dtype | None = None) -> Tensor:
        """For each thread, so many lines as wide as a row."""
        return like.new_empty(self.teams * self.parts * spacing(lines, self.width), dtype=dtype)

    def launch(self, kernel: Parallel, *arguments: Tensor | float | None) -> None:
        """Run a kernel with an item for each thread."""
        kernel(self.teams * self.parts, GRAIN, *arguments)

    def launch_stages(self, kernel: Parallel, *arguments: Tensor | float | None) -> None:
        for stages in (SUM | MAP,) if self.parts == 1 else (SUM, MAP):
            kernel(self.teams * self.parts, GRAIN, stages, *arguments)


def spacing(lines: int, width: int) -> int:
    """From one thread's scratch to the next, with a gap so that they share no cache line."""
    return (lines * width + 47) // 16 * 16


def plan_for(input: Tensor, by_sample: bool = False) -> Plan:
    """Unless ``by_sample``, the whole batch counts as one sample."""
    return _plan(input.shape, by_sample, torch.get_num_threads())


@lru_cache(256)
def _plan(shape: torch.Size, by_sample: bool, threads: int) -> Plan:
    batch, channels, *spatial, _ = shape
    width, samples = 4 * channels, batch if by_sample else 1
    rows = batch * math.prod(spatial) // samples
    threads = max(min(threads, shape.numel() // GRAIN), 1)
    teams = min(samples, threads)
    outer, *inner = (width * math.prod(spatial[n:]) for n in range(len(spatial) + 1))
    return Plan(samples, rows, width, teams, min(threads // teams, rows), (outer, 4, *inner, 1))
