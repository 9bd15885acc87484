"""The demo's picture."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure
from torch import Tensor

from qtorch._demo.training import Outcome, brain_scan


def plot_outcomes(path: Path, photo: Tensor, outcomes: Mapping[str, Outcome]) -> None:
    panels = {"All that both networks\nwere trained on": brain_scan(), "A new input\n": photo}
    for name, outcome in outcomes.items():
        title = (
            f"The {name} network's copy\n{outcome.weights:,} weights, {outcome.colour_psnr:.1f} dB"
        )
        panels[title] = outcome.picture
    figure = Figure(figsize=(11, 3.7), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        axes.imshow(image.movedim(0, -1).numpy())
        axes.set_title(title, fontsize=11)
        axes.set(anchor="N")
        axes.set_axis_off()
    figure.savefig(path, dpi=100)
