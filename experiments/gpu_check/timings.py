"""The timing stage: workers compile their rows side by side, and then time them one at a time.

Timing starts once standard input is closed, which says that the card is free.
"""

import json
import os
import signal
import sys
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from typing import Any

from experiments.gpu_check import cells
from experiments.gpu_check.options import COMPILING_LIMIT, parser
from experiments.gpu_check.rows import CORES, Row, rows

_CELL_LIMIT = 30


class _Worker:
    """A process that keeps what it has compiled. One that fails or overruns is killed."""

    def __init__(self, small: bool) -> None:
        self._pool, self._small = ProcessPoolExecutor(1, get_context("spawn")), small
        self._pid, self.is_alive = self._pool.submit(os.getpid).result(), True

    def call(self, limit: float, function: Callable[..., Any], row: Row, *others: str) -> Any:
        try:
            return self._pool.submit(function, row.label, self._small, *others).result(limit)
        except Exception as error:
            self.kill()
            return {"error": f"its process was lost: {error!r}"}

    def kill(self) -> None:
        if self.is_alive:
            with suppress(ProcessLookupError):
                os.kill(self._pid, signal.SIGKILL)
        self.is_alive = False


def _prepare(pending: deque[Row], small: bool, deadline: float) -> dict[str, _Worker]:
    """Take rows until none is left, and give the worker that holds each."""
    worker, held = _Worker(small), list[Row]()
    while (start := time.monotonic()) < deadline:
        try:
            row = pending.popleft()
        except IndexError:
            break
        if lost := worker.call(deadline - start, cells.prepare, row):
            print(f"FAILED {row.label}, while compiling: {lost['error']}")
            pending.extend(held)
            worker, held = _Worker(small), []
        else:
            print(f"Prepared {row.label} in {time.monotonic() - start:.0f} s")
            held.append(row)
    if not held:
        worker.kill()
    return {row.label: worker for row in held}


def _call(
    workers: dict[str, _Worker], small: bool, function: Callable[..., Any], row: Row, mode: str
) -> Any:
    """By the row's own worker. If that is lost, another loads the row from the caches on disk."""
    if mode == "compiled" and row.label not in workers:
        return {"error": "it was not compiled in time"}
    living = (w for w in (workers.get(row.label), *workers.values()) if w and w.is_alive)
    worker = next(living, None)
    if worker is None:
        worker = workers["a spare"] = _Worker(small)
    return worker.call(_CELL_LIMIT, function, row, mode)


def main() -> int:
    options = parser().parse_args()
    chosen, deadline = rows(options.small, options.only), time.monotonic() + COMPILING_LIMIT
    pending = deque(sorted(chosen, key=lambda row: not row.is_long))
    count = 1 if options.small else min(len(chosen), max(3 * CORES // 4, 1))
    with ThreadPoolExecutor(count) as threads:
        shares = [threads.submit(_prepare, pending, options.small, deadline) for _ in range(count)]
    workers = {label: worker for share in shares for label, worker in share.result().items()}
    sys.stdin.read()

    start, failures = time.monotonic(), set[str]()
    wanted = [(row, mode) for row in chosen for mode in row.modes]
    # Graphs come last, as a failed capture can spoil its process.
    for row, mode in sorted(wanted, key=lambda cell: cell[1] == "graph"):
        found = _call(workers, options.small, cells.measure, row, mode)
        with (options.out / "timings.jsonl").open("a", encoding="utf-8") as file:
            print(json.dumps({"row": row.label, "mode": mode, **found}), file=file)
        faults = {f"The kernel for {k} {fault}" for k, fault in found.get("faults", {}).items()}
        if "error" in found:
            faults.add(f"{row.label}, {mode}: {found['error']}")
        for fault in faults - failures:
            print("FAILED", fault)
        failures |= faults
    print(f"RESULT {len(chosen)} rows, with the card alone for {time.monotonic() - start:.0f} s")

    # After all the timings, as the profiler slows a process's later launches.
    for row, mode in wanted:
        if mode != "graph" and row.is_named(options.profile):
            print(_call(workers, options.small, cells.profile, row, mode) or "")
    for worker in workers.values():
        worker.kill()
    return int(bool(failures))


if __name__ == "__main__":
    sys.exit(main())
