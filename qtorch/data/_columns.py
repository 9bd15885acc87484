"""Which columns of a table are the recording's channels."""

import operator
import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qtorch.data._table import Table

_CLOCK_WORDS = re.compile(
    r"time(stamp)?s?|date(time)?|stamp|epoch|utc|doy|elapsed|index|idx|counter|record|packet|frame|"
    r"sample|seq(uence)?|row|unnamed|zeit"
)
# These may also name a channel, such as T for temperature, so the values must agree.
_MAYBE_CLOCK_WORDS = re.compile(
    r"t|ts|s|secs?|seconds?|[mun]s|millis|micros|n|no|nr|i|id|step|ticks?|count|year|#|"
)
_MIN_ROWS_FOR_A_TREND = 8


def choose(table: Table, columns: Sequence[str | int] | None) -> tuple[list[int], Sequence[str]]:
    """The chosen positions, and all the columns' names."""
    names = table.headers[0] if table.headers else [""] * table.width
    if columns is None:
        return _channels(table, names), names
    wanted = [column for column in columns if isinstance(column, str)]
    # The names asked for tell the header from a units row better than any guess.
    names = next(
        (row for row in table.headers if all(_matches(name, row) for name in wanted)), names
    )
    positions = [_position(column, names, table) for column in columns]
    if len(set(positions)) < len(positions):
        raise ValueError(f"columns must differ, got {list(columns)}")
    return positions, names


def label(names: Sequence[str], position: int) -> str:
    return names[position] or f"column {position}"


def _listing(names: Sequence[str], positions: Sequence[int]) -> str:
    shown = ", ".join(f"{n}: {names[n]!r}" if names[n] else str(n) for n in positions[:60])
    return shown + (", ..." if len(positions) > 60 else "")


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def _without_unit(name: str) -> str:
    return re.sub(r"\s*[\[(].*[\])]$", "", _folded(name))


def _matches(name: str, names: Sequence[str]) -> list[int]:
    """The exact matches if there are any, or else those apart from case, spaces and a unit."""
    for form, key in (
        (str.strip, name.strip()),
        (_folded, _folded(name)),
        (_without_unit, _folded(name)),
    ):
        if found := [n for n, candidate in enumerate(names) if form(candidate) == key]:
            return found
    return []


def _position(column: str | int, names: Sequence[str], table: Table) -> int:
    choices = f"The numeric columns are {_listing(names, table.numeric)}"
    if isinstance(column, str):
        found = _matches(column, names)
        if len(found) > 1:
            raise ValueError(f"{column!r} names the columns {found}: give a position instead")
        if found:
            return found[0]
        if not column.isdecimal():  # a command line gives positions as text
            raise ValueError(f"there is no column {column!r}. {choices}")
    position = int(column) if isinstance(column, str) else operator.index(column)
    if not 0 <= position < table.width:
        raise ValueError(f"there is no column {position}, counting from 0. {choices}")
    return position


def _channels(table: Table, names: Sequence[str]) -> list[int]:
    numeric = list(table.numeric)
    if _axis_order(numeric, names) is None and len(numeric) >= 3:
        values = dict(zip(numeric, table.values(numeric).T, strict=True))
        numeric = [
            n for n in numeric if not _named_as_clock(names[n], values[n], bool(table.headers))
        ]
        if _axis_order(numeric, names) is None:
            numeric = _without_unnamed_clocks(numeric, values, names)
    if len(numeric) < 3:
        raise ValueError(
            f"three or four numeric columns are needed, beside time stamps and counters, but there "
            f"are {len(numeric)}. The numeric columns are {_listing(names, table.numeric)}"
        )
    if len(numeric) > 4:
        raise ValueError(f"choose three or four columns among {_listing(names, numeric)}")
    return _axis_order(numeric, names) or numeric


def _axis_order(columns: Sequence[int], names: Sequence[str]) -> list[int] | None:
    """The columns as w, x, y, z or x, y, z, if those are their names after a common prefix."""
    folded = [_folded(names[column]) for column in columns]
    axes = {name[-1:]: column for name, column in zip(folded, columns, strict=True)}
    order = "wxyz"[-len(columns) :]
    one_prefix = len({name[:-1] for name in folded}) == 1
    if len(columns) in (3, 4) and set(axes) == set(order) and one_prefix:
        return [axes[axis] for axis in order]
    return None


def _named_as_clock(name: str, values: NDArray[np.float64], has_header: bool) -> bool:
    unitless = re.sub(r"[\[(].*", "", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unitless)  # at the humps of camel case
    words = re.findall(r"[a-z]+|#", spaced.lower()) or [""]
    if any(_CLOCK_WORDS.fullmatch(word) for word in words):
        return True
    steps = _steps(values)
    maybe = has_header and all(_MAYBE_CLOCK_WORDS.fullmatch(word) for word in words)
    return maybe and len(steps) > 0 and bool(np.mean(steps > 0) > 0.95)


def _without_unnamed_clocks(
    columns: list[int], values: dict[int, NDArray[np.float64]], names: Sequence[str]
) -> list[int]:
    """Drop columns that rise in even steps, unless that leaves too few."""
    if len(values[next(iter(values))]) < _MIN_ROWS_FOR_A_TREND:
        return columns
    kept = [column for column in columns if not _rises_evenly(values[column])]
    if len(kept) < 3:
        return columns
    steps = _steps(values[kept[0]])
    only_rises = len(steps) >= 30 and (steps >= 0).all() and steps.any()
    if len(kept) == 4 and kept[0] == min(values) and only_rises:
        raise ValueError(
            f"{label(names, kept[0])!r} only ever rises, but unevenly, so it may be "
            f"a time stamp or a channel: choose the columns among {_listing(names, kept)}"
        )
    return kept


def _rises_evenly(values: NDArray[np.float64]) -> bool:
    steps = _steps(values)
    if not len(steps) or (typical := np.median(steps)) <= 0:
        return False
    # A clock jitters about one step, or wraps. A smooth signal's step drifts instead.
    thirds = [np.median(part) for part in np.array_split(steps, 3) if len(part)]
    return bool(np.mean(np.abs(steps / typical - 1) < 0.5) > 0.9 and np.ptp(thirds) < 0.1 * typical)


def _steps(values: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.diff(values[np.isfinite(values)])
