"""What every kind of file becomes."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: An array with a few rows and more columns than this has its samples in the columns.
MOST_CHANNELS = 16


class Writing(NamedTuple):
    """How a table's rows stand in a text file."""

    #: The columns that hold numbers.
    numeric: Sequence[int]
    #: Each row's index among the lines.
    lines: Sequence[int]
    #: The text at a line and a column.
    cell: Callable[[int, int], str]
    #: What is wrong with each damaged line.
    faults: Mapping[int, str]


class Table:
    """A DataFrame's columns, by position.

    Args:
        frame: the cells. Columns of a numeric type hold readings.
        headers: the rows that could name the columns, likeliest first.
        writing: for a text file, whose ``frame`` holds only the numbers.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        headers: Sequence[Sequence[str]] = (),
        writing: Writing | None = None,
    ) -> None:
        if frame.empty:
            raise ValueError("it holds no samples")
        self._frame, self.headers, self.width = frame, headers, frame.shape[1]
        #: The likeliest names, which are empty if it has none.
        self.names = headers[0] if headers else [""] * self.width
        #: The labels of the rows, where a DataFrame may hold its clock.
        self.index = frame.index
        self._is_numeric = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])
        if writing:
            self._is_numeric = np.isin(range(self.width), writing.numeric)
        self._writing = writing
        self.numeric: Sequence[int] = np.flatnonzero(self._is_numeric).tolist()
        if not self.numeric:
            raise ValueError(f"the array must hold real numbers, got {frame.dtypes.iloc[0]}")

    def values(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """``(rows, len(columns))``, with NaN at every gap."""
        values = np.full((len(self._frame), len(columns)), np.nan)
        places = [place for place, column in enumerate(columns) if self._is_numeric[column]]
        chosen = self._frame.iloc[:, [columns[place] for place in places]]
        values[:, places] = chosen.to_numpy(np.float64, na_value=np.nan)
        values[np.isinf(values)] = np.nan
        return values

    def column(self, column: int) -> "pd.Series[Any]":
        """A column in the type that it is stored in."""
        if self._writing and not self._is_numeric[column]:
            return pd.Series(self.cells(column), dtype=object)
        return self._frame.iloc[:, column]

    def cells(self, column: int) -> list[str]:
        """A column as text."""
        if self._writing:
            return [self._writing.cell(line, column) for line in self._writing.lines]
        cells = self.column(column)
        return ["" if lost else str(cell) for cell, lost in zip(cells, cells.isna(), strict=True)]

    def place(self, row: int) -> str:
        """Where a row is in the file."""
        return f"line {self._writing.lines[row] + 1}" if self._writing else f"row {row} (from 0)"

    def describe_gap(self, row: int, column: int) -> str:
        """What is wrong with the cell."""
        if not self._writing:
            return f"{self._frame.iat[row, column]!s} is not a finite number"
        cell = self._writing.cell(line := self._writing.lines[row], column)
        problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        return self._writing.faults.get(line, problem)


def label(names: Sequence[str], position: int) -> str:
    return names[position] or f"column {position}"


def array_table(array: NDArray[Any]) -> Table:
    """Of ``(rows, columns)``, or of rows with named fields."""
    names = array.dtype.names
    if array.ndim != (1 if names else 2) or not len(array):
        raise ValueError(f"the array must have shape (rows, columns), got {array.shape}")
    if not names and len(array) in (3, 4) and array.shape[1] > MOST_CHANNELS:
        raise ValueError(
            f"the array has shape {array.shape}: transpose it, so that rows are samples"
        )
    array = array.astype(array.dtype.newbyteorder("="), copy=False)  # the only order pandas takes
    if not names:
        return Table(pd.DataFrame(array, copy=False))
    fields = {name: array[name] if array[name].ndim == 1 else list(array[name]) for name in names}
    return Table(pd.DataFrame(fields), [names])


def frame_table(frame: pd.DataFrame) -> Table:
    """Of a DataFrame's columns. Its index is left out."""
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    names = [" ".join(map(str, parts)).strip() for parts in labels]
    numbered = names == [str(n) for n in range(len(names))]
    frame = frame.set_axis(range(len(names)), axis=1)
    for column in np.flatnonzero([dtype.kind == "O" for dtype in frame.dtypes]):
        # Decimals are held as objects, and so are numbers whose gaps are None or NA.
        kind = pd.api.types.infer_dtype(frame[column])
        if kind in ("floating", "integer", "mixed-integer-float", "decimal"):
            frame[column] = frame[column].to_numpy(np.float64, na_value=np.nan)
    return Table(frame, [] if numbered else [names])
