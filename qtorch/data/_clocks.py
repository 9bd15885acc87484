"""Telling time stamps and counters from channels."""

import re

import numpy as np
from numpy.typing import NDArray

Column = NDArray[np.float64]

_CLOCK_WORDS = re.compile(
    r"time(stamp)?s?|date(time)?|stamp|epoch?|utc|doy|elapsed|index|idx|counter|record|packet|"
    r"(sub)?frame|sample|seq(uence)?|row|unnamed|zeit"
)
# Calendar fields and IDs, whose values stand still for many rows, or wrap around.
_CALENDAR_WORDS = re.compile(
    r"id|year|yr|y{2,4}|month|mm|day|dd|hours?|hr|hh|minutes?|mn|seconds?|ss|ms"
)
# These often name a channel instead, as T does a temperature.
_DOUBTFUL_WORDS = re.compile(r"t|ts|s|secs?|[mun]s|millis|micros|n|no|nr|i|step|ticks?|count|#|")
_FEWEST_ROWS_FOR_A_TREND, _FEWEST_ROWS_FOR_DOUBT = 8, 30


def is_named_clock(name: str, values: Column) -> bool:
    """Whether the name is a time stamp's or a counter's. An ambiguous one needs values to match."""
    unitless = re.sub(r"[\[(].*", "", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unitless)  # at the humps of camel case
    words = re.findall(r"[a-z]+|\d+|#", spaced.lower().replace("sub frame", "subframe")) or [""]
    if all(map(_CLOCK_WORDS.fullmatch, words)):
        return True
    steps = _steps(values)
    if not len(steps):
        return any(map(_CLOCK_WORDS.fullmatch, words))
    if all(map(_CALENDAR_WORDS.fullmatch, words)):
        return bool(np.mean(steps >= 0) >= 0.75)
    if any(map(_CLOCK_WORDS.fullmatch, words)):
        return bool(np.mean(steps >= 0) >= 0.9 or (steps <= 0).all())
    return all(map(_DOUBTFUL_WORDS.fullmatch, words)) and bool(np.mean(steps > 0) > 0.95)


def rises_evenly(values: Column) -> bool:
    steps = _steps(values)
    if len(steps) + 1 < _FEWEST_ROWS_FOR_A_TREND or (typical := np.median(steps)) <= 0:
        return False
    # A clock jitters about one step, or wraps. A smooth signal's step drifts instead.
    thirds = [np.median(part) for part in np.array_split(steps, 3)]
    return bool(np.mean(np.abs(steps / typical - 1) < 0.5) > 0.9 and np.ptp(thirds) < 0.1 * typical)


def only_rises(values: Column) -> bool:
    steps = _steps(values)
    return bool(len(steps) >= _FEWEST_ROWS_FOR_DOUBT and (steps >= 0).all() and steps.any())


def _steps(values: Column) -> Column:
    return np.diff(values[np.isfinite(values)])
