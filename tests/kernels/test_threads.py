"""Kernels share out their work among torch's threads, and only those."""

import ctypes
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path

import pytest
import torch

from qtorch._kernels.cpu import threads as pool
from qtorch._kernels.cpu.openmp import parallel_for_of
from qtorch._kernels.cpu.threads import GRAIN, Record, count_parts, map_ranges, part_range
from tests.kernels.toy_kernels import Line, Settings, echo, using_threads, visited

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


@cache
def by_openmp():
    return parallel_for_of(ctypes.CDLL(str(Path(torch.__file__).parent / "lib/libtorch_cpu.so")))


@pytest.fixture(params=[1, 2, 5, pytest.param("OpenMP", marks=on_linux)])
def threads(request, monkeypatch):
    count = request.param
    if count == "OpenMP":  # as under torch 2.9
        count = 3
        monkeypatch.setattr(pool, "_parallel_for", by_openmp())
    with using_threads(count):
        yield count


@pytest.mark.parametrize("items", [0, 1, 2, 7, 1001])
@pytest.mark.parametrize("item_size", [0, 1, 100, GRAIN, 3 * GRAIN])
def test_every_item_is_done_once(threads, items, item_size):
    assert visited(items, item_size)[0] == [1] * items + [0]


def test_large_work_takes_every_thread_and_small_work_the_callers(threads):
    assert len(visited(10, GRAIN)[1]) == threads
    assert visited(10, GRAIN // 10)[1] == {threading.get_ident()}


@on_linux
def test_no_thread_starts_beyond_torchs(threads):
    def running():
        return {task.name for task in Path("/proc/self/task").iterdir()}

    torch.ones(2**20).sin()
    before = running()
    visited(10, GRAIN)
    assert running() <= before
    used = map_ranges(lambda *_: str(threading.get_native_id()), 10)
    assert len(set(used)) == threads
    assert set(used) <= before


def test_python_threads_can_call_at_once(threads):
    together = threading.Barrier(3, timeout=60)

    def call(amount):
        together.wait()
        return [visited(1000, GRAIN, amount)[0] for _ in range(10)]

    with ThreadPoolExecutor(3) as callers:
        results = list(callers.map(call, (1, 2, 3)))
    assert results == [[[amount] * 1000 + [0]] * 10 for amount in (1, 2, 3)]


def test_without_torchs_function_the_caller_does_it_all(threads, monkeypatch):
    monkeypatch.setattr(pool.ctypes, "CDLL", lambda path: object())
    monkeypatch.setattr(pool, "_parallel_for", pool._find_parallel_for())
    assert visited(10, GRAIN) == ([1] * 10 + [0], {threading.get_ident()})
    assert map_ranges(range, 10) == [range(10)]


@pytest.mark.parametrize("optional", [None, torch.tensor([9.0])])
def test_arguments_arrive_in_order(optional):
    out = torch.zeros(9, dtype=torch.float64)
    echo(1, 1, out, True, Record(Settings(-2, Line(0.1, 2**40), (5, 6))), optional, 0.7, -(2**35))
    assert out.tolist() == [1, -2, 0.1, 2**40, 5, 6, 0.7, -(2**35), 0 if optional is None else 9]


def test_a_records_field_can_be_an_int_in_one_call_and_a_float_in_the_next():
    out = torch.zeros(9, dtype=torch.float64)
    for slope in (0.5, 3, 0.25):
        echo(1, 1, out, False, Record(Settings(0, Line(slope, 0), (0, 0))), None, 0.0, 0)
        assert out[2] == slope


@pytest.mark.parametrize("items", [0, 1, 3, 1001])
def test_mapped_ranges_cover_the_items_in_order(threads, items):
    assert [item for span in map_ranges(range, items) for item in span] == list(range(items))


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
@pytest.mark.parametrize("failing", [0, 9])
def test_an_error_on_any_thread_reaches_the_caller(threads, error, failing):
    def work(begin, end):
        if begin <= failing < end:
            raise error("from the work")

    with pytest.raises(error, match="from the work"):
        map_ranges(work, 10)


def test_a_sum_has_a_part_for_each_thread_that_has_enough_to_do(threads):
    assert count_parts(100, GRAIN) == threads
    assert count_parts(3, 100 * GRAIN) == count_parts(3 * GRAIN, 1) == min(threads, 3)
    assert count_parts(0, GRAIN) == count_parts(100, 0) == count_parts(100, 1) == 1


@pytest.mark.parametrize(("parts", "items"), [(1, 0), (1, 7), (3, 3), (5, 1001)])
def test_parts_are_even_and_cover_the_items(parts, items):
    spans = [range(*part_range(part, parts, items)) for part in range(parts)]
    assert [item for span in spans for item in span] == list(range(items))
    assert max(map(len, spans)) - min(map(len, spans)) <= 1


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
def test_kernels_run_in_a_forked_child():
    command = [sys.executable, "-m", "tests.kernels.fork_script"]
    subprocess.run(command, cwd=Path(__file__).parents[2], check=True, timeout=600)
