"""Networks from ``to_quaternion``, against hand-written ones and against the real originals."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

from experiments.benchmarks import twins
from experiments.benchmarks.timing import Row, compare
from qtorch._doctor.timing import Work
from qtorch._doctor.twins import Twins, Use, inference, training
from qtorch.interop import to_quaternion


def run(device: torch.device) -> Iterator[Row]:
    works = {"Small CNN": twins.cnn(16), "Wide transformer": twins.transformer(128, 16)}
    for work, pair in works.items():
        for mode in twins.MODES:
            yield from _compared(f"{work}, {mode}", pair, mode, device, training)
    yield from _compared(
        "Small CNN, contiguous input", twins.cnn(16), "float32", device, _contiguous
    )
    for sequences in (1, 16):
        pair = twins.transformer(128, sequences)
        pair.ours.eval(), pair.real.eval()
        work = f"Wide transformer, inference, batch {sequences}"
        yield from _compared(work, pair, "float32", device, inference)


def _compared(work: str, pair: Twins, mode: str, device: torch.device, use: Use) -> list[Row]:
    converted = pair._replace(real=to_quaternion(pair.real, weights="fresh"))
    ours = twins.contenders(converted, mode, device, use)[1]
    by_hand, real = twins.contenders(pair, mode, device, use)
    target = 0.9 if pair.is_map else None
    return compare(work, ours, {"hand-written": (by_hand, target), "the original": (real, None)})


def _contiguous(model: nn.Module, x: Tensor) -> Work:
    return training(model, x.contiguous())
