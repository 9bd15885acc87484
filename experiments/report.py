"""A comparison's table and plots."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from experiments.study import Entry


class Report(NamedTuple):
    table: str
    figure: Figure


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def panels(rows: int, columns: int, width: float = 9, height: float = 3.8) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns)


def draw_curves(axes: Any, entries: Mapping[str, Entry], metric: str, factor: float = 1) -> None:
    """Each variant's mean over seeds, in a band from the least to the greatest."""
    for name, entry in entries.items():
        length = min(len(run.history[metric]) for run in entry.runs)
        values = factor * np.array([run.history[metric][:length] for run in entry.runs])
        steps = entry.runs[0].history["step"][:length]
        axes.plot(steps, values.mean(0), label=name)
        axes.fill_between(steps, values.min(0), values.max(0), alpha=0.2)
    axes.set_xlabel("step")
