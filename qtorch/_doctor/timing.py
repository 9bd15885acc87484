"""Timing contenders in turns. The benchmarks use it too."""

import random
import time
from collections.abc import Callable, Mapping

import torch

Work = Callable[[], object]

_ROUND_SECONDS = 0.08


def interleaved(contenders: Mapping[str, Work], rounds: int) -> dict[str, list[float]]:
    """Seconds a call in each round. Taking turns exposes all alike to the machine's drift."""
    repeats = {}
    for name, work in contenders.items():
        work()
        repeats[name] = max(1, int(_ROUND_SECONDS / seconds(work, 1)))
    times: dict[str, list[float]] = {name: [] for name in contenders}
    shuffler = random.Random(0)
    for _ in range(rounds):
        # Each inherits the caches and the heap of the one before, so the order varies.
        for name in shuffler.sample(list(contenders), len(contenders)):
            if repeats[name] > 1:
                contenders[name]()
            times[name].append(seconds(contenders[name], repeats[name]))
    return times


def seconds(work: Work, repeats: int = 1) -> float:
    _finish()
    start = time.perf_counter()
    for _ in range(repeats):
        work()
    _finish()
    return (time.perf_counter() - start) / repeats


def _finish() -> None:
    if torch.cuda.is_initialized():
        torch.cuda.synchronize()
    elif torch.backends.mps.is_available():
        torch.mps.synchronize()
