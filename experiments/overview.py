"""Quality against weights, from the benchmarks' records: ``python -m experiments.overview``."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from experiments.record import RECORD, entries
from experiments.report import draw_against_weights, panels

#: The title, the end of the names that are drawn, the metric, its factor and its label.
_PANELS = {
    "hapt": ("HAPT, turned at random", "; all", "test_accuracy/turned", 100, "accuracy, %"),
    "cifar10": ("CIFAR-10, short runs", "; short", "test_accuracy", 100, "accuracy, %"),
    "shakespeare": ("Tiny Shakespeare, SOAP", "; SOAP", "test_loss", 1, "loss (lower is better)"),
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.overview", description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("runs/comparisons"))
    parser.add_argument("--out", type=Path, default=Path("overview.png"), metavar="FILE")
    options = parser.parse_args(arguments)
    names = [name for name in _PANELS if (options.folder / name / RECORD).exists()]
    if not names:
        parser.error(f"{options.folder} has no finished comparison of {', '.join(_PANELS)}")
    figure, _ = panels(1, len(names), width=4.2 * len(names), height=4.6)
    for axes, name in zip(figure.axes, names, strict=True):
        title, ending, metric, factor, label = _PANELS[name]
        found = entries(options.folder / name / RECORD)
        drawn = {key: each for key, each in found.items() if key.endswith(ending)}
        draw_against_weights(axes, drawn, metric, factor)
        axes.set(title=title, ylabel=f"test {label}")
        axes.legend(fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18))
    figure.savefig(options.out, dpi=100)


if __name__ == "__main__":
    main()
