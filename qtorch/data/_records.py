"""Any columns of a table, as numbers or as labels."""

import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtorch.data._clocks.holes import Rows
from qtorch.data._clocks.timeline import Timeline, find_timeline
from qtorch.data._clocks.turns import find_sources
from qtorch.data._columns import choose, finder
from qtorch.data._formats.workbook import UNCOMPUTED
from qtorch.data._gaps import with_gaps
from qtorch.data._options import as_reading
from qtorch.data._series import ClockOption, chosen_clock
from qtorch.data._source import naming, open_table
from qtorch.data._table import label

# An empty cell, or a spreadsheet's error such as #REF!.
NO_LABEL = re.compile(rf"|(?i:nan|#n/a)|#(NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!)|{UNCOMPUTED}")


class Records:
    """A file's table. ``reading`` holds the options of :func:`load_recording`."""

    def __init__(self, path: Path, reading: dict[str, Any], columns: object = None) -> None:
        self._path, self._reading = path, as_reading(reading)
        with naming(self._path):
            self._table = open_table(path, self._reading, columns)
        self._cells = cache(self._table.cells)
        self._finders = [finder(names) for names in self._table.headers]

    def has(self, column: str | int) -> bool:
        if str(column).isdecimal() and int(column) < self._table.width:
            return True
        return any(find(str(column)) for find in self._finders)

    def is_blank(self, column: str | int) -> bool:
        (position,) = self.positions([column])
        is_filled = (
            position in self._table.numeric and np.isfinite(self._table.values([position])).any()
        )
        return not (is_filled or any(cell.strip() for cell in self._cells(position)))

    def is_named(self, column: str | int, name: str) -> bool:
        """Whether the column may be the one that an earlier file called ``name``."""
        if not self._table.headers or name.removeprefix("column ").isdecimal():
            return True
        (position,) = self.positions([column])
        return any(position in find(name) for find in self._finders)

    def found(self, column: str | int, name: str) -> str | int:
        """``name``, if the column is given by position and an earlier file had that name there."""
        if not str(column).isdecimal() or (self.has(column) and self.is_named(column, name)):
            return column
        return column if name.removeprefix("column ").isdecimal() else name

    def lacking(self, column: str | int) -> str:
        """A message for a column that is not there."""
        others = self._table.names if self._table.headers else range(self._table.width)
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
        names = self.names(positions)
        with naming(self._path):
            return with_gaps(self._table, positions, names, self._reading)

    def timeline(
        self,
        used: Sequence[int],
        clock: ClockOption,
        values: NDArray[np.float64],
        groups: Rows,
        for_windows: bool,
    ) -> Timeline:
        """The rows in time. The ``used`` columns are no clock, and ``values`` are the inputs."""
        with naming(self._path):
            found = chosen_clock(self._table, used, clock, for_windows)
            return find_timeline(self._table, used, found, values, groups, for_windows)

    def sources(self, used: Sequence[int]) -> list[Rows]:
        """The rows' codes in each column, beside the ``used``, of devices, people or the like."""
        return find_sources(self._table, used)

    def labels(self, column: str | int) -> list[str]:
        """Each row's cell as it is written."""
        (position,), (name,) = self.positions([column]), self.names([column])
        cells = self._cells(position)
        if missing := {cell for cell in set(cells) if NO_LABEL.fullmatch(cell.strip())}:
            row = next(row for row, cell in enumerate(cells) if cell in missing)
            where = self._table.place(row)
            problem = (
                f"a {UNCOMPUTED}: open the workbook in a spreadsheet, and save it"
                if cells[row] == UNCOMPUTED
                else "missing: fill it in, or remove the row. To predict, empty the column"
            )
            raise ValueError(f"{self._path}: {where}, column {name!r}: the label is {problem}")
        return cells
