"""A recording as a series in time: in order, cut at its holes, and filled only from the past."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._attitudes import continuous_signs, find_attitudes
from qtorch.data._clocks.holes import AS_THEY_STAND, Mask, Rows, find_holes, in_time_order
from qtorch.data._clocks.reading import (
    Clock,
    Column,
    index_table,
    read_clock,
    read_named_clock,
    unreadable_clock,
)
from qtorch.data._clocks.turns import check_turns, find_joins, find_labels
from qtorch.data._columns import choose
from qtorch.data._gaps import with_gaps
from qtorch.data._options import Reading
from qtorch.data._sensors import Choice, as_sensors, components
from qtorch.data._table import Table

#: The clock's column, "none" to take the rows as they stand, or None to find it.
ClockOption = str | int | None

_MOST_SENSORS = 16


class Signal(NamedTuple):
    """Samples ``(T, sensors, 4)``, and what says which of them can be forecast."""

    #: A gap holds its channel's last reading.
    samples: Tensor
    #: The same with NaN at each gap.
    readings: Tensor
    #: For each row, how many rows before it come after the last hole.
    ages: Tensor

    def part(self, start: int = 0, stop: int | None = None) -> "Signal":
        """These rows. Their ages still count the rows before ``start``."""
        samples = self.samples[start:stop]
        readings = samples if self.readings is self.samples else self.readings[start:stop]
        return Signal(samples, readings, self.ages[start:stop])

    def scaled(self, mean: Sequence[float], scale: Sequence[float]) -> "Signal":
        centre, size = (self.samples.new_tensor(part).view(-1, 4) for part in (mean, scale))
        samples = (self.samples - centre) / size
        readings = samples if self.readings is self.samples else (self.readings - centre) / size
        return Signal(samples, readings, self.ages)

    def targets(self, reach: int) -> Tensor:
        """The readings, with NaN also in each row that has a hole within ``reach`` rows before."""
        cut = self.ages < torch.arange(len(self.ages), device="cpu").clamp(max=reach)
        return (
            self.readings.masked_fill(cut[:, None, None], torch.nan) if cut.any() else self.readings
        )


class Series(NamedTuple):
    signal: Signal
    channels: tuple[str, ...]
    #: How many channels each sensor has.
    sizes: tuple[int, ...]
    #: Each row's number among the file's samples, and how many of those there are.
    rows: Rows
    total: int
    #: Where the last hole is and what shows it, if there is one.
    last_hole: str
    #: How many rows at the end follow it and have a past in each channel.
    recent: int

    def of_channels(self, samples: Tensor) -> Tensor:
        return samples.flatten(1)[:, components(self.sizes)]

    def attitudes(self) -> list[slice]:
        return find_attitudes(self.of_channels(self.signal.readings).numpy())

    def edges(self, test_fraction: float, val_fraction: float, reach: int) -> tuple[int, int]:
        """The first validation and test rows, for targets that need ``reach`` rows before them."""
        # The small term keeps 0.7 × 800 from rounding down to 559.
        test_start = int(len(self.rows) * (1 - test_fraction) + 1e-6)
        val_start = test_start - int(test_start * val_fraction + 1e-6)
        if val_start < 2 * reach + 2 or test_start == len(self.rows):
            raise ValueError(
                f"{len(self.rows)} rows are too few for these taps and this horizon: {val_start} "
                f"would train, and {2 * reach + 2} must"
            )
        return val_start, test_start

    def moments(self, stop: int) -> tuple[list[float], list[float]]:
        """The mean and the scale of each component's readings before row ``stop``."""
        values, places = self.signal.readings[:stop].flatten(1), components(self.sizes)
        held = self.signal.samples[:stop].flatten(1)
        constant = (held.amin(0) == held.amax(0))[places]
        refused = constant.clone()
        for part in self.attitudes():  # a turn about one axis leaves components at zero
            refused[part] = constant[part].all()
        if refused.any():
            raise ValueError(
                f"the channel {self.channels[refused.byte().argmax()]!r} is constant over the "
                f"first {stop} rows, so it cannot be scaled. Choose other columns"
            )
        # Dividing first keeps the squares of any finite values in range.
        size = held.abs().amax(0).clamp(min=1e-300)
        values, scale = values / size, torch.ones_like(size)
        mean, spread = values.mean(0), values.std(0, correction=0)
        if mean.isnan().any():
            mean = values.nanmean(0)
            spread = (values - mean).square().nanmean(0).sqrt()
        scale[places] = (spread * size)[places].masked_fill(constant, 1)
        return (mean * size).tolist(), scale.tolist()

    def check_end(self, needed: int) -> None:
        """Require that the last rows can start a forecast."""
        if self.recent < needed and self.last_hole:
            raise ValueError(
                f"a forecast needs {needed} rows after the last gap in time, but {self.recent} "
                f"are left from {self.last_hole}. Remove them, or fit with fewer taps. "
                f"{AS_THEY_STAND}"
            )
        if self.signal.readings is self.signal.samples:
            return
        known = ~self.of_channels(self.signal.readings).isnan().numpy()
        for name, column in zip(self.channels, known.T, strict=True):
            waits = np.diff(np.flatnonzero(column), append=len(column)) - 1
            if waits[-1] > waits[:-1].max(initial=needed):
                raise ValueError(
                    f"the channel {name!r} ends in a gap of {waits[-1]} rows, its longest, so a "
                    "forecast would start from stale values. Remove those rows"
                )

    def drift(self, level: float) -> NDArray[np.float64]:
        """How far each channel may have moved in the gap that it ends in, at this quantile.

        It is 0 after a gap so usual that past forecasts' errors already show its effect.
        """
        drifts = np.zeros(len(self.channels))
        for place, column in enumerate(self.of_channels(self.signal.readings).numpy().T):
            if np.isnan(column[-1]):
                waits = np.diff(np.flatnonzero(~np.isnan(column)), append=len(column)) - 1
                moves = np.abs(column[waits[-1] :] - column[: -waits[-1]])
                is_rare = (waits - waits[-1] + 1).clip(0).sum() < (1 - level) * len(column)
                if is_rare and np.isfinite(moves).any():
                    drifts[place] = np.nanquantile(moves, level)
        return drifts

    def shortage(self, start: int, stop: int, reach: int, needed: int, purpose: str) -> ValueError:
        """The error for too few targets among these rows, which blames holes or else gaps."""
        whole = int((self.signal.ages[start:stop] >= reach).sum())
        if whole < needed:
            return ValueError(
                f"{purpose} needs {needed} windows of {reach + 1} rows without a hole in time, but "
                f"there are {whole}. The last hole is at {self.last_hole}. Give fewer taps. "
                f"{AS_THEY_STAND}"
            )
        gaps = self.of_channels(self.signal.readings[start:stop]).isnan().sum(0)
        return ValueError(
            f"{purpose} needs {needed} readings to forecast, but the channel "
            f"{self.channels[gaps.argmax()]!r} has gaps in {gaps.max()} of those {stop - start} "
            "rows, and a filled value is no target. Choose channels that are logged together"
        )


def read_series(
    table: Table,
    choice: Choice,
    reading: Reading,
    clock_option: ClockOption,
    mean: Sequence[float] | None = None,
) -> Series:
    """The chosen channels in time. Attitudes are put on the side of a model's ``mean``."""
    values = with_gaps(table, choice.positions, choice.channels, reading)
    count, clock = len(values), chosen_clock(table, choice.positions, clock_option)
    rows, holes = np.arange(count), np.zeros(count - 1, bool)
    if not takes_rows_as_they_stand(clock_option):
        rows, values, holes = _in_time(table, choice.positions, clock, values)
    towards = None if mean is None else np.asarray(mean)[components(choice.sizes)]
    if (signs := continuous_signs(values, towards)) is not None:
        values = values * signs
    runs, last_hole = np.r_[0, holes.cumsum()], ""
    if holes.any():
        where = table.place(rows[runs.argmax()])
        cause = f"the clock {clock.name!r} jumps" if clock else "another series starts"
        last_hole = f"{where}, where {cause}"
    samples = readings = as_sensors(values, choice.sizes)
    if np.isnan(values).any():
        held = pd.DataFrame(values).groupby(runs).ffill().to_numpy()
        # A gap at the start, or after a hole, has no past to be filled from.
        if not (kept := ~np.isnan(held).any(1)).any():
            raise ValueError("no stretch between the clock's holes has readings of every channel")
        samples, readings = (as_sensors(part[kept], choice.sizes) for part in (held, values))
        for sensor in np.flatnonzero(np.equal(choice.sizes, 3)):  # a real part that only pads
            readings[:, sensor, 0] = 0 * readings[:, sensor, 1]
        rows, runs = rows[kept], runs[kept]
    ages = torch.from_numpy(np.arange(len(runs)) - np.searchsorted(runs, runs))
    signal = Signal(samples, readings, ages)
    channels, sizes = tuple(choice.channels), tuple(choice.sizes)
    return Series(signal, channels, sizes, rows, count, last_hole, int(np.sum(runs == holes.sum())))


def takes_rows_as_they_stand(option: ClockOption) -> bool:
    return option is False or str(option) == "none"


def chosen_clock(
    table: Table, channels: Sequence[int], option: ClockOption, for_windows: bool = True
) -> Clock | None:
    if takes_rows_as_they_stand(option):
        return None
    if option is None or option is True:
        clock = read_clock(table, channels)
        if clock is None and for_windows and (found := unreadable_clock(table)):
            raise ValueError(
                f"the column {found[0]!r} has times such as {found[1]!r}, which cannot be read, so "
                f"the rows' order is unknown. Write them as 2024-01-31 23:59:00. {AS_THEY_STAND}"
            )
        return clock
    named = index_table(table) if option in table.index.names else table
    if (clock := read_named_clock(named, choose(named, [option])[0][0])) is None:
        raise ValueError(
            f"the column {option!r} is no clock: it has no readable times that change. "
            f"{AS_THEY_STAND}"
        )
    return clock if named is table else clock._replace(columns=())


def _in_time(
    table: Table, channels: Sequence[int], clock: Clock | None, values: Column
) -> tuple[Rows, Column, Mask]:
    """The file's rows in the order of time, their values, and which of them follow a hole."""
    rows, ticks = np.arange(len(values)), None

    def place(row: int) -> str:
        return table.place(rows[row])

    # A sensor's number may have been taken for a fourth channel.
    varied = [len(np.unique(column[:1000])) > _MOST_SENSORS for column in values.T]
    readings = np.flatnonzero(varied if sum(varied) >= 3 else np.ones(len(varied)))
    used = [*np.take(channels, readings), *(clock.columns if clock else ())]
    labels = find_labels(table, used, rows)
    if clock is not None:
        rows, ticks = in_time_order(clock, values, table.place)
        values = values[rows]
        labels = [(name, codes[rows], is_text) for name, codes, is_text in labels]
    check_turns(labels, ticks, values[:, readings], place)
    holes = find_joins(labels, clock, rows, values[:, readings])
    if clock is not None and ticks is not None:
        holes |= find_holes(clock.name, ticks, values, place)
    return rows, values, holes
