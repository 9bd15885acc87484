"""What one call of a layer costs the host, beside torch's twin, on tensors too small to matter.

The CUDA path runs on CPU tensors in a process of its own, through Triton's real compiler and
launcher, on a driver that launches nothing. So it needs no GPU, and no layer's output is valid.
``python -m experiments.benchmarks.host [WORD ...]`` times only its rows that hold one of the words.
"""

import copy
import importlib
import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import nn

from experiments.benchmarks import idle_driver
from experiments.benchmarks.timing import Row, single
from qtorch import nn as q
from qtorch._doctor.timing import Work
from qtorch._doctor.twins import Autocast, Twins, Use, both, inference, training
from qtorch._kernels import recording, trust

#: The most that ours may take, in times the twin's.
_PRODUCTS, _OTHERS = 2.2, 3.0
#: A stack of layers shares the cost of starting autograd's engine, as a network does.
_DEPTH = 16
_ROUNDS = 40
_CHILD = "--on-the-idle-driver"


class _Case(NamedTuple):
    name: str
    twins: Twins
    limit: float
    use: Use = training
    autocast: bool = False
    has_kernels: bool = True


def run() -> Iterator[Row]:
    if trust.has_triton():
        yield from cuda_rows()
    threads = torch.get_num_threads()
    torch.set_num_threads(1)  # the clock is this thread's
    try:
        for case in _cases():
            yield _row(f"{case.name}, CPU", *_works(case), None)
    finally:
        torch.set_num_threads(threads)


def cuda_rows(words: Sequence[str] = ()) -> list[Row]:
    with tempfile.TemporaryDirectory() as folder:
        printed = subprocess.check_output(
            [sys.executable, "-m", "experiments.benchmarks.host", _CHILD, *words],
            env=idle_driver.build(Path(folder)),
            cwd=Path(__file__).parents[2],
        )
    return [Row(*fields) for fields in json.loads(printed.splitlines()[-1])]


def _cases() -> Iterator[_Case]:
    def dense(ours: nn.Module, real: nn.Module, rows: int = 8) -> Twins:
        return Twins(ours, real, (rows, 4))

    def on_a_map(ours: nn.Module, real: nn.Module, spatial: int = 2) -> Twins:
        return Twins(ours, real, (1, 4, *[2] * spatial), is_map=True)

    plain, linear = both("Linear", 4, 4)
    yield _Case("QLinear", dense(plain, linear), _PRODUCTS)
    yield _Case("QLinear under autocast", dense(plain, linear), _PRODUCTS, autocast=True)
    for other in q.QWidelyLinear(4, 4), q.QRotationLinear(4, 4):
        yield _Case(type(other).__name__, dense(other, linear), _PRODUCTS)
    for name, spatial in ("Conv1d", 1), ("Conv2d", 2), ("ConvTranspose2d", 2):
        for bias in True, False:
            ours, real = both(name, 4, 4, kernel_size=3, padding=1, bias=bias)
            yield _Case(
                f"Q{name}{' without bias' * (not bias)}", on_a_map(ours, real, spatial), _PRODUCTS
            )
    window = {"kernel_size": 3, "stride": 1, "padding": 1}
    for twins in (
        on_a_map(*both("BatchNorm2d", 4)),
        on_a_map(*both("GroupNorm", num_groups=2, num_channels=4)),
        on_a_map(*both("InstanceNorm2d", 4)),
        dense(*both("LayerNorm", 4)),
        on_a_map(*both("MaxPool2d", **window)),
    ):
        yield _Case(type(twins.ours).__name__, twins, _OTHERS)
    # torch's RMS norm is one op on a GPU, as its layer norm is, but several on CPU tensors.
    rms = dense(q.QRMSNorm(4), nn.LayerNorm(16, bias=False))
    yield _Case("QRMSNorm, against LayerNorm", rms, _OTHERS)
    average = on_a_map(*both("AvgPool2d", **window))
    yield _Case("QAvgPool2d", average, _OTHERS, has_kernels=False)
    # Like ours, and unlike ReLU, PReLU has a parameter for each feature.
    yield _Case("QModReLU, against PReLU", dense(q.QModReLU(4), nn.PReLU(16)), _OTHERS)
    one_row = dense(plain, linear, rows=1)
    yield _Case("QLinear, inference on one row", one_row, _OTHERS, inference)


def _works(case: _Case) -> tuple[Work, Work]:
    """Ours and the twin's, each a stack of copies of its layer."""
    stack = Autocast if case.autocast else nn.Sequential
    ours, real = (stack(*(copy.deepcopy(layer) for _ in range(_DEPTH))) for layer in case.twins[:2])
    sides = case.twins._replace(ours=ours, real=real).on(torch.device("cpu"))
    return case.use(*sides[0]), case.use(*sides[1])


def _row(name: str, ours: Work, real: Work, target: float | None, note: str = "") -> Row:
    """By the least time on this thread's own clock, which other load barely moves."""
    seconds: dict[Work, list[float]] = {ours: [], real: []}
    for _ in range(_ROUNDS):
        for work, times in seconds.items():
            for _ in range(2):  # the first brings its code back into the caches
                start = time.thread_time()
                work()
                times.append(time.thread_time() - start)
    own, twins = (1e6 * min(times) / _DEPTH for times in seconds.values())
    note = f"ours {own:.1f} µs, the twin {twins:.1f} µs, {own / twins:.2f} times{note}"
    return single(name, "torch's twin", twins / own, target, note)


def _on_the_idle_driver(words: Sequence[str]) -> Iterator[Row]:
    launches = idle_driver.activate()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)  # no kernel writes its result, so torch's ops meet any bits
    torch.backends.mkldnn.enabled = False  # type: ignore[assignment]  # its set-up is no GPU's cost
    trust.admits = lambda *_: True  # no trial could pass
    disguise: Any = importlib.import_module("tests.stand_in_gpu")
    with disguise.as_on_a_gpu():
        for case in _cases():
            if words and not any(word in case.name for word in words):
                continue
            ours, real = _works(case)
            ours()
            before = launches()
            with recording() as kernels:
                ours()
            count = (launches() - before) / _DEPTH
            if trust.FAULTS or (case.has_kernels and not (kernels and count)):
                raise RuntimeError(f"{case.name} did not run by its kernels: {trust.FAULTS}")
            target = round(1 / case.limit, 3)
            yield _row(f"{case.name}, CUDA", ours, real, target, f", {count:g} launches")


if __name__ == "__main__":
    if sys.argv[1:2] == [_CHILD]:
        print(json.dumps(list(_on_the_idle_driver(sys.argv[2:]))))
    else:
        for row in cuda_rows(sys.argv[1:]):
            print(f"{row.work}: {row.note}")
