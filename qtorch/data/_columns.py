"""Which columns of a table are the recording's channels."""

import operator
import re
from collections.abc import Callable, Sequence
from functools import cache
from itertools import takewhile

from qtorch.data._clocks.names import (
    is_clock_out_of_order,
    is_named_clock,
    only_rises,
    rises_evenly,
)
from qtorch.data._clocks.reading import Column, of_calendar
from qtorch.data._table import Table, label

Finder = Callable[[str], list[int]]

_BRACKETED = re.compile(r"[^\[(]*+[\[(].*[\])]$")


def choose(table: Table, columns: Sequence[str | int] | None) -> tuple[list[int], Sequence[str]]:
    """The chosen positions, and all the columns' names."""
    names = table.names
    if columns is None:
        return _channels(table, names), names
    wanted = [column for column in columns if isinstance(column, str)]
    # The names asked for tell the header from a units row better than any guess.
    names = next((row for row in table.headers if all(map(finder(row), wanted))), names)
    find = finder(names)
    positions = [_position(column, find, names, table) for column in columns]
    if len(set(positions)) < len(positions):
        raise ValueError(f"columns must differ, got {list(columns)}")
    return positions, names


def _listing(names: Sequence[str], positions: Sequence[int]) -> str:
    shown = ", ".join(f"{n}: {names[n][:60]!r}" if names[n] else str(n) for n in positions[:60])
    return shown + (", ..." if len(positions) > 60 else "")


def _folded(name: str) -> str:
    return " ".join(name.split()).casefold()


def without_unit(name: str) -> str:
    """The name without a last part in brackets, such as ``(m/s)``."""
    return re.split(r"[\[(]", name, maxsplit=1)[0].rstrip() if _BRACKETED.match(name) else name


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^ _.:/]+", name.casefold()))


def matches(name: str, names: Sequence[str]) -> list[int]:
    """The positions of ``name``: exact, or else ignoring case, a unit or what joins its words."""
    return finder(names)(name)


def finder(names: Sequence[str]) -> Finder:
    """:func:`matches` for many names in turn, at a cost that does not grow with ``names``."""
    forms = (str.strip, _folded, lambda name: without_unit(_folded(name)), _words)

    @cache
    def positions(form: Callable[[str], str]) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for position, name in enumerate(names):
            found.setdefault(form(name), []).append(position)
        return found

    def find(name: str) -> list[int]:
        keys = (name.strip(), _folded(name), _folded(name), _words(name) or "-")
        return next(filter(None, map(dict.get, map(positions, forms), keys)), [])

    return find


def _position(column: str | int, find: Finder, names: Sequence[str], table: Table) -> int:
    def choices() -> str:
        return f"The numeric columns are {_listing(names, table.numeric)}"

    if isinstance(column, str):
        found = find(column)
        if len(found) > 1:
            listed = _listing(table.names, found)
            raise ValueError(f"{column!r} names several columns: choose among {listed}")
        if found and found[0] >= table.width:
            raise ValueError(f"the header names {column!r}, but the rows end before that column")
        if found:
            return found[0]
        if not column.isdecimal():  # a command line gives positions as text
            advice = ". Name each column on its own, without commas" if "," in column else ""
            advice = advice if any(names) else ". If a line names them, set the header option"
            raise ValueError(f"there is no column {column!r}. {choices()}{advice}")
    position = int(column) if isinstance(column, str) else operator.index(column)
    if not 0 <= position < table.width:
        raise ValueError(f"there is no column {position}, counting from 0. {choices()}")
    return position


def _channels(table: Table, names: Sequence[str]) -> list[int]:
    numeric = list(table.numeric)
    if axis_order(numeric, names) is None and len(numeric) >= 3:
        values = dict(zip(numeric, table.values(numeric).T, strict=True))
        if any(names):
            numeric = _without_named_clocks(values, names)
        if len(numeric) > 3 and axis_order(numeric, names) is None:
            numeric = _without_unnamed_clocks(numeric, values, names)
    if len(numeric) < 3:
        raise ValueError(
            f"three or four numeric columns are needed, beside time stamps and counters, but there "
            f"are {len(numeric)}. The numeric columns are {_listing(names, table.numeric)}"
        )
    if len(numeric) > 4:
        raise ValueError(f"choose three or four columns among {_listing(names, numeric)}")
    for other in sorted(set(range(len(names))) - set(table.numeric)):
        if axis_order([*numeric, other], names):
            raise ValueError(
                f"the column {names[other]!r} holds no numbers. To do without it, choose the "
                f"columns among {_listing(names, numeric)}"
            )
    return axis_order(numeric, names) or numeric


def without_clocks(table: Table, names: Sequence[str]) -> list[int]:
    """The numeric columns whose names are no time stamp's or counter's."""
    values = dict(zip(table.numeric, table.values(table.numeric).T, strict=True))
    return _without_named_clocks(values, names)


def _without_named_clocks(values: dict[int, Column], names: Sequence[str]) -> list[int]:
    clocks = [column for column in values if is_named_clock(names[column], values[column])]
    # After another clock, T is more likely a temperature that happens to rise.
    dropped = {*clocks[:1], *(column for column in clocks if names[column] != "T")}
    # Calendar fields lead, where a channel such as min or mm does not.
    fields = {column for clock in of_calendar(values, names) for column in clock.columns}
    dropped.update(takewhile((dropped | fields).__contains__, values))
    return [column for column in values if column not in dropped]


def _without_unnamed_clocks(
    columns: list[int], values: dict[int, Column], names: Sequence[str]
) -> list[int]:
    """Drop columns that rise in even steps, and a first that so falls, unless too few are left."""
    kept = [column for column in columns if not rises_evenly(values[column])]
    if kept[:1] == [min(values)] and is_clock_out_of_order(names[kept[0]], values[kept[0]]):
        del kept[0]
    if len(kept) < 3:
        return columns
    first, doubtful = min(values), []
    one_way = only_rises(values[first]) or rises_evenly(-values[first])
    if len(kept) == 4 and kept[0] == first and one_way:
        doubtful = [first]
    elif len(columns) == 4 and axis_order(kept, names) is None:
        doubtful = [c for c in columns if c not in kept and c > kept[0] and names[c]]
    if doubtful:
        raise ValueError(
            f"{label(names, doubtful[0])!r} only ever rises or falls, so it may be a time stamp or "
            f"a channel: choose the columns among {_listing(names, columns)}"
        )
    return kept


def axis_order(columns: Sequence[int], names: Sequence[str]) -> list[int] | None:
    """The columns as w, x, y, z or x, y, z, if those are their names after a common prefix."""
    folded = [_folded(names[column]) for column in columns]
    axes = {name[-1:]: column for name, column in zip(folded, columns, strict=True)}
    order = "wxyz"[-len(columns) :]
    one_prefix = len({name[:-1] for name in folded}) == 1
    if len(columns) in (3, 4) and set(axes) == set(order) and one_prefix:
        return [axes[axis] for axis in order]
    return None
