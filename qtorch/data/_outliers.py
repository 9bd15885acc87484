"""Values that cannot be readings, such as a logger's -9999 for a lost one.

Such a value stands alone: the space between it and the column's other values is wider than their
whole range. A signal that is merely violent passes through that space on its way.
"""

import itertools
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.float64]

# How many ranges away a value must lie. The less its digits look like chance, the nearer it may be.
_CODE, _ROUND_OR_REPEATED, _ANY, _BESIDE_FEW = 1, 50, 250, 1e6
_CODE_DIGITS = re.compile(r"-99|-?(999\.\d+|9\.?9\.?9[9.]*|(\d)\2{3,}(\.\2+)?)")
_INTEGER_LIMITS = {2.0**bits - less for bits in (15, 16, 31, 32) for less in (0, 1)}
_FLOAT_LIMITS = 9e36, 3.5e38  # from netCDF's fill value to float32's largest
# A logger may have a few codes. A range says little unless enough different values make it up.
_MOST_AT_EACH_END, _FEWEST_FOR_A_RANGE = 3, 8
# Zeros that fill more of a column than this are a state, as of a motor that is off.
_SHARE_OF_ZEROS = 0.1


def find_outliers(column: Column) -> list[float]:
    """The distinct values that cannot be readings. NaNs are ignored."""
    levels = np.unique(column[~np.isnan(column)])
    if len(levels) <= _MOST_AT_EACH_END and all(map(is_code, levels)):
        return levels.tolist()
    found: list[float] = []
    for low, high in itertools.product(range(_MOST_AT_EACH_END + 1), repeat=2):
        if len(found) < low + high < len(levels):
            rest = levels[low : len(levels) - high]
            ends = [*levels[:low].tolist(), *levels[len(levels) - high :].tolist()]
            if all(_stands_alone(value, rest, column) for value in ends):
                found = ends
    return found


def refuse_codes(name: str, array: NDArray[Any]) -> None:
    """For arrays whose last dimension has the channels. Other values may be a violent example's."""
    channels = array.reshape(-1, array.shape[-1] if array.ndim > 1 else 1)
    for channel, ends in enumerate(zip(channels.min(0), channels.max(0), strict=True)):
        if any(is_code(float(end)) for end in ends):
            column = channels[:, channel].astype(np.float64)
            for code in filter(is_code, find_outliers(column)):
                index = (column == code).argmax() * channels.shape[1] + channel
                place = [int(n) for n in np.unravel_index(index, array.shape)]
                raise ValueError(
                    f"{name}{place} is {written(code)}, which stands apart from the readings, as a "
                    "code for a lost one does. Replace it, or if it is a reading, set keep_outliers"
                )


def written(value: float) -> str:
    """The shortest text that ``missing`` matches to this value."""
    with np.errstate(over="ignore"):
        narrow = np.float32(value)
    return str(narrow if float(narrow) == value else value).removesuffix(".0")


def _stands_alone(value: float, rest: Column, column: Column) -> bool:
    least, most = float(rest[0]), float(rest[-1])
    distance, spread = max(least - value, value - most), most - least
    if distance <= _CODE * spread:
        return False
    if is_code(value):
        return value < 0 or value >= 999 or len(rest) >= _FEWEST_FOR_A_RANGE
    if len(rest) < _FEWEST_FOR_A_RANGE:
        return distance > _BESIDE_FEW * max(-least, most, 1)
    rows = np.flatnonzero(column == value)
    if value == 0 and len(rows) > _SHARE_OF_ZEROS * len(column):
        return False
    is_round = not 0 < abs(value) < 99 and re.match(r"-?\d\.9*0*e", f"{value:e}")  # -1000 or 7999
    comes_back = rows[-1] - rows[0] >= len(rows)
    return distance > (_ROUND_OR_REPEATED if is_round or comes_back else _ANY) * spread


def is_code(value: float) -> bool:
    """Whether it is written as codes are, wherever it lies."""
    # Seven digits are what a value keeps in float32.
    has_its_digits = _CODE_DIGITS.fullmatch(f"{value:.7g}") is not None
    is_limit = abs(value) in _INTEGER_LIMITS or _FLOAT_LIMITS[0] < abs(value) < _FLOAT_LIMITS[1]
    return abs(value) >= 99 and (has_its_digits or is_limit)
