"""Which lines of a table are its rows, and which of those are damaged."""

import io
import re
from collections.abc import Sequence
from typing import NamedTuple

from qtorch.data._header import SUMMARY, Layout, are_names, is_note, starts_with_a_word
from qtorch.data._numbers import is_fault_code, is_number, is_text
from qtorch.data._splitting import is_comment, split

# How many last rows show a column's usual number of decimals, at least and at most.
_FEWEST_EXAMPLES, _MOST_EXAMPLES = 10, 200


class Rows(NamedTuple):
    #: Each row's index among the file's lines.
    indices: list[int]
    #: What is wrong with each damaged row, by its position. None of such a row's cells is used.
    faults: dict[int, str]
    #: The rows in one plain form, in which no stray quote or ragged row can shift what follows:
    #: UTF-8 lines of equally many unquoted cells, each cell ended by a tab.
    plain: io.BytesIO


def find_rows(lines: Sequence[str], start: int, layout: Layout) -> Rows:
    # Files that were joined repeat their header.
    preamble = {line for line in lines[:start] if not _is_like_a_row(line, layout)}
    rows, last = Rows([], {}, io.BytesIO()), layout.numeric[-1]
    for index in range(start, _end(lines, layout)):
        line = lines[index]
        cells = split(line, layout.separator)
        if not any(cells) or line in preamble or is_comment(line, layout.separator):
            continue
        if not line[:1].isdigit() and _is_no_row(cells, index, layout):
            continue
        if not (len(cells) >= layout.width and cells[last]) and _is_event(
            cells, lines, index, rows, layout
        ):
            continue
        if len(cells) != layout.width and (fault := _wrong_length(cells, layout)):
            rows.faults[len(rows.indices)] = fault
        rows.indices.append(index)
        rows.plain.write(_plain(cells, layout.width))
    if rows.indices[-1] == len(lines) - 1:  # no line end follows it
        latest = [split(lines[index], layout.separator) for index in rows.indices[-_MOST_EXAMPLES:]]
        if _lost_digits(
            [cells[layout.width - 1] for cells in latest if len(cells) >= layout.width]
        ):
            fault = "the last line is cut short, inside a number"
            rows.faults.setdefault(len(rows.indices) - 1, fault)
    return rows


def _is_like_a_row(line: str, layout: Layout) -> bool:
    cells = split(line, layout.separator)
    return bool(re.match(r"[-+\d]", line)) and layout.holds_mostly_numbers(cells)


def _is_no_row(cells: Sequence[str], index: int, layout: Layout) -> bool:
    """Whether a line among the rows is a note. Other names than the header's are refused."""
    values = layout.values(cells)
    if values and is_number(values[0]) and is_number(values[-1]):
        return False
    if layout.separator is not None and len(cells) >= layout.width and are_names(values, layout):
        raise ValueError(
            f"line {index + 1} has new names, so a second table starts there: save each table as "
            "a file of its own"
        )
    return is_note(cells, layout)


def _is_event(
    cells: Sequence[str], lines: Sequence[str], index: int, rows: Rows, layout: Layout
) -> bool:
    """Whether a line has only a time and words, and the clock shows that no sample is missing."""
    if any(map(is_number, cells[1:])) or not starts_with_a_word(cells[1:]) or len(rows.indices) < 2:
        return False
    around = [*(lines[n] for n in rows.indices[-2:]), *lines[index + 1 : index + 2]]
    try:
        first, before, after = (
            float(split(line, layout.separator)[0].replace(",", ".")) for line in around
        )
    except (ValueError, IndexError):
        return False
    return 0.5 * (before - first) < after - before < 1.5 * (before - first)


def _plain(cells: list[str], width: int) -> bytes:
    cells = cells[:width] + [""] * (width - len(cells))
    line = "\n".join(cells).replace("\t", " ").replace("\n", "\t")
    return line.replace("\0", "\ufffd").encode() + b"\t\n"  # a NUL would end its cell unseen


def _wrong_length(cells: Sequence[str], layout: Layout) -> str | None:
    separator, width, numeric, *_ = layout
    sizes = f"with {len(cells)} cells for {width}"
    if len(cells) <= numeric[-1]:
        return f"the row is cut short, {sizes}"
    extra = [cell for cell in cells[width:] if cell]
    ends_in_free_text = separator is None and numeric[-1] < width - 1
    if extra and is_number(extra[0]) and not ends_in_free_text:
        return f"the row is too long, {sizes}"
    return None


def _end(lines: Sequence[str], layout: Layout) -> int:
    """The index after the last row: a footer or a row of totals is not part of the table."""
    end = len(lines)
    while end and _is_footer(split(lines[end - 1], layout.separator), layout, end == len(lines)):
        if _starts_with_a_label(lines, end - 1, layout):
            break
        end -= 1
    return end


def _starts_with_a_label(lines: Sequence[str], index: int, layout: Layout) -> bool:
    """Whether a word such as "average" names a class of rows, as it then starts several."""
    word = next(iter(split(lines[index], layout.separator)), "")
    if 0 in layout.numeric or not SUMMARY.fullmatch(word):
        return False
    return sum(split(line, layout.separator)[:1] == [word] for line in lines if word in line) > 2


def _is_footer(cells: Sequence[str], layout: Layout, unterminated: bool) -> bool:
    filled = [cell for cell in cells if cell]
    if not filled:
        return True
    first, values = filled[0], layout.values(cells)
    # Where rows start with a word, an unfinished last line may be one of them.
    cut_short = unterminated and len(filled) == 1 and " " not in first and 0 not in layout.numeric
    if cut_short or not is_text(first) or first[0].isdigit():
        return False
    if SUMMARY.fullmatch(first) or (layout.stamped and starts_with_a_word(cells)):
        return True
    short = len(values) < len(layout.numeric)
    if not short and any(map(is_fault_code, values)):
        return False
    return 2 * sum(map(is_number, values)) < len(layout.numeric) + short


def _lost_digits(cells: Sequence[str]) -> bool:
    """Whether the last cell has fewer decimals than all before it, which have one fixed number."""
    if len(cells) <= _FEWEST_EXAMPLES:
        return False
    *earlier, last = (len("".join(re.split("[.,]", cell, maxsplit=1)[1:])) for cell in cells)
    return len(set(earlier)) == 1 and last < earlier[0] and is_number(cells[-2])
