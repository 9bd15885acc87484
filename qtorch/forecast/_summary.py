"""A report in words, as the command prints it."""

import itertools
import math

from tabulate import tabulate

from qtorch._core.terminal import printable
from qtorch.forecast._band import LEVEL
from qtorch.forecast._report import Report

_SHOWN_STEPS = 3
# An applied model gets a warning if it trails the last value by this many dB.
_MISFIT_DB = 1


def summary(report: Report) -> str:
    parts = map(printable, _task(report)), _scores(report), _future(report)
    return "\n\n".join(map("\n".join, parts))


def _task(report: Report) -> list[str]:
    setup, names = report.winner.setup, iter(report.names)
    sensors = "; ".join(", ".join(itertools.islice(names, size)) for size in setup.sensor_sizes)
    lines = [f"{report.source}: {report.series.total:,} rows of {sensors}"]
    if not report.is_comparison:
        how = f"The stored {report.winner.name} is applied, and scored on the new rows."
    else:
        how = f"The first {report.first_scored:,} rows train, and the rest score."
    lines.append(f"Forecasting {setup.horizon} ahead. {how}")
    if (tuning := report.facts.get("tuning_rows", math.inf)) < report.first_scored:
        lines.append(f"The filters' settings were chosen on the last {tuning:,} training rows.")
    return [*lines, *_time(report)]


def _time(report: Report) -> list[str]:
    """What the clock, the gaps or the model's own rows changed."""
    series, lines = report.series, []
    if (series.rows[1:] < series.rows[:-1]).any():
        lines.append("The rows were put in the order of their clock.")
    if holes := int((series.signal.ages[1:] == 0).sum()):
        lines.append(f"Holes, which no window spans: {holes:,}. The last is at {series.last_hole}.")
    if gaps := int(report.values.isnan().sum()):
        lines.append(f"Gaps, which hold the reading before them and are not scored: {gaps:,}.")
    if series.drift(LEVEL).any():
        lines.append("A channel ends in a gap, so the future's band is wider.")
    if fitted := report.facts.get("fitted_rows"):
        lines.append(f"The model was fitted to {fitted:,} of these rows, which are not scored.")
    return lines


def _scores(report: Report) -> list[str]:
    if not len(report.scored):
        return ["No row is left to score."]
    rows = [["method", "gain (dB)", *(f"rmse {name}" for name in report.names), "settings"]]
    for name, (gain, *errors, settings) in (scores := report.scores).iterrows():
        rows.append([str(name), f"{gain:.2f}", *(f"{error:.3g}" for error in errors), settings])
    lines, gains = _aligned(rows, "left"), scores["gain_db"]
    if not report.is_comparison and gains[report.winner.name] < gains["last_value"] - _MISFIT_DB:
        lines.append("The model loses to the last value here. Check the units and the sample rate.")
    return lines


def _future(report: Report) -> list[str]:
    future, held = report.future, report.outlooks[-1].held
    lines = [f"Best on the training rows: {report.winner.name}. " if report.is_comparison else ""]
    if math.isfinite(held):
        lines[0] += f"The {LEVEL:.0%} band held for {held:.1%} of the scored values."
    elif len(report.scored):
        lines[0] += "There are too few past errors to judge a band."
    else:
        lines[0] += f"The {LEVEL:.0%} band comes from the model's stored errors."
    steps = sorted({*range(min(_SHOWN_STEPS - 1, len(future))), len(future) - 1})
    rows = [["forecast", *(f"{step + 1} ahead" for step in steps)]]
    for name in report.names:
        values, highs = (future[f"{prefix} {name}"] for prefix in ("forecast", "high"))
        rows.append([name, *(_with_band(values[n], highs[n] - values[n]) for n in steps)])
    return [*lines, *_aligned(rows, "right")]


def _with_band(value: float, half_width: float) -> str:
    if not (0 < half_width < math.inf and math.isfinite(value)):
        return f"{value:.6g}"
    # Show the value down to the second digit of the half width.
    digits = (
        2 + math.floor(math.log10(max(abs(value), half_width))) - math.floor(math.log10(half_width))
    )
    return f"{value:.{min(max(digits, 4), 15)}g} ± {float(f'{half_width:.2g}'):g}"


def _aligned(rows: list[list[str]], last: str) -> list[str]:
    header, *cells = ([*map(printable, row)] for row in rows)
    sides = ["left", *["right"] * (len(header) - 2), last]
    return tabulate(cells, header, "plain", disable_numparse=True, colalign=sides).split("\n")
