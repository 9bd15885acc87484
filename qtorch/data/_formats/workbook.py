"""The cells of a workbook's sheet."""

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice, pairwise
from typing import IO, Any

import pandas as pd

from qtorch.data._columns import finder
from qtorch.data._formats.binary import library
from qtorch.data._limit import Budget, parsing, table_bytes

# About what an XML element or a row takes as Python objects.
_ELEMENT_BYTES = 100
_ROWS_TO_JUDGE_BY = 200
# Longer runs of empty rows and columns are closed up, or one far cell would fill the memory.
_MOST_EMPTY_ROWS, _MOST_EMPTY_COLUMNS = 1000, 64
UNCOMPUTED = "formula with no saved value"

#: The filled cells, by row and column from 0.
_Rows = dict[int, dict[int, Any]]


def read_sheet(
    content: bytes, sheet: str | None, wanted: Sequence[str], budget: Budget
) -> pd.DataFrame:
    """Raw cells, indexed by their rows from 0. ``wanted`` are the columns asked for by name."""
    excel = library("openpyxl", "a workbook").reader.excel

    def sheets(computed: bool) -> dict[str, Any]:
        with parsing("workbook"):
            reader = excel.ExcelReader(io.BytesIO(content), True, False, computed, keep_links=False)
            reader.archive = _Package(content)
            reader.read()
            # To find their sizes, openpyxl may have gone through the sheets already.
            reader.archive.budget = Budget(len(content))
            for each in reader.wb.worksheets:
                each.reset_dimensions()  # which may be false, in either direction
            return {each.title: each for each in reader.wb.worksheets}

    # openpyxl warns of the styles and extensions that it drops.
    with warnings.catch_warnings(action="ignore"):
        written = sheets(computed=False)
        sheet = _choose(written, wanted, budget) if sheet is None else sheet
        if sheet not in written:
            raise ValueError(f"there is no sheet {sheet!r}: choose one of {list(written)}")
        if not (rows := dict(_rows(written[sheet], budget))):
            raise ValueError(f"the sheet {sheet!r} is empty")
        if any(map(_is_formula, _cells(rows))):
            _compute(sheets(computed=True)[sheet], rows, bool(wanted))
    down = _kept(rows, _MOST_EMPTY_ROWS)
    across = _kept(set().union(*rows.values()), _MOST_EMPTY_COLUMNS)
    # Each cell may become text of its own, though the file holds a repeated text once.
    letters = sum(len(cell) for cell in _cells(rows) if isinstance(cell, str))
    budget.spend(4 * table_bytes(len(down), len(across)) + 2 * letters)
    grid = [list(map(rows.get(row, {}).get, across)) for row in down]
    return pd.DataFrame(grid, down, dtype=object)


def _cells(rows: _Rows) -> Iterator[Any]:
    return (cell for cells in rows.values() for cell in cells.values())


def _rows(sheet: Any, budget: Budget) -> Iterator[tuple[int, dict[int, Any]]]:
    with parsing("workbook"):
        for place, row in enumerate(sheet.iter_rows(values_only=True)):
            budget.spend(len(row) or _ELEMENT_BYTES)
            if row.count(None) < len(row):
                budget.spend(4 * len(row))
                yield place, {n: cell for n, cell in enumerate(row) if cell is not None}


def _choose(sheets: dict[str, Any], wanted: Sequence[str], budget: Budget) -> str:
    """The sheet with the most of the wanted names, or else the only one with a table."""

    def rank(sheet: Any) -> tuple[int, bool, bool, bool, bool]:
        rows = [[*cells.values()] for _, cells in islice(_rows(sheet, budget), _ROWS_TO_JUDGE_BY)]
        words = [cell for row in rows for cell in row if isinstance(cell, str)]
        # The count of numbers that three rows reach.
        numbers = sorted([0, 0, 0, *(sum(map(_is_number, row)) for row in rows)])[-3]
        named = sum(map(bool, map(finder(words), wanted))) if numbers else 0
        return named, numbers >= 3, numbers > 0, sheet.sheet_state == "visible", bool(rows)

    if not sheets:
        raise ValueError("the workbook has no sheet of cells")
    ranks = {name: rank(sheet) if len(sheets) > 1 else () for name, sheet in sheets.items()}
    top = max(ranks.values())
    if len(best := [name for name in ranks if ranks[name] == top]) > 1:
        raise ValueError(
            f"several sheets may hold the table: choose one of {best} with the sheet option"
        )
    return best[0]


def _is_number(cell: Any) -> bool:
    """Or may become one: a formula, or text of digits and marks."""
    if isinstance(cell, str):
        digits = sum(map(str.isdigit, cell[:200]))
        return _is_formula(cell) or 2 * digits > len(cell[:200].strip("+- "))
    return type(cell) in (int, float)


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else hasattr(cell, "ref")


def _compute(sheet: Any, rows: _Rows, are_named: bool) -> None:
    """Replace each formula by the value that was saved with it. Most programs save none."""
    plain = {row for row in rows if {int, float} & set(map(type, rows[row].values()))}
    first, last, lost = min(plain, default=0), max(plain, default=0), None
    with parsing("workbook"):
        for row, saved in enumerate(sheet.iter_rows()):
            for column, formula in rows.get(row, {}).items():
                rows[row][column] = (cell := saved[column]).value
                if cell.value is None and cell.data_type == "n":
                    rows[row][column] = UNCOMPUTED
                    # A title, a total, or a column that is a gap if asked for, loses no reading.
                    is_total = row > last and ":" in str(formula)
                    if not (row < first or is_total or (are_named and row in plain)):
                        lost = lost or cell.coordinate
    if lost:
        raise ValueError(
            f"the cell {lost} is a {UNCOMPUTED}: open the workbook in a spreadsheet and save it, "
            "or name other columns"
        )


def _kept(filled: Iterable[int], most_empty: int) -> list[int]:
    """The filled places and the empty ones before each, or just one of those if they are many."""
    pairs = pairwise([-1, *sorted(filled)])
    return [n for a, b in pairs for n in range(a + 1 if b - a - 1 <= most_empty else b - 1, b + 1)]


class _Package(zipfile.ZipFile):
    """Counts what openpyxl takes from it, so that a sheet which is not read costs nothing."""

    def __init__(self, content: bytes) -> None:
        super().__init__(io.BytesIO(content))
        self.budget = Budget(len(content))
        if {entry.compress_type for entry in self.infolist()} - {0, zipfile.ZIP_DEFLATED}:
            raise ValueError("it is compressed as no spreadsheet does")

    def open(self, *arguments: Any, **options: Any) -> Any:
        return _Part(super().open(*arguments, **options), self.budget)


class _Part(io.RawIOBase):
    def __init__(self, stream: IO[bytes], budget: Budget) -> None:
        self._stream, self._budget, self._size = stream, budget, Budget()

    def readinto(self, buffer: Any) -> int:
        piece = self._stream.read(len(buffer))
        self._size.spend(len(piece))
        self._budget.spend(len(piece) + _ELEMENT_BYTES * (piece.count(b"<") - piece.count(b"</")))
        buffer[: len(piece)] = piece
        return len(piece)

    def readall(self) -> bytes:
        """A part that is not streamed, such as the styles, is held as a tree and as objects."""
        content = super().readall()
        self._budget.spend(10 * _ELEMENT_BYTES * content.count(b"<"))
        return content
