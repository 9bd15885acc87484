"""The table in a text file, or in a workbook's sheet."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._delimited.ends import (
    check_ends,
    ends_inside_a_number,
    numbers_the_columns,
    starts_inside_a_number,
)
from qtorch.data._delimited.layout import Layout, find_layout, shares
from qtorch.data._delimited.lines import lines_of
from qtorch.data._delimited.numbers import (
    COMMA,
    MISSING,
    NUMBER,
    STAMP,
    WORD,
    check_thousands,
    decimal_mark,
    to_number,
)
from qtorch.data._delimited.rows import Block
from qtorch.data._delimited.serial import undecorate
from qtorch.data._limit import Budget, table_bytes
from qtorch.data._options import Reading
from qtorch.data._table import Table, Writing

# A number with something around it, such as (1.5), 1.5 V or "Accel: 3". Its column is numeric and
# full of gaps, since as text it would be passed over in silence.
_DRESSED = re.compile(
    r"\W{0,2}\d+[.,]\d+\D*|.*(\D[:=] ?|\t)[-+]?[\d.]+"
    r"|(?![\d.]+\.\d{4} \d\d?\.\d\d$).*\S [-+]?\d+\.\d{2,}"  # but for 5.3.2024 10.00
)


def sheet_table(cells: pd.DataFrame, reading: Reading) -> Table:
    """Of a sheet's raw cells, whose rows are reported as lines."""
    texts = cells.astype(object).where(cells.notna(), "").map(lambda c: " ".join(str(c).split()))
    if cells.shape[1] == 1:  # a text file that was opened without splitting its columns
        return text_table("".join(f"{line}\n" for line in texts.iloc[:, 0]), reading)
    text = texts.to_csv(header=False, index=False, sep="\t", lineterminator="\n")
    return text_table(text, reading._replace(sep="\t", sheet=None))


def text_table(text: str, reading: Reading) -> Table:
    lines, separators = lines_of(text, reading)
    keys, faults = undecorate(lines, reading)
    if keys:
        separators, reading = ["\t"], reading._replace(header=None)
    given = reading.header_line(len(lines))
    if given is not None and not "".join(lines[given : given + 1]).strip():
        raise ValueError(f"header={reading.header} points to line {given + 1}, which is empty")
    start = 0 if given is None else given + 1
    layout, shapes = find_layout(lines, start, separators, reading.comment)
    block = Block(lines, shapes, layout, reading)
    if numbers_the_columns(block, rows := block.rows(faults)):
        header = rows[0] - sum(n < rows[0] for n in reading.skipped(len(lines)))
        return text_table(text, reading._replace(header=int(header)))
    _check_width(block, rows)
    if starts_inside_a_number(block, rows):
        block.refuse([0])
    if not text.endswith(("\n", "\r")) and ends_inside_a_number(block, rows):
        faults.setdefault(rows[-1], "the last line is cut short, inside a number")
    kinds = Counter(map(shapes.__getitem__, rows.tolist()))
    if wrong := {shape: fault for shape in kinds if (fault := layout.fault(shape))}:
        faults = {n: wrong[shapes[n]] for n in rows.tolist() if shapes[n] in wrong} | faults
    numeric = _numeric(block, kinds)
    values = _values(block, rows, kinds, numeric)
    values[np.isin(rows, list(faults))] = np.nan
    check_ends(block, rows, values[:, layout.slots])

    def cell(index: int, column: int) -> str:
        cells = [] if index in faults else block.cells(index)
        if column > layout.slots[-1] and any(cells[layout.width :]):  # it holds the separator
            is_last = layout.separator is None and layout.slots[-1] + 2 == layout.width
            return " ".join(cells[column:]) if is_last else ""
        return cells[column] if column < len(cells) else ""

    writing = Writing(numeric, rows.tolist(), cell, faults)
    return Table(pd.DataFrame(values, copy=False), [keys] if keys else block.names, writing)


def _check_width(block: Block, rows: NDArray[np.intp]) -> None:
    width, length, first = block.layout.width, sum(map(len, block.lines)), block.plain[0]
    if len(rows) * width > max(10 * length, 1_000_000):
        raise ValueError(
            f"line {first + 1} has {width} cells, and most lines far fewer: leave out either kind "
            "with the skiprows option"
        )
    Budget(length).spend(table_bytes(len(rows), width))
    above = "".join([shape for shape in block.shapes[:first] if shape][-1:])
    is_short = block.header is None and set(above) == {WORD} and 3 <= len(above) < width - 1
    if is_short and re.fullmatch("[^.]*,[^.]*", block.lines[first][:999]) and not block.is_settled:
        raise ValueError(
            f"the header has {len(above)} names but the rows have {width} cells, so the commas "
            "seem to be decimal marks as well as separators: save it with semicolons, or pass "
            "header=None"
        )


def _numeric(block: Block, kinds: Counter[str]) -> list[int]:
    """The columns of numbers. One that ends early or is badly damaged counts, to be reported."""
    share = shares(kinds, block.layout.width)
    numbers, words = share(NUMBER + COMMA), share(WORD + STAMP)
    is_numeric = np.where(words > 0, 4 * numbers >= words, numbers + share(MISSING) > 0)
    if block.layout.lead > 1 and words[0] > 0:
        is_numeric[1] = False  # an oscilloscope's settings fill two columns of the early rows
    examples = [block.cells(index) for index in block.plain[:: len(block.plain) // 9 + 1]]
    for column in np.flatnonzero(words > 0.5):
        cells = [row[column][-100:] for row in examples if column < len(row)]
        is_numeric[column] |= 2 * sum(bool(_DRESSED.fullmatch(c)) for c in cells) > len(cells)
    return sorted({*np.flatnonzero(is_numeric).tolist(), *block.layout.slots})


def _values(
    block: Block, rows: NDArray[np.intp], kinds: Counter[str], numeric: list[int]
) -> NDArray[np.float64]:
    """``(rows, width)``, with NaN at each gap and in each column of text."""
    layout, decimal = block.layout._replace(slots=numeric), block.reading.decimal
    if decimal is None and any(COMMA in layout.kinds(shape) for shape in kinds):
        cells = (cell for index in rows for cell in layout.in_slots(block.cells(index)))
        decimal = decimal_mark(cells, layout.separator)
    if block.reading.decimal is None and layout.separator != ",":
        some = (block.cells(n) for n in block.plain[:: len(block.plain) // 100 + 1])
        for column in zip(*map(layout.in_slots, some), strict=False):
            check_thousands(column)
    values = np.full((len(rows), layout.width), np.nan)
    is_whole = {shape: layout.share(shape) == 1 for shape in kinds}
    whole = np.array([is_whole[block.shapes[index]] for index in rows.tolist()])
    texts = [block.lines[index] for index in rows[whole].tolist()]
    if (numbers := _read_quickly(texts, layout, decimal)) is None:
        whole[:] = False
    else:
        values[np.flatnonzero(whole)[:, None], numeric] = numbers
    others = (layout.in_slots(block.cells(index) + [""] * layout.width) for index in rows[~whole])
    rest = np.fromiter((to_number(cell, decimal or ".") for row in others for cell in row), float)
    values[np.flatnonzero(~whole)[:, None], numeric] = rest.reshape(-1, len(numeric))
    return values


def _read_quickly(lines: list[str], layout: Layout, decimal: str | None) -> NDArray[Any] | None:
    """Rows without gaps, or None if they have a notation or quotes that NumPy could mistake."""
    if decimal == ",":
        lines = [line.replace(".", "x").replace(",", ".") for line in lines]
    has_odd_quotes = any(line.count('"') % 2 or ' "' in line for line in lines if '"' in line)
    if not lines or has_odd_quotes or decimal == layout.separator == ",":
        return None
    options: Any = {"delimiter": layout.separator, "comments": None, "quotechar": '"'}
    try:
        return np.loadtxt(lines, usecols=layout.slots, ndmin=2, **options)
    except (ValueError, TypeError):
        return None
