"""Continuous signs for a series of attitudes, where q and −q are the same rotation."""

import numpy as np
from numpy.typing import NDArray

Values = NDArray[np.float64]

# How far from 1 an attitude's length may be, and the least cosine between typical neighbours.
_OFF_UNIT, _CLOSE = 0.1, 0.6
_ROWS_JUDGED = 2000
_FIXED_POINTS = (1000, 10_000, 2**14, 2**15, 2**30)


def continuous_signs(values: Values, towards: Values | None = None) -> Values | None:
    """The ±1 for each of ``(rows, channels)`` that keeps attitudes from jumping, or None if all 1.

    A row's sign follows from the rows before it. With ``towards``, each channel's mean in another
    recording, each series as a whole is put on that side.
    """
    signs = None
    for part in find_attitudes(values):
        found = _signs(_in_units(values[:, part]))
        if towards is not None:
            early = (values[:, part] * found)[: round(0.7 * len(values)) + 1]
            found *= -1 if np.nansum(early, 0) @ towards[part] < 0 else 1
        if (found < 0).any():
            signs = np.ones_like(values) if signs is None else signs
            signs[:, part] = found
    return signs


def find_attitudes(values: Values) -> list[slice]:
    """Each four adjacent channels that hold a series of unit quaternions."""
    errors = {}
    for first in range(values.shape[1] - 3):
        part = _in_units(values[:, first : first + 4])
        some = part[:: len(part) // _ROWS_JUDGED + 1]
        some = some if np.isfinite(some).all() else part[np.isfinite(part).all(1)]
        # Trackers write zeros while they have no attitude.
        error = np.abs(_lengths(some[some.any(1)]) - 1)
        if len(error) and np.mean(error < _OFF_UNIT) >= 0.9:
            errors[first] = np.mean(error.clip(max=_OFF_UNIT))
    found: list[int] = []
    for first in sorted(errors, key=errors.__getitem__):
        part = _in_units(values[:, first : first + 4])
        whole = part[_is_unit(part)]
        cosines = np.abs((whole[1:] * whole[:-1]).sum(1))
        is_series = not len(cosines) or np.median(cosines) > _CLOSE
        if is_series and all(abs(first - other) >= 4 for other in found):
            found.append(first)
    return [slice(first, first + 4) for first in found]


def _in_units(quaternions: Values) -> Values:
    """Sensors' registers hold an attitude in fixed point, with 1 as 16384 or the like."""
    some = quaternions[:: len(quaternions) // _ROWS_JUDGED + 1]
    some = some[(np.abs(some) < 2**32).all(1) & some.any(1)]
    if not len(some) or (some % 1).any():
        return quaternions
    lengths = np.linalg.norm(some, axis=1)
    one = next((n for n in _FIXED_POINTS if np.mean(np.abs(lengths / n - 1) < 0.01) >= 0.9), 1)
    return quaternions / one


def _lengths(quaternions: Values) -> Values:
    return np.sqrt(np.square(quaternions.clip(-2, 2)).sum(1))


def _is_unit(quaternions: Values) -> NDArray[np.bool_]:
    return np.abs(_lengths(quaternions) - 1) < _OFF_UNIT


def _signs(quaternions: Values) -> Values:
    """``(rows, 1)``. A row with gaps is judged by the last whole one, and sets no later sign."""
    is_whole = _is_unit(quaternions)
    whole = quaternions[is_whole]
    flips = np.r_[0, ((whole[1:] * whole[:-1]).sum(1) < 0).cumsum()]
    last = np.maximum(is_whole.cumsum() - 1, 0)
    opposed = np.nansum(quaternions.clip(-2, 2) * whole[last], 1) < 0
    return np.where((flips[last] + opposed) % 2, -1.0, 1.0)[:, None]
