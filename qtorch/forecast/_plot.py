"""The forecast's picture: the signal's end and its future, and how the methods compare."""

from pathlib import Path

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from qtorch.forecast._band import LEVEL
from qtorch.forecast._glyphs import drawable
from qtorch.forecast._network import Losses
from qtorch.forecast._report import Report

_FEWEST_SHOWN, _MOST_PANELS, _CURVE_POINTS = 50, 12, 30
# The error panel stops at this many dB, or a filter's first errors would flatten the rest.
_WORST_SHOWN = 6
_COLOURS = {
    "last_value": "0.55",
    "least_squares": "C4",
    "qlms": "C0",
    "wl_qlms": "C2",
    "qrls": "C1",
    "network": "C3",
}


def plot_forecast(path: Path, report: Report) -> None:
    # A column's name is plain text, whatever dollar signs it holds.
    with rc_context({"text.parse_math": False, "text.usetex": False}):
        height = max(8, 1.2 * min(len(report.names), _MOST_PANELS))
        figure = Figure(figsize=(12, height), layout="constrained")
        left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 2))[0]
        _plot_future(left, report)
        panels = right.subplots(3 if report.is_comparison else 2)
        _plot_gains(panels[0], report)
        _plot_errors(panels[1], report)
        if report.is_comparison:
            _plot_training(panels[2], report.losses, report.kept_step)
        figure.savefig(path, dpi=110)


def _plot_future(figure: SubFigure, report: Report) -> None:
    """Only the best method is drawn here, as the others would lie on top of it."""
    best, horizon, end = report.winner.name, report.winner.setup.horizon, len(report.values)
    shown = torch.arange(max(end - max(_FEWEST_SHOWN, 3 * horizon), report.first_scored), end)
    past, future, colour = (
        report.in_units(report.forecasts[best][shown] + 0 * report.truth[shown]),  # where scored
        report.future,
        _COLOURS[best],
    )
    names, ahead = report.names[:_MOST_PANELS], end + np.arange(horizon)
    holes = shown[report.series.signal.ages[shown] == 0].tolist()
    panels = figure.subplots(len(names), sharex=True)
    for place, (axes, name) in enumerate(zip(panels, names, strict=True)):
        size = 4 if len(shown) <= 2 * _FEWEST_SHOWN else 0
        axes.plot(
            shown, report.values[shown, place], "k.-", lw=1, ms=size, label="signal", zorder=3
        )
        axes.plot(shown, past[:, place], color=colour, lw=1, label=f"{best}, {horizon} ahead")
        low, high = (future[f"{edge} {name}"].to_numpy().repeat(2) for edge in ("low", "high"))
        edges = (ahead[:, None] + [-0.5, 0.5]).ravel()
        axes.fill_between(
            edges, low, high, color=colour, alpha=0.25, lw=0, label=f"{LEVEL:.0%} band"
        )
        axes.plot(
            ahead,
            future[f"forecast {name}"],
            "o-",
            color=colour,
            lw=2,
            ms=size,
            label="future",
        )
        axes.axvline(end - 0.5, color="0.5", lw=0.8, ls=":")
        for n, hole in enumerate(holes):
            axes.axvline(hole - 0.5, color="C3", lw=0.8, ls="--", label=None if n else "hole")
        label, families = drawable(name)
        axes.set_ylabel(label if len(label) <= 18 else f"{label[:8]}…{label[-9:]}", family=families)
        axes.ticklabel_format(useOffset=False)
    some = f" (the first {len(names)} channels)" if len(names) < len(report.names) else ""
    panels[0].set_title(f"The last samples, and the forecast past the end{some}")
    panels[-1].set_xlabel("sample")
    panels[-1].ticklabel_format(axis="x", style="plain")
    panels[-1].xaxis.set_major_locator(MaxNLocator(7, integer=True))
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False
    )


def _plot_gains(axes: Axes, report: Report) -> None:
    gains = report.scores["gain_db"]
    names = [f"{name} (kept)" if name == report.winner.name else name for name in gains.index]
    lengths = np.nan_to_num(gains.to_numpy(), posinf=0, neginf=0)
    bars = axes.barh(names, lengths, 0.6, color=[_COLOURS[name] for name in gains.index])
    axes.bar_label(bars, [f"{gain:.2f}" for gain in gains], padding=3)
    axes.margins(x=0.2)
    axes.invert_yaxis()
    axes.set(title="Gain on the scored rows", xlabel="dB (more is better)")


def _plot_errors(axes: Axes, report: Report) -> None:
    truth, first = report.truth, report.winner.setup.first_target
    spans = torch.arange(first, len(truth)).tensor_split(
        min(_CURVE_POINTS, (len(truth) - first) // 8 + 1)
    )
    levels = {}
    for name, forecasts in report.forecasts.items():
        errors = (forecasts - truth).square().nanmean(-1)
        levels[name] = _decibels(torch.stack([errors[span].nanmean() for span in spans]))
    middles = [int(span[len(span) // 2]) for span in spans]
    for name, level in levels.items():
        style = "--" if name == "network" else "-"  # it often lies on least squares
        axes.plot(
            middles,
            level - levels["last_value"],
            style + "." * (len(spans) < 5),
            color=_COLOURS[name],
            lw=2 if name == report.winner.name else 1,
        )
    axes.set_ylim(top=min(axes.get_ylim()[1], _WORST_SHOWN))
    axes.axvspan(report.first_scored, len(truth), color="0.93", zorder=0)
    axes.set(
        title="Error, with last_value at 0 dB",
        xlabel="sample (shaded: scored)",
        ylabel="dB (less is better)",
    )


def _plot_training(axes: Axes, losses: Losses, kept_step: int) -> None:
    axes.plot(_decibels(torch.tensor(losses)), ".-", label=["training", "validation"])
    for line, colour in zip(axes.lines, ("k", _COLOURS["network"]), strict=True):
        line.set_color(colour)
    axes.axvline(kept_step, color="0.5", ls=":", label="kept")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(title="The network under QuaternionNewton", xlabel="step", ylabel="mean |e|² (dB)")
    axes.legend(frameon=False)


def _decibels(power: Tensor) -> Tensor:
    return 10 * power.clamp(min=1e-32).log10()
