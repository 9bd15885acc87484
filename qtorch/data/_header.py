"""Where a text table starts: which lines above it are titles, settings, names or units.

Above the first row a doubtful line is more likely metadata, and below it more likely a damaged
row. So the rules here lean the other way from those of ``_rows``.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from qtorch.data._numbers import is_fault_code, is_missing, is_number, is_text
from qtorch.data._splitting import is_comment, split

# Rows of numbers are metadata if a row of names follows within this many rows. The limit is low
# under an earlier row of names, and higher under none, to allow for calibration matrices.
_NAMED_METADATA_ROWS, _BARE_METADATA_ROWS = 4, 12
UNIT = re.compile(
    r"[\[(].*[\])]|.*[/°^²%].*|[munkµμ]?(m|s|g|t|v|a|hz|pa|rad)|deg\w*|c|k|k?n(m{1,2})?|sec|gauss|counts?|"
    r"ts|rn|smp|avg|units?|a\.?u\.?|float\d*|int\d*|double|yr|mo|dy|hr|mn|"
    r"(milli|micro|nano|kilo)?(second|met(er|re)|volt|tesla|radian|knot|celsius|kelvin)s?",
    re.IGNORECASE,
)
SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|min(imum)?|max(imum)?|median|s\.?d|se[m]?|rms|count|"
    r"st(an)?d(ard)?[ ._]*(dev(iation)?|err(or)?)?|st\.? ?dev|var(iance)?|range|peak)\.?:?",
    re.IGNORECASE,
)
SETTING = re.compile(
    r"rate|freq|gain|offset|scale|unit|channel|range|calib|sensitiv|resolution|serial|id",
    re.IGNORECASE,
)


class Layout(NamedTuple):
    """What a typical row looks like, judged from a sample of the file's later lines."""

    separator: str | None
    #: How many cells a row has, and which of them hold numbers.
    width: int
    numeric: tuple[int, ...]
    #: Whether its rows start with a word, such as a class's name.
    labelled: bool
    #: Whether they start with a date, a time of day or an evenly rising number.
    stamped: bool

    def values(self, cells: Sequence[str]) -> list[str]:
        """Those of a row's cells that should hold numbers."""
        return [cells[column] for column in self.numeric if column < len(cells)]

    def holds_mostly_numbers(self, cells: Sequence[str]) -> bool:
        return 2 * sum(map(is_number, self.values(cells))) > len(self.numeric)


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
        # Over one column of numbers, a row with a bad value looks like names: take the first.
        alone = len(layout.numeric) == 1 and len(cells) == layout.width and start is None
        if numbered or are_names(values, layout) or (alone and not named and _are_words(cells)):
            start, rows, names = None, 0, cells
        elif start is None and (
            (named and _are_units(cells)) or _is_metadata(cells, lines, index, layout, named)
        ):
            continue
        elif fits and numbers > words and (named or not words):
            start, rows = index if start is None else start, rows + 1
            if rows > (_NAMED_METADATA_ROWS if named else _BARE_METADATA_ROWS):
                break
        elif (alone and named) or (start is None and _is_damaged_row(cells, values, fits, named)):
            start = index
    if start is None:
        raise ValueError("no rows of numbers were found")
    return start


def _are_words(cells: Sequence[str]) -> bool:
    return all(starts_with_a_word([cell]) for cell in cells)


def _are_units(cells: Sequence[str]) -> bool:
    """Whether this is a row of units, of which some may be the 1 of a pure number."""
    others = [cell for cell in cells if cell not in ("", "1")]
    return bool(others) and all(map(UNIT.fullmatch, others)) and not re.match(r"\d", others[0])


def are_names(values: Sequence[str], layout: Layout) -> bool:
    """Whether the cells name the columns. Names may repeat, as X, Y and Z do, or be blank."""
    words = [cell for cell in values if is_text(cell) and not is_fault_code(cell)]
    distinct, count = len(set(words)), len(layout.numeric)
    enough = distinct >= max(count - 1, 2) or (distinct >= 3 and 2 * len(words) >= count)
    return enough and not any(map(is_number, values))


def starts_with_a_word(cells: Sequence[str]) -> bool:
    """Whether the first filled cell is text, and neither a date nor a logger's fault code."""
    first = next(filter(None, cells), "")
    return is_text(first) and not first[0].isdigit() and not is_fault_code(first)


def is_note(cells: Sequence[str], layout: Layout) -> bool:
    """Whether a line is a remark or a setting: a word, which rows lack, and then few numbers."""
    if layout.labelled or not starts_with_a_word(cells):
        return False
    first, values = next(filter(None, cells)), layout.values(cells)
    garbled = re.search(r"(?<![^\W_])[^\W\d_]{3,}(?![^\W_])", first) is None
    return not garbled and 2 * sum(map(is_number, values)) < len(layout.numeric)


def _is_metadata(
    cells: Sequence[str], lines: Sequence[str], index: int, layout: Layout, named: bool
) -> bool:
    """Whether a line that could be the first row is a setting, however it is padded."""
    if starts_with_a_word(cells) and not layout.labelled:
        label = next(filter(None, cells))
        padded = 0 in layout.numeric and not any(cells[layout.numeric[-1] :])
        known = SETTING.search(label) or SUMMARY.fullmatch(label)
        return bool(known) or padded or layout.stamped or is_note(cells, layout)
    filled = [cell for cell in cells if cell]
    if 2 * len(filled) > len(layout.numeric) or cells[: len(filled)] != filled:
        return False
    # A few numbers and then empty cells may also be a motion capture's frame in which no marker
    # was seen. It is one if its first number is in step with the clock of the full rows below.
    later = (split(line, layout.separator) for line in itertools.islice(lines, index + 1, None))
    full = (
        (distance, row[0])
        for distance, row in enumerate(later, 1)
        if layout.holds_mostly_numbers(row) and (layout.labelled or not starts_with_a_word(row))
    )
    found = list(itertools.islice(full, 4))
    try:
        first, *rest = (float(cell.replace(",", ".")) for cell in (cells[0], *dict(found).values()))
    except ValueError:
        return is_number(cells[0]) and not any(is_number(cell) for _, cell in found)
    steps = [after - before for before, after in itertools.pairwise(rest)]
    if len(steps) < 2 or min(steps) <= 0 or max(steps) > 2 * min(steps):  # the rows have no clock
        return not named and all(map(str.isdecimal, filled))
    return not 0 < rest[0] - first <= 2 * found[0][0] * max(steps)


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
