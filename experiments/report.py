"""A comparison's table and plots."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from experiments.record import Entry
from qtorch._core.terminal import printable


class Report(NamedTuple):
    table: str
    figure: Figure


def markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    table = [header, ["---"] * len(header), *rows]
    lines = ([printable(cell).replace("|", r"\|") for cell in cells] for cells in table)
    return "".join(f"| {' | '.join(cells)} |\n" for cells in lines)


def panels(
    rows: int, columns: int, width: float = 9, height: float = 3.8, sharey: bool = False
) -> tuple[Figure, Any]:
    figure = Figure(figsize=(width, height), layout="constrained")
    return figure, figure.subplots(rows, columns, sharey=sharey)


def draw_curves(axes: Any, entries: Mapping[str, Entry], metric: str, factor: float = 1) -> None:
    """Each variant's mean over seeds, in a band from the least to the greatest."""
    for name, entry in entries.items():
        length = min(len(run.history[metric]) for run in entry.runs)
        values = factor * np.array([run.history[metric][:length] for run in entry.runs])
        steps = entry.runs[0].history["step"][:length]
        axes.plot(steps, values.mean(0), label=name)
        axes.fill_between(steps, values.min(0), values.max(0), alpha=0.2)
    axes.set_xlabel("step")


def draw_against_weights(
    axes: Any, entered: Mapping[str, Entry], metric: str, factor: float = 1
) -> None:
    """A line for each kind, which is a name up to any comma, with bars that span the seeds."""
    kinds: dict[str, list[Entry]] = {}
    for name, entry in entered.items():
        kinds.setdefault(re.split("[,;]", name)[0], []).append(entry)
    for kind, members in kinds.items():
        members.sort(key=lambda entry: entry.weights)
        values = factor * np.array([entry.values(metric) for entry in members])
        mean = values.mean(1)
        bars = np.abs([values.min(1) - mean, values.max(1) - mean])
        weights = [entry.weights for entry in members]
        axes.errorbar(weights, mean, bars, marker="o", capsize=3, label=kind)
    axes.set(xscale="log", xlabel="weights")
    axes.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
    axes.xaxis.set_minor_formatter(ticker.NullFormatter())
