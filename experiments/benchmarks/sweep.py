"""The chosen algorithm against the expanded weight, over widths and batch sizes."""

from collections.abc import Iterator
from pathlib import Path

import torch
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

import qtorch
from experiments.benchmarks.layers import expanded
from experiments.benchmarks.timing import Row, compare, single
from qtorch._doctor.twins import training

_GRIDS = {
    "QLinear": ((4, 16, 48, 96, 192, 384, 768), (1, 4, 16, 64, 256, 1024)),
    "QConv2d 3×3 on 8×8": ((4, 16, 32, 48, 64, 96, 128), (1, 4, 16, 64)),
}


def run(device: torch.device, out: Path) -> Iterator[Row]:
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    for axes, (name, (widths, batches)) in zip(figure.subplots(1, 2), _GRIDS.items(), strict=True):
        ratios = torch.tensor(
            [[_ratio(name, width, batch, device) for batch in batches] for width in widths]
        )
        axes.imshow(ratios, cmap="RdBu", norm=LogNorm(1 / 4, 4), origin="lower", aspect="auto")
        for row, values in enumerate(ratios.tolist()):
            for column, value in enumerate(values):
                axes.text(
                    column,
                    row,
                    f"{value:.2f}",
                    ha="center",
                    va="center",
                    color="w" if value > 2.2 else "k",
                )
        axes.set_xticks(range(len(batches)), map(str, batches))
        axes.set_yticks(range(len(widths)), map(str, widths))
        axes.set(
            title=name,
            xlabel="batch",
            ylabel="width (quaternions)",
        )
        yield single(
            f"{name}, worst of {ratios.numel()} shapes",
            "expanded weight",
            float(ratios.min()),
            None,
        )
    figure.suptitle("Training speed, over that of the expanded-weight method")
    figure.savefig(out / "sweep.png", dpi=90)


def _ratio(name: str, width: int, batch: int, device: torch.device) -> float:
    dense = name == "QLinear"
    layer = (
        qtorch.nn.QLinear(width, width) if dense else qtorch.nn.QConv2d(width, width, 3, padding=1)
    ).to(device)
    x = torch.randn(batch, *(() if dense else (8, 8)), width, 4, device=device).movedim(-2, 1)
    others = {"": (training(*expanded(layer, x)), None)}
    return compare("", training(layer, x), others, rounds=7)[0].ratio
