"""Where a table starts, and what its columns are called."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from qtorch.data._numbers import is_fault_code, is_missing, is_number, is_text
from qtorch.data._splitting import is_comment, split, uncommented

# Up to this many rows of numbers are metadata if a row of names follows them: few where they have
# names of their own, and more, such as calibration matrices, where they have none.
_NAMED_METADATA_ROWS, _BARE_METADATA_ROWS = 4, 12
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[/°^²%].*|[munkµμ]?(m|s|g|t|v|a|hz|pa|rad)|deg\w*|c|k|sec|gauss|counts?|"
    r"ts|rn|smp|avg|units?|a\.?u\.?|float\d*|int\d*|double|yr|mo|dy|hr|mn|"
    r"(milli|micro|nano|kilo)?(second|met(er|re)|volt|tesla|radian|knot|celsius|kelvin)s?",
    re.IGNORECASE,
)
_HEADER_LABEL = re.compile(r"(headers?|columns?|fields?|names?|format):?", re.IGNORECASE)


class Layout(NamedTuple):
    separator: str | None
    #: How many cells a row has, and which of them hold numbers.
    width: int
    numeric: tuple[int, ...]

    def values(self, cells: Sequence[str]) -> list[str]:
        """Those of a row's cells that should hold numbers."""
        return [cells[column] for column in self.numeric if column < len(cells)]


def find_start(lines: Sequence[str], layout: Layout) -> int:
    """The index of the table's first row. A damaged row counts, so that it gets reported."""
    start, rows, names = None, 0, None
    for index, line in enumerate(lines):
        cells = split(line, layout.separator)
        if is_comment(line, layout.separator) or not any(cells) or cells == names:
            continue
        values, named = layout.values(cells), names is not None
        numbers, words = sum(map(is_number, values)), sum(map(is_text, values))
        fits = not any(cells[layout.width :]) and len(values) == len(layout.numeric)
        numbered = start is None and _are_positions(values, lines, index, layout)
        if numbered or _are_names(values, layout):
            start, rows, names = None, 0, cells
        elif start is None and named and _are_units(cells):
            continue
        elif fits and numbers > words and (named or not words):
            start, rows = index if start is None else start, rows + 1
            if rows > (_NAMED_METADATA_ROWS if named else _BARE_METADATA_ROWS):
                break
        elif start is None and _is_damaged_row(cells, values, fits, named):
            start = index
    if start is None:
        raise ValueError("no rows of numbers were found")
    return start


def _are_units(cells: Sequence[str]) -> bool:
    """Whether this is a row of units, of which some may be the 1 of a pure number."""
    others = [cell for cell in cells if cell not in ("", "1")]
    return bool(others) and all(map(_UNIT.fullmatch, others)) and not re.match(r"\d", others[0])


def _are_names(values: Sequence[str], layout: Layout) -> bool:
    words = [cell for cell in values if is_text(cell) and not is_fault_code(cell)]
    enough = len(set(words)) >= max(len(layout.numeric) - 1, 2)
    return enough and not any(map(is_number, values))


def _are_positions(values: Sequence[str], lines: Sequence[str], index: int, layout: Layout) -> bool:
    """Whether this is a header such as 0, 1, 2, 3, as pandas writes, above fractional values."""
    labels = [cell for cell in values if cell]
    countings = [[str(n + first) for n in range(len(labels))] for first in (0, 1)]
    if len(labels) < 3 or labels not in countings:
        return False
    rows = [split(line, layout.separator) for line in lines[index + 1 : index + 4] if line.strip()]
    last = layout.numeric[-1]
    return bool(rows) and all(len(row) > last and re.search("[.,]", row[last]) for row in rows)


def _is_damaged_row(cells: Sequence[str], values: Sequence[str], fits: bool, named: bool) -> bool:
    """Whether a line before the first sound row is a row with gaps, and not a title or units."""
    numbers, words = sum(map(is_number, values)), sum(map(is_text, values))
    marked = any(cell.strip("-") and is_missing(cell) for cell in values)
    stamped = re.match(r"\d+[-/:.]\d", cells[0]) is not None
    if named:
        only_codes = all(is_fault_code(cell) for cell in values if is_text(cell))
        readings = marked or (fits and numbers + words > 0)
        return is_number(cells[0]) or stamped or (only_codes and readings)
    mostly_numbers = numbers >= 2 and numbers > words and len(values) > 2 and not is_text(cells[0])
    only_gaps_amiss = fits and not words and (marked or numbers > 1)
    return mostly_numbers or only_gaps_amiss


def name_rows(preamble: Sequence[str], layout: Layout) -> list[list[str]]:
    """The lines above the table that could name its columns, likeliest first."""
    candidates = []
    for line in reversed(preamble[-200:]):
        if (names := _as_names(line, layout)) is not None:
            values = [names[column] for column in layout.numeric]
            units = sum(_UNIT.fullmatch(name) is not None or not name for name in values)
            doubtful = units > len(values) / 2 or len(set(values)) <= len(values) / 2
            candidates.append((doubtful, names))
    return [names for _, names in sorted(candidates, key=lambda candidate: candidate[0])]


def _as_names(line: str, layout: Layout) -> list[str] | None:
    commented = is_comment(line, layout.separator)
    line = uncommented(line, layout.separator).rstrip("| ")
    spaced = re.sub(r"\s+(?=[\[(])", "\u00a0", line)  # keeps a unit with its name
    wordwise = [name.replace("\u00a0", " ") for name in re.split(r"[ \t]+", spaced.strip())]
    splits = [
        split(line, layout.separator),
        re.split(r"\s{2,}|\t", line.strip()),
        wordwise,
        split(line, ","),
    ]
    for names in splits:
        while len(names) > layout.width and not names[-1]:
            names = names[:-1]
        if commented and len(names) == layout.width + 1 and _HEADER_LABEL.fullmatch(names[0]):
            names = names[1:]
        # A header may leave out the row numbers, or give a date and a time one name.
        if len(names) == layout.width - 1 and (layout.separator is None or '"' in line):
            names = ["", *names]
        if len(names) < layout.width or (len(names) > layout.width and layout.separator is None):
            continue
        labels = [names[column] for column in layout.numeric if names[column]]
        if len(labels) > 1 and (all(map(str.isdigit, labels)) or not any(map(is_number, labels))):
            return names
    return None


def check_not_split_at_decimals(
    preamble: Sequence[str], layout: Layout, rows: Sequence[Sequence[str]]
) -> None:
    """Refuse commas that serve as both separator and decimal mark, which the header gives away."""
    headers = [split(line, ",") for line in preamble if line.strip() and not is_comment(line, ",")]
    if layout.separator != "," or not headers or not 3 <= len(headers[-1]) < layout.width - 1:
        return
    if not any(
        "." in row[column] for row in rows for column in layout.numeric if column < len(row)
    ):
        raise ValueError(
            f"the header has {len(headers[-1])} names but the rows have {layout.width} cells, "
            "so the commas seem to be decimal marks as well as separators: "
            "save it with semicolons"
        )
