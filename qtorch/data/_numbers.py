"""Cells as numbers: what counts as one, and which mark is the decimal one."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_SPACES = " \u00a0\u202f\u2009'’"
_GROUPED = rf"[1-9]\d{{0,2}}(?:[,.{_SPACES}]\d{{3}})+"
_NUMBER = re.compile(rf"[-+−]?(?:(?:{_GROUPED}|\d+)(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+−]?\d+)?")
# Fortran and Excel write stars and hashes for a number that does not fit its field.
_MISSING = re.compile(
    r"|[-+]?(nan|inf|infinity)|n/?a|null|none|missing|-+|\?|#[a-z/0!?]+|[*#]{3,}", re.IGNORECASE
)
_FAULT_CODE = re.compile(
    r"err(or)?\d*|ov[fl]|over(flow|load|range)?|invalid|fail(ed)?|bad|timeout", re.IGNORECASE
)
# Negatives as accountants write them. They are refused, but must not hide a column of numbers.
_BOOKKEEPING = re.compile(r"\(\d+[.,]\d+\)|\d+[.,]\d+-")


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def is_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def is_fault_code(cell: str) -> bool:
    """Whether this is a word that loggers write in place of a reading."""
    return _FAULT_CODE.fullmatch(cell) is not None


def is_text(cell: str) -> bool:
    return not (is_number(cell) or is_missing(cell) or _BOOKKEEPING.fullmatch(cell))


def decimal_mark(columns: Sequence[Sequence[str]], separator: str | None) -> str:
    """The mark that the numbers agree on."""
    with_commas = [cell for column in columns for cell in column if "," in cell and is_number(cell)]
    if not with_commas:
        return "."
    with_points = [cell for column in columns for cell in column if "." in cell and is_number(cell)]
    points = sum(not _fits(cell, ",") for cell in with_points + with_commas)
    commas = sum(not _fits(cell, ".") for cell in with_points + with_commas)
    if points or commas:
        return "." if points >= commas else ","
    if separator == ";" and not with_points:  # semicolons are used because commas are decimal
        return ","
    raise ValueError(
        f"a value such as {with_commas[0]!r} is ambiguous, as its comma may mark decimals or "
        "thousands: set the decimal option to ',' or '.'"
    )


def to_numbers(cells: Sequence[str], decimal: str) -> NDArray[np.float64]:
    """The cells' values, with NaN for each that is not a finite number in this notation."""
    text = pd.Series(cells, dtype=object)
    pattern = rf"[-+]?[0-9]+(?:\{decimal}[0-9]*)?(?:[eE][-+]?[0-9]+)?"
    plain = text.str.fullmatch(pattern).to_numpy(bool)
    text = text.where(plain, text[~plain].map(lambda cell: _tidied(cell, decimal)))
    if decimal == ",":
        text = text.str.replace(",", ".", regex=False)
    # Unlike to_numeric, this rounds correctly.
    values = text.to_numpy().astype(np.float64)
    return np.where(np.isfinite(values), values, np.nan)


def _fits(cell: str, decimal: str) -> bool:
    """Whether a number can be read with this decimal mark, the other one marking thousands."""
    other = "," if decimal == "." else "."
    whole, _, fraction = cell.lstrip("+-−").partition(decimal)
    if decimal in fraction or other in fraction:
        return False
    return other not in whole or re.fullmatch(_GROUPED, whole) is not None


def _tidied(cell: str, decimal: str) -> str:
    if not (is_number(cell) and _fits(cell, decimal)):
        return "nan"
    grouping = _SPACES + ("," if decimal == "." else ".")
    return cell.translate(str.maketrans("−dD", "-ee", grouping))
