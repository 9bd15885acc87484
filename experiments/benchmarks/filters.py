"""The filters against a numpy-quaternion loop and padasip's real filters, on the CPU in float64.

On another device, they run against themselves on the CPU.
"""

import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from experiments.benchmarks.timing import Row, compare, peak_bytes, peer, single
from qtorch.filters import QLMS, QRLS, AdaptiveFilter

_TAPS, _STEP = 16, 1e-3


def run(device: torch.device) -> Iterator[Row]:
    return _against_peers() if device.type == "cpu" else _against_the_cpu(device)


def _against_the_cpu(device: torch.device) -> Iterator[Row]:
    kinds: dict[str, Any] = {"QLMS": (partial(QLMS, step=_STEP), 1024), "QRLS": (QRLS, 128)}
    for name, (kind, samples) in kinds.items():
        for streams in (1, 1024):
            x, d = torch.randn(2, streams, samples, 1, 4)
            ours, on_cpu = (
                partial(
                    _afresh, kind(1, 1, _TAPS, streams=streams).to(where), x.to(where), d.to(where)
                )
                for where in (device, "cpu")
            )
            torch.testing.assert_close(ours().cpu(), on_cpu(), rtol=1e-3, atol=1e-3)
            work = f"{name}, 16 taps, {samples} samples of {streams} streams"
            yield from compare(work, ours, {"the CPU": (on_cpu, None)}, rounds=3)


def _against_peers() -> Iterator[Row]:
    x, d = torch.randn(2, 1_000_000, 1, 4, dtype=torch.float64)
    lms = QLMS(1, 1, _TAPS, step=_STEP).double()
    if quaternion := peer("quaternion"):
        short = x[:100_000], d[:100_000]
        loop = partial(_loop, quaternion, *short)
        torch.testing.assert_close(
            _afresh(lms, *short)[:, 0], torch.from_numpy(quaternion.as_float_array(loop()))
        )
        yield from compare(
            "QLMS, 16 taps, 100,000 samples",
            partial(_afresh, lms, *short),
            {"numpy-quaternion loop": (loop, 100)},
        )
        automatic = partial(_afresh, QLMS(1, 1, _TAPS).double(), *short)
        yield from compare("… with its default step", automatic, {"that loop": (loop, None)})
        one = x[:1], d[:1]
        calls = {
            "ten steps of that loop": (partial(_loop, quaternion, x[:10_000], d[:10_000]), 1.0)
        }
        yield from compare(
            "QLMS, 1,000 calls of one sample", lambda: [lms(*one) for _ in range(1000)], calls
        )

    if padasip := peer("padasip"):
        short = x[:2000], d[:2000]
        jobs = {
            "QLMS": (
                QLMS(1, 1, _TAPS, step=_STEP, widely_linear=True),
                partial(padasip.filters.FilterLMS, mu=4 * _STEP),
                50,
            ),
            "QRLS": (
                QRLS(1, 1, _TAPS, regularization=4, widely_linear=True),
                partial(padasip.filters.FilterRLS, mu=0.999, eps=1),
                10,
            ),
        }
        for name, (layer, make, target) in jobs.items():
            ours = partial(_afresh, layer.double(), *short)
            theirs = partial(_four_real_filters, make, *short)
            torch.testing.assert_close(ours()[:, 0], theirs(), rtol=1e-5, atol=1e-5)
            yield from compare(
                f"Widely linear {name}, 16 taps", ours, {"padasip": (theirs, target)}, rounds=5
            )

    tenths = {
        "ten runs of a tenth": (
            lambda: [_afresh(lms, x[:100_000], d[:100_000]) for _ in range(10)],
            None,
        )
    }
    yield from compare("QLMS, a million samples", partial(_afresh, lms, x, d), tenths)
    peak = peak_bytes(partial(lms, x, d), x.device)
    tracemalloc.start()  # it sees the kernel's NumPy arrays, which torch's profiler does not
    output = lms(x, d)
    peak += tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield single("QLMS, a million samples, peak memory", "its output", output.nbytes / peak, None)


def _afresh(layer: AdaptiveFilter, x: Tensor, d: Tensor) -> Tensor:
    layer.reset()
    y: Tensor = layer(x, d)
    return y


def _loop(quaternion: Any, x: Tensor, d: Tensor) -> Any:
    samples = quaternion.from_float_array(np.pad(x[:, 0].numpy(), ((_TAPS - 1, 0), (0, 0))))
    targets = quaternion.from_float_array(d[:, 0].numpy())
    weights, outputs = np.zeros_like(samples[:_TAPS]), np.empty_like(targets)
    for t, target in enumerate(targets):
        window = samples[t : t + _TAPS]
        outputs[t] = y = (weights * window).sum()
        weights += _STEP * (target - y) * window.conj()
    return outputs


def _four_real_filters(make: Any, x: Tensor, d: Tensor) -> Tensor:
    rows = (
        torch.nn.functional.pad(x[:, 0], (0, 0, _TAPS - 1, 0))
        .unfold(0, _TAPS, 1)
        .flatten(1)
        .numpy()
    )
    outputs = [make(n=4 * _TAPS, w="zeros").run(target, rows)[0] for target in d[:, 0].numpy().T]
    return torch.from_numpy(np.stack(outputs, 1))
