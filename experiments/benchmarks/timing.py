"""Comparing contenders with each other, within one run."""

import importlib
import statistics
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch

from qtorch._doctor.timing import Work, interleaved


class Row(NamedTuple):
    """One comparison. Above 1, ours is the better one."""

    work: str
    against: str
    #: The median over rounds, and the quartiles. Over three seeds, the least and the greatest.
    ratio: float
    low: float
    high: float
    target: float | None = None
    note: str = ""


def compare(
    work: str, ours: Work, others: Mapping[str, tuple[Work | None, float | None]], rounds: int = 15
) -> list[Row]:
    """How many times as fast ours is as each installed contender, beside its target."""
    present = {name: other for name, (other, _) in others.items() if other is not None}
    times = interleaved({"ours": ours, **present}, rounds)
    rows = []
    for name in present:
        ratios = [theirs / own for theirs, own in zip(times[name], times["ours"], strict=True)]
        low, ratio, high = statistics.quantiles(ratios, n=4, method="inclusive")
        note = f"ours {1e3 * statistics.median(times['ours']):.3g} ms"
        rows.append(Row(work, name, ratio, low, high, others[name][1], note))
    return rows


def single(work: str, against: str, ratio: float, target: float | None, note: str = "") -> Row:
    """A ratio that has no spread."""
    return Row(work, against, ratio, ratio, ratio, target, note)


def peer(module: str) -> Any:
    """An optional contender's module, or None."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        print(f"Leaving out {module}: {error}")
        return None


def peak_bytes(work: Work, device: torch.device) -> int:
    """The most tensor memory that a call holds at once, beyond what was held before it."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    with torch.profiler.profile(
        activities=[torch.profiler.ProfilerActivity.CPU], profile_memory=True
    ) as profile:
        work()
    recorded: Any = profile.profiler
    events = [event for event in recorded.kineto_results.events() if event.name() == "[memory]"]
    held = peak = 0
    for event in sorted(events, key=lambda event: event.start_ns()):
        held += event.nbytes()
        peak = max(peak, held)
    return peak
