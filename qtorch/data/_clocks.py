"""Telling time stamps and counters from channels, and reading a table's clock."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qtorch.data import _dates
from qtorch.data._dates import DAY, FIELDS
from qtorch.data._dates import Column as Column
from qtorch.data._table import Table

_TIME_WORDS = re.compile(
    r"(unix|gps)?time(stamp)?s?|date(time)?|stamp|epoch?|utc|doy|elapsed|uptime|zeit(stempel)?|"
    r"datum|tiempo|fecha|tijd|czas|время|дата|时间|時間|日期"
)
_COUNTER_WORDS = re.compile(r"index|idx|counter|record|packet|(sub)?frame|sample|seq(uence)?|row")
_CLOCK_WORDS = re.compile(f"{_TIME_WORDS.pattern}|{_COUNTER_WORDS.pattern}|unnamed")
# Calendar fields and IDs, whose values stand still for many rows, or wrap around.
_CALENDAR_WORDS = re.compile(
    r"id|year|yr|y{2,4}|month|mm|day|dd|hours?|hr|hh|minutes?|mn|seconds?|ss|ms"
)
# These often name a channel instead, as T does a temperature.
_DOUBTFUL_TIMES = re.compile(r"t|ts|s|[mun]?secs?|[mun]s|millis|micros|nanos|ticks?|temps|tempo")
_DOUBTFUL_COUNTERS = re.compile(r"n|no|nr|i|step|#|")
_DOUBTFUL_WORDS = re.compile(f"{_DOUBTFUL_TIMES.pattern}|count|{_DOUBTFUL_COUNTERS.pattern}")
# With these, a name such as "time left" or "step counter" is no clock's.
_MEASURES = re.compile(r"remaining|left|to|until|delta|diff|rate|interval|duration|steps|error")
_TEMPERATURES = ("T", "Ts")
_FEWEST_ROWS_FOR_A_TREND, _FEWEST_ROWS_FOR_DOUBT = 8, 30
# Where clocks start again: an hour, half a day, a day or a week in some unit, and binary counters.
_HOURS = (24, 60, 1440, 2400, 3600, 60 * 3600)
_DAYS = tuple(DAY * days for days in (0.5, 1, 7, 365, 366, 1000, 7000))
_PERIODS = sorted([*_HOURS, *_DAYS, *(2**bits for bits in (8, 12, 16, 24, 31, 32))])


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
    others = [column for column in range(table.width) if column not in channels]
    clocks = _clocks(table, others, min(channels, default=1))
    if table.index.dtype.kind not in "iu" or table.index.name:  # else it only numbers the rows
        levels = table.index.nlevels
        clocks += [
            c._replace(columns=()) for c in _clocks(index_table(table), range(levels), levels)
        ]
    return max(clocks, key=_merit) if len(clocks) > 1 else next(iter(clocks), None)


def read_named_clock(table: Table, column: int) -> Clock | None:
    """This column as a clock, whatever its name, or None if it holds no numbers or dates."""
    return next(iter(_clocks(table, [column], table.width, named=True)), None)


def index_table(table: Table) -> Table:
    """The levels of a DataFrame's index as columns, and one more, since a table needs numbers."""
    names = [str(name or "index") for name in table.index.names]
    levels = {n: table.index.get_level_values(n) for n in range(len(names))}
    return Table(pd.DataFrame(levels | {len(names): 0}), [[*names, ""]])


def _clocks(
    table: Table, columns: Sequence[int], first_channel: int, named: bool = False
) -> list[Clock]:
    names = table.headers[0] if table.headers else [""] * table.width
    found: list[Clock] = []
    numbers = {}
    for column in columns:
        name = names[column] or f"column {column}"
        if column not in table.numeric:
            found += _of_cells(name, table.column(column), column)
        elif column < first_channel or _may_be_clock(names[column]):
            values = numbers[column] = _numbers(table, column)
            if kind := "time" if named else _kind(names[column], values, column < first_channel):
                found.append(_of_numbers(name, values, column, kind))
    found = [*_of_calendar(numbers, names), *found]
    # A date and the time of day may be in two columns, and so may seconds and their fractions.
    finer = [both for a in found[:4] for b in found[:4] if (both := _joined(a, b))]
    return [_unwrapped(clock) for clock in (*finer, *found) if _steps(clock.ticks).any()]


def _merit(clock: Clock) -> tuple[Any, ...]:
    """Times come before counters, and then the finer and the steadier before the others."""
    steps = _steps(clock.ticks)
    fineness = round(np.count_nonzero(steps) / len(clock.ticks), 1)
    ordered = _one_way(steps) or _steadiness(clock.ticks)[1] > 0.75
    return clock.kind != "counter", ordered, fineness, clock.kind == "date", len(clock.columns)


def _of_cells(name: str, cells: "pd.Series[Any]", column: int) -> Iterator[Clock]:
    if cells.dtype.kind in "mM" or isinstance(cells.dtype, pd.PeriodDtype):
        kind = "time" if cells.dtype.kind == "m" else "date"
        yield Clock(name, _dates.of_stamps(cells), (column,), kind)
        return
    some = [text for cell in cells.iloc[:: len(cells) // 50 + 1].dropna() if (text := str(cell))]
    dates, times = (sum(map(test, some)) for test in (_dates.is_date, _dates.is_time))
    if 2 * max(dates, times) > len(some):
        texts = cells.astype(str).where(cells.notna(), "").str.strip()
        ticks = max(_dates.of_text(texts), key=_steadiness)
        yield Clock(name, ticks, (column,), "date" if 2 * dates > len(some) else "time")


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
    since_1970 = any(9e8 < np.nanmedian(values) / 1000**power < 2.5e9 for power in range(4))
    readings = [(values, since_1970), *_dates.of_digits(values)]
    if len(readings) > 1:  # a date of digits wins a tie, and a time of day does not
        readings = [max(readings, key=lambda each: (_steadiness(each[0])[1], each[1]))]
    return Clock(name, readings[0][0], (column,), "date" if readings[0][1] else "time")


def _of_calendar(numbers: dict[int, Column], names: Sequence[str]) -> Iterator[Clock]:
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
        ticks = _dates.of_fields({field: numbers[column] for field, column in fields.items()})
        ticks -= np.nanmin(ticks, initial=np.inf) // DAY * DAY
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
    ticks = max((coarse.ticks + fine.ticks * (unit / p) for p in periods), key=_steadiness)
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
    if clock.kind == "date" or not _one_way(steps, 0.7):
        return clock
    moves = steps[steps != 0]
    typical, span = np.median(moves), np.ptp(ticks)
    back = -steps * np.sign(typical) > span / 2
    if not back.any():
        return clock
    periods: Iterable[float] = _PERIODS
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


def _kind(name: str, values: Column, leads: bool) -> str | None:
    """What kind of clock a numeric column is, if any. It ``leads`` if it precedes the channels."""
    words, steps = words_of(name), _steps(values)
    if any(map(_MEASURES.fullmatch, words)) or {"step", "counter"} <= {*words} or not steps.any():
        return None
    kind = "time" if any(map(_TIME_WORDS.fullmatch, words)) else "counter"
    in_order, distinct = _one_way(steps, 0.7), len(np.unique(values)) / len(values)
    # Sorted, these would be a clock, in whatever order they stand.
    sortable = distinct > 0.99 and len(steps) >= _FEWEST_ROWS_FOR_A_TREND
    sortable = sortable and _steadiness(values)[1] > 0.75
    if all(map(_CLOCK_WORDS.fullmatch, words)) and (
        in_order or (kind == "time" and distinct > 0.1)
    ):
        return kind
    if any(map(_CLOCK_WORDS.fullmatch, words)):
        return kind if _one_way(steps) or sortable else None
    moves = steps[steps != 0]
    even = np.mean(np.abs(moves / np.median(moves) - 1) < 0.5) if np.median(moves) else 0
    is_field = any(re.fullmatch(pattern, " ".join(words)) for pattern, _ in FIELDS.values())
    if (is_field or all(map(_DOUBTFUL_TIMES.fullmatch, words))) and name not in _TEMPERATURES:
        steady = _one_way(steps) and (leads or (even > 0.9 and len(moves) > 0.9 * len(steps)))
        return "time" if steady or sortable else None
    if not leads or len(moves) < _FEWEST_ROWS_FOR_A_TREND:
        return None
    if not name and even > 0.9 and _one_way(steps) and distinct > 0.05:
        return "counter" if abs(np.median(moves)) == 1 else "time"
    if words == ["id"] or all(map(_DOUBTFUL_COUNTERS.fullmatch, words)):
        return "counter" if sortable else None
    # Any other column may be a ramp, so it is never a reason to reorder the rows.
    return "counter" if even > 0.9 and (steps > 0).all() else None


def _may_be_clock(name: str) -> bool:
    words = words_of(name)
    patterns = [_CLOCK_WORDS.pattern, _DOUBTFUL_TIMES.pattern, *(pattern for pattern, _ in FIELDS.values())]
    return any(re.fullmatch(pattern, word) for pattern in patterns for word in words)


def _one_way(steps: Column, share: float = 0.9) -> bool:
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) >= max(share * (rises + falls), 1))


def _steadiness(ticks: Column) -> tuple[int, float, float]:
    """How many ticks are readable, the share of even steps, and how close the ticks lie."""
    known = ticks[np.isfinite(ticks)]
    steps = np.diff(np.unique(known))
    if not len(steps):
        return len(known), 0, 0
    return len(known), float(np.mean(np.abs(steps / np.median(steps) - 1) < 0.2)), -steps.sum()


def words_of(name: str) -> list[str]:
    unitless = re.sub(r"[\[(].*", "", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unitless)  # at the humps of camel case
    return re.findall(r"[^\W\d_]+|\d+|#", spaced.lower().replace("sub frame", "subframe")) or [""]


def is_named_clock(name: str, values: Column) -> bool:
    """Whether the name is a time stamp's or a counter's. An ambiguous one needs values to match."""
    words = words_of(name)
    if all(map(_CLOCK_WORDS.fullmatch, words)) or (
        _may_be_clock(name) and _kind(name, values, leads=False)
    ):
        return True
    steps = _steps(values)
    if not len(steps):
        return any(map(_CLOCK_WORDS.fullmatch, words))
    if all(map(_CALENDAR_WORDS.fullmatch, words)):
        return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.75)
    if any(map(_CLOCK_WORDS.fullmatch, words)):
        return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9)
    if not all(map(_DOUBTFUL_WORDS.fullmatch, words)):
        return False
    return bool(np.mean(steps > 0) > 0.95 or (not name and is_clock_out_of_order(name, values)))


def rises_evenly(values: Column) -> bool:
    steps = _steps(values)
    if len(steps) + 1 < _FEWEST_ROWS_FOR_A_TREND or (typical := np.median(steps)) <= 0:
        return False
    # A clock jitters about one step, or wraps. A smooth signal's step drifts instead.
    thirds = [np.median(part) for part in np.array_split(steps, 3)]
    return bool(np.mean(np.abs(steps / typical - 1) < 0.5) > 0.9 and np.ptp(thirds) < 0.1 * typical)


def is_clock_out_of_order(name: str, values: Column) -> bool:
    """Whether a first column is a clock that falls or is shuffled."""
    return bool((_steps(values) < 0).any() and _kind(name, values, leads=True))


def only_rises(values: Column) -> bool:
    steps = _steps(values)
    return bool(len(steps) >= _FEWEST_ROWS_FOR_DOUBT and (steps >= 0).all() and steps.any())


def _steps(values: Column) -> Column:
    return np.diff(values[np.isfinite(values)])
