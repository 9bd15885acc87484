"""Cells as numbers: what kind each cell is, and which mark is the decimal one."""

import math
import re
from collections.abc import Iterable, Sequence

#: The kinds of cell. COMMA is a number with a comma in it, and STAMP a date or a time of day.
NUMBER, COMMA, EMPTY, MISSING, STAMP, WORD = "n,_?sw"

_SPACES = " \u00a0\u202f\u2009'’"
_GROUPED = rf"[1-9][0-9]{{0,2}}(?:[,.{_SPACES}][0-9]{{3}})+"
_NUMBER = re.compile(
    rf"[-+−]?(?:(?:{_GROUPED}|[0-9]++)(?:\.[0-9]*+|,[0-9]++)?|[.,][0-9]++)(?:[eEdD][-+−]?[0-9]++)?"
)
_IN_THREES = re.compile(r"0|-?[1-9][0-9]{0,2}(?:[.,][0-9]{3})*")
_PLAIN = re.compile(r"[-+]?[0-9]++(?:\.[0-9]*+)?(?:[eE][-+]?[0-9]++)?")
# Fortran and Excel write stars and hashes for a number that does not fit its field.
_MISSING = re.compile(
    r"(?i)[-+]?(nan|inf(inity)?)|#?n/?a|null|none|err|ovf|\?|#[\w/]+[!?]|#nv|#\w/\w|[*#]{3,}"
)
# Such as (1.5), 1.5- or $2.50. These are gaps, but must not hide a row or a column of numbers.
_UNREADABLE = re.compile(r"[-($€£<>]{0,2}\d++(,\d{3})*[.,]\d++ ?[-)%°€]?")
_STAMP = re.compile(r"[\[(]?\d++([-/]\w++[-/]|\.\d\d?\.|:)\d")
_TIDY = {
    ".": str.maketrans("−dD", "-ee", _SPACES + ","),
    ",": str.maketrans("−dD,", "-ee.", _SPACES + "."),
}


def kind_of(cell: str) -> str:
    if _NUMBER.fullmatch(cell):
        return COMMA if "," in cell else NUMBER
    if _MISSING.fullmatch(cell):
        return MISSING
    if _STAMP.match(cell):
        return STAMP
    return NUMBER if _UNREADABLE.fullmatch(cell) else WORD if cell else EMPTY


def numbers_in(kinds: str) -> int:
    return kinds.count(NUMBER) + kinds.count(COMMA)


def decimal_mark(cells: Iterable[str], separator: str | None) -> str:
    """The mark that these cells agree on, of which some are numbers with a comma."""
    example, has_points, votes = "", False, ""
    for cell in filter(_NUMBER.fullmatch, cells):
        example, has_points = cell if "," in cell else example, has_points or "." in cell
        if _fits(cell, ".") != _fits(cell, ","):
            votes += "." if _fits(cell, ".") else ","
            if len(votes) == 100:
                break
    if votes:
        return max(".,", key=votes.count)
    if separator == ";" and not has_points:  # semicolons are used because commas are decimal
        return ","
    raise _ambiguous(example)


def check_thousands(column: Sequence[str]) -> None:
    """Refuse a column such as 888 and 1.437, whose mark stands only where it would group digits."""
    if all(_IN_THREES.fullmatch(cell) or kind_of(cell) in (EMPTY, MISSING) for cell in column):
        cells = {*filter(_IN_THREES.fullmatch, column)}
        marked = sorted(cell for cell in cells if not cell.lstrip("-").isdecimal())
        # Where decimals are trimmed, some values would have one or two.
        if len(marked) > 4 and len(cells) - len(marked) > 2:
            raise _ambiguous(marked[0])


def _ambiguous(example: str) -> ValueError:
    mark = "comma" if "," in example else "point"
    return ValueError(
        f"a value such as {example[:40]!r} is ambiguous, as its {mark} may mark decimals or "
        "thousands: set the decimal option to ',' or '.'"
    )


def to_number(cell: str, decimal: str) -> float:
    """NaN for a cell that is no number in this notation."""
    if cell and decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    is_number = cell and _NUMBER.fullmatch(cell) and _fits(cell, decimal)
    return float(cell.translate(_TIDY[decimal])) if is_number else math.nan


def _fits(cell: str, decimal: str) -> bool:
    """Whether a number can be read with this decimal mark, the other one marking thousands."""
    other = "," if decimal == "." else "."
    whole, _, fraction = cell.lstrip("+-−").partition(decimal)
    if decimal in fraction or other in fraction:
        return False
    return other not in whole or re.fullmatch(_GROUPED, whole) is not None
