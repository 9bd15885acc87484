"""Rows at a table's ends that have a sample's shape, but may be none, or only part of one."""

import re

import numpy as np
from numpy.typing import NDArray

from qtorch.data._delimited.numbers import COMMA, EMPTY, NUMBER, WORD, to_number
from qtorch.data._delimited.rows import Block

_HEAD, _FOOT = 3, 8


def numbers_the_columns(block: Block, rows: NDArray[np.intp]) -> bool:
    """Whether the first row is such as 0, 1, 2 above other values, as pandas names columns."""
    first, *later = (block.layout.in_slots(block.cells(index)) for index in rows[:9])
    numbers = [int(cell) for cell in first if cell.isdecimal() and len(cell) < 10]
    is_bare = block.header is None and not block.is_settled
    if not is_bare or len(numbers) < max(len(first) - 1, 3) or min(np.diff(numbers)) <= 0:
        return False
    if len(later) < 2:
        return False
    counts = numbers[0] <= 1 and numbers[-1] - numbers[0] < len(numbers)
    are_whole = any("".join(row[1:]).replace("-", "").isdecimal() for row in later)
    if counts and not (are_whole and first[0]):  # an empty corner stands above an index
        return True
    if not are_whole or (counts and _leaps(numbers[-1], later)):
        block.refuse([rows[0]], f", or {block.header_option(rows[0])} for names")
    return False


def _leaps(start: int, later: list[list[str]]) -> bool:
    """Whether the last column leaps from its start as it never does again."""
    lasts = [to_number("".join(row[-1:]), ".") for row in later]
    return bool(abs(lasts[0] - start) > 3 * np.abs(np.diff(lasts)).max() + 9)


def starts_inside_a_number(block: Block, rows: NDArray[np.intp]) -> bool:
    """Whether the file starts with bare digits, where all later rows have as many decimals."""
    first = block.cells(rows[0])[0]
    if rows[0] != 0 or not first.isdecimal() or first == "0" or len(rows) <= 10:
        return False
    decimals = {_decimals(block.cells(index)[0]) for index in rows[1:200]}
    return len(decimals) == 1 and len(first) <= max(decimals)


def ends_inside_a_number(block: Block, rows: NDArray[np.intp]) -> bool:
    """Whether the file's last cell lacks some of the decimals that all before it have."""
    *earlier, last = (_decimals("".join(block.cells(index)[-1:])) for index in rows[-200:])
    is_number = len(earlier) > 9 and block.shapes[rows[-2]].endswith((NUMBER, COMMA))
    return is_number and rows[-1] + 1 == len(block.lines) and last < min(earlier) == max(earlier)


def _decimals(cell: str) -> int:
    return len("".join(re.split("[.,]", cell, maxsplit=1)[1:]))


def check_ends(block: Block, rows: NDArray[np.intp], values: NDArray[np.float64]) -> None:
    if len(rows) > _HEAD + _FOOT:
        # A start time dwarfs the readings, and it and a rate are the same in each column.
        head, largest = values[:_HEAD], np.fmax.reduce(np.abs(values[_HEAD:]))
        is_even = (head == head[:, :1]).all(1) & (values.shape[1] > 2)
        is_huge = (head[0] / 1000 > largest) & ~np.isin(head[0], block.reading.missing_codes)
        if (is_huge & (largest > 0)).any() and (block.header is None or is_even[0]):
            block.refuse(rows[: 1 + np.argmin([*is_even[1:], False])].tolist())
    lead, lines = block.layout.lead, block.lines
    for row in range(max(len(rows) - _FOOT, 3), len(rows)):
        if block.shapes[rows[row]][lead : lead + 1] in (WORD, EMPTY):
            label = lines[rows[row]][: len(block.cells(rows[row])[0]) + lead + 1]
            is_new = not any(lines[index].startswith(label) for index in rows[:row])
            if is_new and _is_statistic(values[row], values[:row]):
                block.refuse(rows[row:].tolist())


def _is_statistic(row: NDArray[np.float64], above: NDArray[np.float64]) -> bool:
    """Whether a row is the sum, the mean, the deviation or a quantile of those above it."""
    with np.errstate(all="ignore"):
        spread = above.std(0, ddof=1)
        varies = np.isfinite(row) & (spread > 0)
        statistics = [above.sum(0), above.mean(0), spread]
        if len(np.unique(above[:50], axis=0)) > 10:  # among few values, a sample may be a quantile
            statistics += [above.min(0), np.median(above, 0), above.max(0)]
        are_near = (abs(row - np.array(statistics)) < spread / 200)[:, varies]
    return bool(varies.sum() > 1 and are_near.all(1).any())
