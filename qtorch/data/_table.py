"""Finding the table in a text file or an array, and reading its columns."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from qtorch.data._header import Layout, check_not_split_at_decimals, find_start, name_rows
from qtorch.data._numbers import decimal_mark, is_number, is_text, to_numbers
from qtorch.data._splitting import find_separator, is_comment, lines_of, sample_of, split

_SUMMARY = re.compile(
    r"(grand )?totals?|sum|mean|average|avg|min(imum)?|max(imum)?|std(ev)?|median", re.IGNORECASE
)


class Table(Protocol):
    width: int
    #: The columns that hold numbers.
    numeric: Sequence[int]
    #: Rows that could name the columns, likeliest first.
    headers: Sequence[Sequence[str]]

    def values(self, columns: Sequence[int]) -> NDArray[np.float64]:
        """``(rows, len(columns))``, with NaN at every gap."""

    def describe_gap(self, row: int, column: int) -> tuple[str, str]:
        """Where a row is in the file, and what is wrong with the cell."""


class TextTable:
    def __init__(self, text: str, decimal: str | None) -> None:
        lines = lines_of(text)
        sample = sample_of(lines)
        if not sample:
            raise ValueError("no rows of numbers were found")
        separator = find_separator(sample)
        sampled = [split(line, separator) for line in sample]
        layout = _layout(sampled, separator)
        start = find_start(lines, layout)
        check_not_split_at_decimals(lines[:start], layout, sampled)
        self.width = layout.width
        self.headers: Sequence[Sequence[str]] = name_rows(lines[:start], layout)
        self._layout, self._decimal = layout, decimal
        self._line_numbers: list[int] = []
        self._cells: dict[int, list[str]] = {column: [] for column in range(layout.width)}
        self._numbers: dict[int, NDArray[np.float64]] = {}
        self._faults: dict[int, str] = {}
        self._read_rows(lines, start)
        # A column with numbers only in the early part still is one, so that its gaps get reported.
        self.numeric: Sequence[int] = [
            c for c, cells in self._cells.items() if c in layout.numeric or is_number(cells[0])
        ]

    def values(self, columns: Sequence[int]) -> NDArray[np.float64]:
        if self._decimal is None:
            cells = [self._cells[column] for column in self.numeric]
            self._decimal = decimal_mark(cells, self._layout.separator)
        for column in set(columns) - self._numbers.keys():
            self._numbers[column] = to_numbers(self._cells[column], self._decimal)
        values = np.stack([self._numbers[column] for column in columns], 1)
        values[list(self._faults)] = np.nan
        return values

    def describe_gap(self, row: int, column: int) -> tuple[str, str]:
        cell = self._cells[column][row]
        problem = f"{cell[:40]!r} is not a finite number" if cell else "the cell is empty"
        return f"line {self._line_numbers[row]}", self._faults.get(row, problem)

    def _read_rows(self, lines: Sequence[str], start: int) -> None:
        separator, width, numeric = self._layout
        preamble = {line for line in lines[:start] if not re.search(r"^[-+\d]", line)}
        ends_in_text = numeric[-1] < width - 1
        for number, line in enumerate(lines[start : _end(lines, self._layout)], start + 1):
            cells = split(line, separator)
            # Files that were joined repeat their header.
            if not any(cells) or line in preamble or (not line[0].isdigit() and is_comment(line)):
                continue
            extra = [cell for cell in cells[width:] if cell]
            overlong = extra and is_number(extra[0]) and not (separator is None and ends_in_text)
            if overlong or len(cells) <= numeric[-1]:
                # No cell of such a row can be trusted to stand in its own column.
                kind = "is too long" if overlong else "is cut short"
                self._faults[len(self._line_numbers)] = (
                    f"the row {kind}, with {len(cells)} cells for {width}"
                )
            self._line_numbers.append(number)
            for column, kept in self._cells.items():
                kept.append(cells[column] if column < len(cells) else "")
        if self._line_numbers[-1] == len(lines) and _lost_digits(self._cells[width - 1]):
            self._faults[len(self._line_numbers) - 1] = (
                "the last line is cut short, inside a number"
            )


class ArrayTable:
    def __init__(self, array: NDArray[Any]) -> None:
        names = array.dtype.names
        if array.ndim != (1 if names else 2) or not len(array):
            raise ValueError(f"the array must have shape (rows, columns), got {array.shape}")
        self._columns = [array[name] for name in names] if names else list(array.T)
        self.width = len(self._columns)
        self.headers: Sequence[Sequence[str]] = [names] if names else []
        self.numeric: Sequence[int] = [
            n for n, c in enumerate(self._columns) if c.dtype.kind in "iuf" and c.ndim == 1
        ]
        if not self.numeric:
            raise ValueError(f"the array must hold real numbers, got {array.dtype}")
        if not names and len(array) in (3, 4) and self.width > 16:
            raise ValueError(
                f"the array has shape {array.shape}: transpose it, so that rows are samples"
            )

    def values(self, columns: Sequence[int]) -> NDArray[np.float64]:
        gaps = np.full(len(self._columns[0]), np.nan)
        picked = [
            self._columns[c].astype(np.float64) if c in self.numeric else gaps for c in columns
        ]
        values = np.stack(picked, 1)
        return np.where(np.isfinite(values), values, np.nan)

    def describe_gap(self, row: int, column: int) -> tuple[str, str]:
        return f"row {row} (from 0)", f"{self._columns[column][row]} is not a finite number"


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
    return Layout(separator, width, tuple(numeric))


def _end(lines: Sequence[str], layout: Layout) -> int:
    """The index after the last row: a footer or a row of totals is not part of the table."""
    end = len(lines)
    while end and _is_footer(split(lines[end - 1], layout.separator), layout, end == len(lines)):
        end -= 1
    return end


def _is_footer(cells: Sequence[str], layout: Layout, unterminated: bool) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled:
        return True
    first = filled[0]
    # Where rows start with a word, an unfinished last line may be one of them.
    cut_short = unterminated and len(filled) == 1 and " " not in first and 0 not in layout.numeric
    if cut_short or not is_text(first) or first[0].isdigit():
        return False
    values = [cells[column] for column in layout.numeric if column < len(cells)]
    short = len(values) < len(layout.numeric)
    few_numbers = 2 * sum(map(is_number, values)) < len(layout.numeric) + short
    return few_numbers or _SUMMARY.fullmatch(first.rstrip(":")) is not None


def _lost_digits(cells: Sequence[str]) -> bool:
    """Whether the last cell has fewer decimals than all before it, which have one fixed number."""
    *earlier, last = (len("".join(re.split("[.,]", cell, maxsplit=1)[1:])) for cell in cells[-200:])
    fixed = len(earlier) >= 10 and len(set(earlier)) == 1
    return fixed and last < earlier[0] and is_number(cells[-2])
