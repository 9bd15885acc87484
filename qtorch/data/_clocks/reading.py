"""Reading a table's clock."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtorch.data._clocks import dates
from qtorch.data._clocks.dates import DAY, FIELDS
from qtorch.data._clocks.dates import Column as Column
from qtorch.data._clocks.names import (
    is_dated,
    is_since_1970,
    kind_of,
    may_be_clock,
    names_a_time,
    one_way,
    steadiness,
    steps_of,
    words_of,
)
from qtorch.data._table import Table, label

_LONGEST = 90  # characters of a date
# Where clocks start again: an hour, half a day, a day or a week in some unit, and binary counters.
_HOURS = (24, 60, 1440, 2400, 3600, 60 * 3600, 240_000)
_DAYS = tuple(DAY * days for days in (0.5, 1, 7, 365, 366, 1000, 7000))
_PERIODS = sorted([*_HOURS, *_DAYS, *(2**bits for bits in (8, 12, 16, 24, 31, 32))])
# Where a year of two digits starts again.
_CENTURIES = 36_524 * DAY, 36_525 * DAY


class Clock(NamedTuple):
    name: str
    #: For each row in the file's order, in any unit and from any start. NaN if unreadable.
    ticks: Column
    #: The columns that it was read from.
    columns: tuple[int, ...] = ()
    #: "date" if it tells when a row was taken, "time" if only since some start, else "counter".
    kind: str = "time"
    #: The rows at which it started again, and was unwrapped.
    wraps: tuple[int, ...] = ()


def read_clock(table: Table, channels: Sequence[int]) -> Clock | None:
    """The table's clock, if it has one outside ``channels``. A clock that wraps is unwrapped."""
    others = sorted({*range(table.width)} - {*channels})
    clocks = _clocks(table, others, min(channels, default=1))
    if table.index.dtype.kind not in "iu" or table.index.name:  # else it only numbers the rows
        levels = table.index.nlevels
        found = _clocks(index_table(table), range(levels), levels)
        clocks += [clock._replace(columns=()) for clock in found]
    return max(clocks, key=_merit) if len(clocks) > 1 else next(iter(clocks), None)


def read_named_clock(table: Table, column: int) -> Clock | None:
    """This column as a clock, whatever its name, or None if it holds no numbers or dates."""
    return next(iter(_clocks(table, [column], table.width, named=True)), None)


def unreadable_clock(table: Table) -> tuple[str, str] | None:
    """The name and a cell of a column of text that is called a time, and has figures that vary."""
    for column, name in enumerate(table.names[: table.width]):
        if names_a_time(name) and column not in table.numeric:
            cells = table.column(column)
            some = [*map(str, cells.iloc[:: len(cells) // 50 + 1].dropna().unique())]
            if len(figures := [cell for cell in some if re.search(r"\d", cell)]) > 2:
                return name, figures[0][:_LONGEST]
    return None


def index_table(table: Table) -> Table:
    """The levels of a DataFrame's index as columns, and one more, since a table needs numbers."""
    names = [str(name or "index") for name in table.index.names]
    levels = {n: table.index.get_level_values(n) for n in range(len(names))}
    return Table(pd.DataFrame(levels | {len(names): 0}), [[*names, ""]])


def _clocks(
    table: Table, columns: Sequence[int], first_channel: int, named: bool = False
) -> list[Clock]:
    names = table.names
    found: list[Clock] = []
    numbers, numeric = {}, set(table.numeric)
    for column in columns:
        name = label(names, column)
        if column not in numeric:
            found += _of_cells(name, cells := _with_half_of_day(table, column), column)
            if (months := dates.of_month_names(cells)) is not None:
                numbers[column] = months
        elif (
            column < first_channel
            or may_be_clock(names[column])
            or is_dated(table.column(column).to_numpy(np.float64, na_value=np.nan))
        ):
            values = numbers[column] = _numbers(table, column)
            if kind := "time" if named else kind_of(names[column], values, column < first_channel):
                found.append(_of_numbers(name, values, column, kind))
    # Under names in any language, a year, a month and a day that run one way are a date.
    unnamed = (c for c in of_calendar(numbers, [""] * table.width) if one_way(steps_of(c.ticks)))
    found = [*([*of_calendar(numbers, names)] or unnamed), *found]
    # A date and the time of day may be in two columns, and so may seconds and their fractions.
    finer = [both for a in found[:4] for b in found[:4] if (both := _joined(a, b))]
    return [_unwrapped(clock) for clock in (*finer, *found) if steps_of(clock.ticks).any()]


def _merit(clock: Clock) -> tuple[Any, ...]:
    """Times come before counters, and then the finer and the steadier before the others."""
    steps = steps_of(clock.ticks)
    fineness = round(np.count_nonzero(steps) / len(clock.ticks), 1)
    ordered = one_way(steps) or steadiness(clock.ticks)[1] > 0.75
    return clock.kind != "counter", ordered, fineness, clock.kind == "date", len(clock.columns)


def _with_half_of_day(table: Table, column: int) -> "pd.Series[Any]":
    """The column, joined by the next if that holds AM and PM."""
    cells, after = table.column(column), column + 1
    if cells.dtype.kind != "O" or after == table.width or after in table.numeric:
        return cells
    halves = table.column(after)
    if not halves.head(50).astype(str).str.fullmatch("(?i)[ap]m").all():
        return cells
    return cells + " " + halves.astype(str)


def _of_cells(name: str, cells: "pd.Series[Any]", column: int) -> Iterator[Clock]:
    if cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype):
        kind = "time" if cells.dtype.kind == "m" else "date"
        yield Clock(name, dates.of_stamps(cells), (column,), kind)
        return
    sample = cells.iloc[:: len(cells) // 50 + 1].dropna()
    some = [text for cell in sample if (text := str(cell)[:_LONGEST])]
    dated, timed = (sum(map(test, some)) for test in (dates.is_date, dates.is_time))
    if 2 * max(dated, timed) > len(some):
        texts = cells.astype(str).where(cells.notna(), "").str.strip().str[:_LONGEST]
        has_years = 2 * sum(map(dates.has_year, some)) > len(some)  # else it wraps at New Year
        ticks = max(dates.of_text(texts), key=steadiness)
        yield Clock(name, ticks, (column,), "date" if has_years else "time")
        if all(map(dates.is_dotted_time, some)):  # 13.10.05 may be a date or a time of day
            yield Clock(name, next(dates.of_text(texts.str.replace(".", ":"))), (column,))
    elif may_be_clock(name) and 2 * sum(map(dates.is_duration, some)) > len(some):
        yield Clock(name, dates.of_stamps(pd.to_timedelta(cells, errors="coerce")), (column,))


def _numbers(table: Table, column: int) -> Column:
    values = table.values([column])[:, 0]
    # Nanoseconds since 1970 have more digits than float64, which matters at high rates.
    if (values > 2**53).all() and np.ptp(values) < 1e5 * len(values):
        exact = pd.to_numeric(pd.Series(table.cells(column)), errors="coerce")
        return (exact - exact.min()).to_numpy(np.float64) if exact.notna().all() else values
    return values


def _of_numbers(name: str, values: Column, column: int, kind: str) -> Clock:
    if kind == "counter" or np.isnan(values).all():
        return Clock(name, values, (column,), kind)
    readings = [(values, is_since_1970(values)), *dates.of_digits(values)]
    if len(readings) > 1:  # a date of digits wins a tie, and a time of day does not
        readings = [max(readings, key=lambda each: (steadiness(each[0])[1], each[1]))]
    return Clock(name, readings[0][0], (column,), "date" if readings[0][1] else "time")


def of_calendar(numbers: dict[int, Column], names: Sequence[str]) -> Iterator[Clock]:
    """The clock of columns such as year, month, day and hour. Unnamed, they must be in order."""
    fields: dict[str, int] = {}
    unnamed = iter(name for name in FIELDS if name != "doy")
    for column, values in numbers.items():
        name = " ".join(words_of(names[column].lstrip("#"))) or next(unnamed, "")
        for field, (pattern, most) in FIELDS.items():
            # After the day, mm is the minute.
            late = field == "month" and name == "mm" and "hour" in fields and "day" in fields
            fits = not ((values < 0) | (values > most)).any()
            fits &= field == "second" or not (values % 1 > 0).any()
            if re.fullmatch(pattern, name) and field not in fields and fits and not late:
                fields[field] = column
                break
    has_date = "year" in fields and np.nanmin(numbers[fields["year"]], initial=np.inf) >= 1800
    if len(fields) > 1 and (any(names) or (has_date and "month" in fields and "day" in fields)):
        ticks = dates.of_fields({field: numbers[column] for field, column in fields.items()})
        name = ", ".join(names[column] or field for field, column in fields.items())
        yield Clock(name, ticks, tuple(fields.values()), "date" if "year" in fields else "time")


def _joined(coarse: Clock, fine: Clock) -> Clock | None:
    """One clock of two, if ``fine`` counts the parts of each of ``coarse``'s ticks."""
    if {*coarse.columns} & {*fine.columns} or fine.kind == "date" or coarse.kind == "counter":
        return None
    whole = coarse.ticks[np.isfinite(coarse.ticks)]
    if len(np.unique(whole)) > 0.75 * len(whole) or (whole % 1).any() or (fine.ticks < 0).any():
        return None
    unit = next(unit for unit in (DAY, 3600, 60, 1) if not (whole % unit).any())
    # Parts that never start again are a clock by themselves.
    if np.isnan(fine.ticks).all() or not _restarts(coarse.ticks, fine.ticks):
        return None
    largest = np.nanmax(fine.ticks)
    periods = sorted(p for p in (*_PERIODS, 1, 100, 1e3, 1e6, 1e9) if p >= largest)[:3]
    periods = [DAY] * bool(unit == DAY and largest <= DAY) + periods
    if not periods:
        return None
    ticks = max((coarse.ticks + fine.ticks * (unit / p) for p in periods), key=steadiness)
    return Clock(f"{coarse.name}, {fine.name}", ticks, coarse.columns + fine.columns, coarse.kind)


def _restarts(coarse: Column, fine: Column) -> bool:
    """Whether the parts of one whole overlap those of another."""
    ranges = pd.Series(fine).groupby(coarse).agg(["min", "max"]).to_numpy()
    return bool((ranges[1:, 0] <= ranges[:-1, 1]).any())


def _unwrapped(clock: Clock) -> Clock:
    """The clock with its period added wherever that carries it smoothly past a fresh start."""
    known = np.isfinite(clock.ticks)
    ticks = clock.ticks[known]
    steps = np.diff(ticks)
    if not one_way(steps, 0.7):
        return clock
    moves = steps[steps != 0]
    typical, span = np.median(moves), np.ptp(ticks)
    back = -steps * np.sign(typical) > span / 2
    if not back.any():
        return clock
    periods: Iterable[float] = _CENTURIES if clock.kind == "date" else _PERIODS
    if clock.kind == "counter" and (back.sum() > 1 or (span + 1) in (100, 1000, 10_000)):
        periods = [*_PERIODS, span + abs(typical)]
    for period in periods:
        onward = steps[back] * np.sign(typical) + period
        near = onward < max(3 * abs(typical), period / 100)
        if period > span and np.mean((onward > 0) & near) >= 0.5:
            whole = clock.ticks.copy()
            whole[known] += np.sign(typical) * period * np.r_[0, back.cumsum()]
            return clock._replace(ticks=whole, wraps=tuple(np.flatnonzero(known)[1:][back]))
    return clock
