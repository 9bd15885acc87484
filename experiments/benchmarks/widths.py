"""Whole networks against their real twins, by width, in each of three modes."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import torch
from matplotlib.figure import Figure

from experiments.benchmarks import twins
from experiments.benchmarks.timing import Row, compare
from qtorch._doctor.twins import Twins, training

_NETWORKS: dict[str, tuple[Callable[[int], Twins], tuple[int, ...], str]] = {
    "CNN": (twins.cnn, (4, 8, 16, 32, 64), "channels of the first layer"),
    "Transformer layer": (
        partial(twins.transformer, sequences=16),
        (8, 16, 32, 64, 128, 256),
        "features",
    ),
}


def run(device: torch.device, out: Path) -> Iterator[Row]:
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (name, (build, widths, unit)) in zip(panels, _NETWORKS.items(), strict=True):
        for mode, marker in zip(twins.MODES, "os^", strict=True):
            rows = []
            for width in widths:
                ours, real = twins.contenders(build(width), mode, device, training)
                rows += compare(f"{name} {width}, {mode}", ours, {"real twin": (real, None)}, 9)
            axes.plot(widths, [row.ratio for row in rows], marker=marker, label=mode)
            axes.fill_between(
                widths, *zip(*((r.low, r.high) for r in rows), strict=True), alpha=0.2
            )
            yield from rows
        axes.axhline(1, color="0.4", lw=1)
        axes.set_xscale("log", base=2)
        axes.set_xticks(widths, map(str, widths))
        axes.set(title=name, xlabel=f"quaternion {unit}")
        axes.grid(axis="y", alpha=0.3)
    panels[0].set(ylabel="training speed over the real twin's", ylim=(0, None))
    panels[0].legend(loc="upper left")
    figure.savefig(out / "widths.png", dpi=90)
