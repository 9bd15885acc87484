"""Finding the table in a text file, and reading its columns."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._clocks import rises_evenly
from qtorch.data._header import Layout, check_not_split_at_decimals, find_start, starts_with_a_word
from qtorch.data._names import name_rows
from qtorch.data._numbers import decimal_mark, is_number, is_text, to_numbers
from qtorch.data._options import Reading
from qtorch.data._rows import find_rows
from qtorch.data._serial import strip_decorations, without_checksums
from qtorch.data._splitting import find_separator, lines_of, sample_of, split
from qtorch.data._table import Table

_DATE_OR_TIME = re.compile(r"\d+([-/]\w+[-/]|\.\d\d?\.|:)\d")
_PANDAS = tuple(map(int, pd.__version__.split(".")[:2]))
# From pandas 3.1 on, exact rounding is the default and this option is deprecated.
_EXACT_ROUNDING: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}


def text_table(text: str, reading: Reading) -> Table:
    return TextTable(without_checksums(text, reading.sheet), reading.decimal)


def sheet_table(cells: pd.DataFrame, reading: Reading) -> Table:
    """Of a sheet's raw cells."""
    cells = cells.map(lambda cell: "" if pd.isna(cell) else " ".join(str(cell).split()))
    if cells.shape[1] == 1:  # a text file that was opened without splitting its columns
        return TextTable("\n".join(cells.iloc[:, 0]) + "\n", reading.decimal)
    text = cells.to_csv(header=False, index=False, sep="\t", lineterminator="\n")
    return TextTable(text, reading.decimal)


class TextTable(Table):
    def __init__(self, text: str, decimal: str | None) -> None:
        lines = lines_of(text)
        keys = strip_decorations(lines)
        sample = sample_of(lines)
        if not sample:
            raise ValueError("no rows of numbers were found")
        separator = find_separator(sample)
        sampled = [split(line, separator) for line in sample]
        layout = _layout(sampled, separator)
        start = find_start(lines, layout)
        check_not_split_at_decimals(lines[:start], layout, sampled)
        self.width = layout.width
        self.headers: Sequence[Sequence[str]] = name_rows([*lines[:start], keys], layout)
        self._lines, self._layout, self._decimal = lines, layout, decimal
        self._rows = find_rows(lines, start, layout)
        # A column that starts with a number counts as numeric even if it ends early, so that its
        # gaps get reported. The exception is an oscilloscope's settings, whose labels and values
        # fill the first two columns of the early rows.
        settings = 1 if not sampled[-1][0] and is_text(self._cell(0, 0)) else None
        self.numeric: Sequence[int] = [
            c
            for c in range(self.width)
            if c in layout.numeric or (c != settings and is_number(self._cell(0, c)))
        ]
        self._frame = _parse(self._rows.plain, decimal)
        self.index = self._frame.index

    def values(self, columns: Sequence[int]) -> NDArray[np.float64]:
        values = np.stack([self._numbers(column) for column in columns], 1)
        values[list(self._rows.faults)] = np.nan
        return np.where(np.isfinite(values), values, np.nan)

    def cells(self, column: int) -> list[str]:
        rows = range(len(self._rows.indices))
        return ["" if row in self._rows.faults else self._cell(row, column) for row in rows]

    def describe_gap(self, row: int, column: int) -> tuple[str, str]:
        cell = self._cell(row, column)
        problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        return f"line {self._rows.indices[row] + 1}", self._rows.faults.get(row, problem)

    def _numbers(self, column: int) -> NDArray[np.float64]:
        if self._frame[column].dtype.kind not in "iuf":
            if self._decimal is None:
                cells = [self._texts(other) for other in self.numeric]
                self._decimal = decimal_mark(cells, self._layout.separator)
            self._frame[column] = to_numbers(self._texts(column), self._decimal)
        return self._frame[column].to_numpy(np.float64)

    def _texts(self, column: int) -> list[str]:
        return [str(cell) for cell in self._frame[column].tolist()]

    def _cell(self, row: int, column: int) -> str:
        cells = split(self._lines[self._rows.indices[row]], self._layout.separator)
        return cells[column] if column < len(cells) else ""


def _parse(plain: io.BytesIO, decimal: str | None) -> pd.DataFrame:
    """The rows' cells, as numbers in each column where pandas finds nothing else."""
    # Until the decimal mark is settled, 1.234 may be over a thousand.
    as_text = decimal == "," or (decimal is None and b"," in plain.getvalue())
    plain.seek(0)
    with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
        return pd.read_csv(
            plain,
            sep="\t",
            header=None,
            quoting=csv.QUOTE_NONE,
            na_filter=False,
            skip_blank_lines=False,
            dtype=object if as_text else None,
            **_EXACT_ROUNDING,
        )


def _layout(rows: Sequence[Sequence[str]], separator: str | None) -> Layout:
    most = max(sum(map(is_number, row)) for row in rows)
    rows = [row for row in rows if 2 * sum(map(is_number, row)) > most]
    if not rows:
        raise ValueError("no rows of numbers were found")
    counts = Counter(max(n for n, cell in enumerate(row) if cell) + 1 for row in rows)
    # Empty last cells may be gaps, so a longer row that is not a rarity sets the width.
    width = max(size for size, count in counts.items() if count >= max(counts.values()) / 4)
    numeric = []
    for column in range(width):
        cells = [row[column] for row in rows if column < len(row) and row[column]]
        only_dashes = not any(cell.strip("-") for cell in cells)
        if not only_dashes and 2 * sum(map(is_text, cells)) <= len(cells):
            numeric.append(column)
    if not numeric:
        raise ValueError("no column of numbers was found")
    labelled = 2 * sum(starts_with_a_word(row) for row in rows) > len(rows)
    return Layout(separator, width, tuple(numeric), labelled, _are_stamps([row[0] for row in rows]))


def _are_stamps(cells: Sequence[str]) -> bool:
    if 2 * sum(_DATE_OR_TIME.match(cell) is not None for cell in cells) > len(cells):
        return True
    numbers = to_numbers([cell.replace(",", ".") for cell in cells], ".")
    return rises_evenly(numbers)
