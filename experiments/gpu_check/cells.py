"""Timing a row in one mode. This runs in the workers of :mod:`.timings`."""

import gc
import statistics
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch._dynamo import config as dynamo

from experiments.gpu_check.rows import Row, Side, rows
from qtorch._core.tf32_switches import switched
from qtorch._doctor.timing import Work, interleaved, seconds
from qtorch._kernels import recording, trust
from qtorch._kernels.gate import without_kernels

_SIDES = ("ours", "twin")
#: By a row's label: its compiled contenders, or why they could not be compiled.
_compiled: dict[str, dict[str, Work] | str] = {}


def prepare(label: str, small: bool) -> None:
    """Compile all that the row needs. It raises only if this process has lost the GPU."""
    with _running(label, small) as row:
        with suppress(Exception):  # it raises again when it is timed
            _build(row, "eager", small)
        if "compiled" in row.modes:
            try:
                _compiled[label] = _build(row, "compiled", small)
            except Exception as error:
                _compiled[label] = _logged(label, error)
    gc.freeze()  # or each later collection walks all that the compiler keeps


def measure(label: str, small: bool, mode: str) -> dict[str, Any]:
    """Both sides' microseconds a call, and our speed over the twin's. Or else the error."""
    with _running(label, small) as row:
        try:
            return _measure(row, mode, small)
        except Exception as error:
            return {"error": _logged(label, error)}


def profile(label: str, small: bool, mode: str) -> None:
    """Print the kernels that take each side the longest."""
    activity = (
        torch.profiler.ProfilerActivity.CPU if small else torch.profiler.ProfilerActivity.CUDA
    )
    with _running(label, small) as row:
        for side, work in _contenders(row, mode, small).items():
            with torch.profiler.profile(activities=[activity]) as profiler:
                seconds(work, 3)
            spent = [
                (e.self_cpu_time_total if small else e.self_device_time_total, e.count, e.key)
                for e in profiler.key_averages()
            ]
            print(f"\n{label}, {mode}, {side}: {sum(each[0] for each in spent) / 3:.0f} µs a call")
            for total, count, name in sorted(spent, reverse=True)[:12]:
                print(f"{total / 3:9.1f} µs {count / 3:4.0f}× {name[:110]}")


@contextmanager
def _running(label: str, small: bool) -> Iterator[Row]:
    row = next(row for row in rows(small) if row.label == label)
    torch.set_num_threads(row.threads)
    torch.set_autocast_cache_enabled(False)  # which a CUDA graph must not draw on
    dynamo.recompile_limit = 256  # all rows enter by the same forward
    # The CPU's kernels would take minutes to compile.
    with switched(row.precision != "float32"), without_kernels() if small else nullcontext():
        yield row
    gc.collect()
    if not small:
        torch.cuda.synchronize()
        torch.cuda.empty_cache()


def _measure(row: Row, mode: str, small: bool) -> dict[str, Any]:
    contenders, rounds = _contenders(row, mode, small), 1 if small else 3
    times = interleaved(contenders, rounds)
    ratios = [twin / ours for ours, twin in zip(times["ours"], times["twin"], strict=True)]
    found: dict[str, Any] = {"ratio": statistics.median(ratios), "ratios": ratios}
    for side, work in contenders.items():
        found[f"{side}_us"] = 1e6 * statistics.median(times[side]) / row.calls
        if mode != "graph":
            found[f"{side}_host_us"] = 1e6 * _host_seconds(work, row.is_long, rounds) / row.calls
    with recording() as ran:
        contenders["ours"]()
    return found | {"kernels": dict(ran), "faults": dict(trust.FAULTS)}


def _host_seconds(work: Work, is_long: bool, rounds: int) -> float:
    """The time to enqueue a call, in bursts too short to fill the queue of about 1,000 launches."""
    samples = []

    def timed() -> None:
        start = time.perf_counter()
        work()
        samples.append(time.perf_counter() - start)

    for _ in range(rounds):
        seconds(timed, 1 if is_long else 8)  # which waits for the device before and after
    return statistics.median(samples)


def _contenders(row: Row, mode: str, small: bool) -> dict[str, Work]:
    found = _compiled.get(row.label) if mode == "compiled" else None
    if isinstance(found, str):
        raise RuntimeError(f"not compiled: {found}")
    return found or _build(row, mode, small)


def _build(row: Row, mode: str, small: bool) -> dict[str, Work]:
    """Both sides, made anew and warmed up."""
    device, backend = ("cpu", "aot_eager") if small else ("cuda", "inductor")
    compiler = partial(torch.compile, fullgraph=True, dynamic=False, backend=backend)
    wrap = compiler if mode == "compiled" else lambda module: module
    contenders = {}
    for name in _SIDES:
        side = Side(name == "ours", torch.device(device), row.precision == "bf16", wrap)
        work = _captured(partial(row.build, side)) if mode == "graph" else row.build(side)
        seconds(work)
        contenders[name] = work
    return contenders


def _captured(build: Callable[[], Work]) -> Work:
    """A CUDA graph's replay, checked to give what the work gives."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    # Leaves, optimizer states and cuBLAS's workspace must all belong to the capturing stream.
    with torch.cuda.stream(stream):
        work = build()
        for _ in range(3):
            expected = _tensors(work())
        with torch.cuda.graph(graph, stream=stream):
            results = _tensors(work())
        for result in results:
            result.fill_(torch.nan)
        graph.replay()
        # A kernel that was launched on another stream is missing from the graph, and flatters it.
        for result, wanted in zip(results, expected, strict=True):
            if not (result - wanted).float().norm() <= 0.05 * wanted.float().norm():
                raise RuntimeError("the graph's replay differs from the eager call")
    torch.cuda.synchronize()
    return partial(_replay, graph, work)


def _replay(graph: torch.cuda.CUDAGraph, _: Work) -> None:
    """A graph does not keep its inputs and weights alive, and its work does."""
    graph.replay()


def _tensors(result: Any) -> list[Tensor]:
    return [result] if isinstance(result, Tensor) else list(result or ())


def _logged(label: str, error: Exception) -> str:
    print(f"In {label}:\n{traceback.format_exc(-12)}")
    return f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
