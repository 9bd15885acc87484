"""Any columns of a table, as numbers or as labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._clocks import read_clock
from qtorch.data._columns import choose, label, matches
from qtorch.data._gaps import without_gaps
from qtorch.data._options import as_reading
from qtorch.data._source import naming, open_table

Rows = NDArray[np.intp]


class Records:
    """A file's table. ``reading`` holds the options of :func:`load_recording`."""

    def __init__(self, path: Path, reading: dict[str, Any], columns: object = None) -> None:
        self._path, self._reading = path, as_reading(reading)
        with naming(self._path):
            self._table = open_table(path, self._reading, columns)

    def __len__(self) -> int:
        return len(self._table.index)

    def has(self, column: str | int) -> bool:
        if str(column).isdecimal() and int(column) < self._table.width:
            return True
        return any(matches(str(column), names) for names in self._table.headers)

    def is_named(self, column: str | int, name: str) -> bool:
        """Whether the column may be the one that an earlier file called ``name``."""
        if not self._table.headers or name.removeprefix("column ").isdecimal():
            return True
        (position,) = self.positions([column])
        return any(position in matches(name, names) for names in self._table.headers)

    def found(self, column: str | int, name: str) -> str | int:
        """``name``, if the column is given by position and an earlier file had that name there."""
        if not str(column).isdecimal() or (self.has(column) and self.is_named(column, name)):
            return column
        return column if name.removeprefix("column ").isdecimal() else name

    def lacking(self, column: str | int) -> str:
        """A message for a column that is not there."""
        others = [*self._table.headers[0]] if self._table.headers else range(self._table.width)
        return f"{self._path} has no column {column!r} among {list(others)[:60]}"

    def positions(self, columns: Sequence[str | int]) -> list[int]:
        with naming(self._path):
            return choose(self._table, columns)[0]

    def names(self, columns: Sequence[str | int]) -> list[str]:
        with naming(self._path):
            positions, names = choose(self._table, columns)
        return [label(names, position) for position in positions]

    def numbers(self, positions: Sequence[int]) -> NDArray[np.float64]:
        """The values ``(rows, columns)``, with NaN at their gaps if those may be filled."""
        with naming(self._path):
            values = without_gaps(self._table, positions, self.names(positions), self._reading)
        if not self._reading.interpolate:
            return values
        written = self._table.values(positions)
        gaps = np.isnan(written) | np.isin(written, self._reading.missing_codes)
        return np.where(gaps, np.nan, written)

    def filled(
        self, values: NDArray[np.float64], order: Rows, stretches: Rows, splits: NDArray[np.int8]
    ) -> NDArray[np.float64]:
        """The values, with each gap filled from its own split, and if possible its own stretch."""
        if not np.isnan(values).any():
            return values
        ordered = values[order]
        for parts in (stretches * (splits.max() + 1) + splits[order], splits[order]):
            ordered = _interpolated(ordered, parts)
        # A split that has no value at all in a column gets zeros, which tell of no other row.
        return np.nan_to_num(ordered)[order.argsort()]

    def timeline(self, channels, groups, window):
        clock = read_clock(self._table, channels)
        runs = np.append(0, (groups[1:] != groups[:-1]).cumsum())
        return np.arange(len(self)), runs, runs, clock is not None and clock.kind != "counter"

    def labels(self, column: str | int) -> list[str]:
        """Each row's cell as it is written."""
        (position,), (name,) = self.positions([column]), self.names([column])
        cells = self._table.cells(position)
        for row, cell in enumerate(cells):
            if cell.lower() in ("", "nan", "#n/a"):
                where, _ = self._table.describe_gap(row, position)
                raise ValueError(
                    f"{self._path}: {where}, column {name!r}: the label is missing. To predict "
                    "rows without labels, remove the column"
                )
        return cells


def _interpolated(values: NDArray[np.float64], parts: NDArray[Any]) -> NDArray[np.float64]:
    """With each gap on the line between its neighbours in the same part, or at the only one."""
    rows = np.arange(len(values))[:, None]
    known = pd.DataFrame(np.where(np.isnan(values), np.nan, rows)).groupby(parts)
    before, after = known.ffill().to_numpy(), known.bfill().to_numpy()
    ends = np.nan_to_num([np.fmin(before, after), np.fmax(before, after)]).astype(np.intp)
    first, last = (np.take_along_axis(values, end, 0) for end in ends)
    line = first + (last - first) * (rows - ends[0]) / np.maximum(ends[1] - ends[0], 1)
    return np.where(np.isnan(before) & np.isnan(after), np.nan, line)
