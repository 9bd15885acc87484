"""Telling time stamps and counters from channels, by a column's name and its values."""

import re

import numpy as np

from qtorch.data._clocks.dates import FIELDS, Column, of_digits

_TIME_WORDS = re.compile(
    r"(unix|gps)?time(stamp)?s?|date(time)?|stamp|epoch?|utc|doy|elapsed|uptime|zeit(stempel)?|"
    r"datum|tiempo|fecha|tijd|czas|время|дата|时间|時間|日期|"
    r"y{2,4}mm(dd)?(hh)?(mm)?(ss)?|hhmm(ss)?"
)
_COUNTER_WORDS = re.compile(r"index|idx|counter|record|packet|(sub)?frame|sample|seq(uence)?|row")
_CLOCK_WORDS = re.compile(f"{_TIME_WORDS.pattern}|{_COUNTER_WORDS.pattern}|unnamed")
# Calendar fields and IDs, whose values stand still for many rows, or wrap around.
_CALENDAR_WORDS = re.compile(
    r"id|year|yr|y{2,4}|month|mm|day|dd|hours?|hr|hh|minutes?|mn|seconds?|ss|ms"
)
_FIELD_NAMES = re.compile("|".join(pattern for pattern, _ in FIELDS.values()))
# These often name a channel instead, as T does a temperature.
_DOUBTFUL_TIMES = re.compile(
    r"t|ts|s|([mun]|nano)?secs?|[mun]s|millis|micros|nanos|ticks?|temps|tempo"
)
_DOUBTFUL_COUNTERS = re.compile(r"n|no|nr|i|step|#|")
_DOUBTFUL_WORDS = re.compile(f"{_DOUBTFUL_TIMES.pattern}|count|{_DOUBTFUL_COUNTERS.pattern}")
# With these, a name such as "time left" or "step counter" is no clock's.
_MEASURES = re.compile(r"remaining|left|to|until|delta|diff|rate|interval|duration|steps|error")
_TEMPERATURES = ("T", "Ts")
_FEWEST_ROWS_FOR_A_TREND, _FEWEST_ROWS_FOR_DOUBT = 8, 30


def kind_of(name: str, values: Column, leads: bool) -> str | None:
    """What kind of clock a numeric column is, if any. It ``leads`` if it precedes the channels."""
    words, steps = words_of(name), steps_of(values)
    if any(map(_MEASURES.fullmatch, words)) or {"step", "counter"} <= {*words} or not steps.any():
        return None
    kind = "time" if any(map(_TIME_WORDS.fullmatch, words)) else "counter"
    in_order, distinct = one_way(steps, 0.7), (levels := len(np.unique(values))) / len(values)
    # Sorted, these would be a clock, in whatever order they stand.
    is_regular = levels > _FEWEST_ROWS_FOR_A_TREND and steadiness(values)[1] > 0.75
    sortable = is_regular and distinct > 0.99
    if one_way(steps) and ((sortable and is_since_1970(values)) or _is_date_in_digits(values)):
        return "time"
    plausible = in_order or (kind == "time" and (distinct > 0.1 or is_regular or is_dated(values)))
    if plausible and all(map(_CLOCK_WORDS.fullmatch, words)):
        return kind
    if any(map(_CLOCK_WORDS.fullmatch, words)):
        return kind if one_way(steps) or sortable else None
    moves = steps[steps != 0]
    even = np.mean(np.abs(moves / np.median(moves) - 1) < 0.5) if np.median(moves) else 0
    is_field = _FIELD_NAMES.fullmatch(" ".join(words))
    if (is_field or all(map(_DOUBTFUL_TIMES.fullmatch, words))) and name not in _TEMPERATURES:
        steady = one_way(steps) and (leads or (even > 0.9 and len(moves) > 0.9 * len(steps)))
        return "time" if steady or sortable or is_dated(values) else None
    if not leads or len(moves) < _FEWEST_ROWS_FOR_A_TREND:
        return None
    if not name and even > 0.9 and one_way(steps) and distinct > 0.05:
        return "counter" if abs(np.median(moves)) == 1 else "time"
    if words == ["id"] or all(map(_DOUBTFUL_COUNTERS.fullmatch, words)):
        return "counter" if sortable else None
    # Any other column may be a ramp, so it is never a reason to reorder the rows.
    return "counter" if even > 0.9 and (steps > 0).all() else None


def may_be_clock(name: str) -> bool:
    patterns = _CLOCK_WORDS, _DOUBTFUL_TIMES, _FIELD_NAMES
    return any(pattern.fullmatch(word) for pattern in patterns for word in words_of(name))


def names_a_time(name: str) -> bool:
    words = words_of(name)
    return any(map(_TIME_WORDS.fullmatch, words)) and not any(map(_MEASURES.fullmatch, words))


def is_dated(values: Column) -> bool:
    """Whether these could be dates, whatever their name."""
    return is_since_1970(values) or _is_date_in_digits(values)


def _is_date_in_digits(values: Column) -> bool:
    """Such as 20240131 or 202401312359."""
    some = values[:: len(values) // 100 + 1]
    if not (some > 1.8e7).all() or (some % 1).any():
        return False
    return any(has_date for _, has_date in of_digits(some))


def is_since_1970(values: Column) -> bool:
    """Whether these could be the seconds, or a thousandth of them and so on, of a recent date."""
    some = values[:: len(values) // 100 + 1]
    middle = np.median(some[np.isfinite(some)]) if np.isfinite(some).any() else 0
    return any(9e8 < middle / 1000**power < 2.5e9 for power in range(4))


def one_way(steps: Column, share: float = 0.9) -> bool:
    rises, falls = (steps > 0).sum(), (steps < 0).sum()
    return bool(max(rises, falls) >= max(share * (rises + falls), 1))


def steadiness(ticks: Column) -> tuple[int, float, float]:
    """How many ticks are readable, the share of even steps, and how close the ticks lie."""
    known = ticks[np.isfinite(ticks)]
    steps = np.diff(np.unique(known))
    if not len(steps):
        return len(known), 0, 0
    return len(known), float(np.mean(np.abs(steps / np.median(steps) - 1) < 0.2)), -steps.sum()


def words_of(name: str) -> list[str]:
    unitless = re.sub(r"[\[(].*", "", name)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unitless)  # at the humps of camel case
    return re.findall(r"[^\W\d_]+|\d+|#", spaced.lower().replace("sub frame", "subframe")) or [""]


def is_named_clock(name: str, values: Column) -> bool:
    """Whether the name is a time stamp's or a counter's. An ambiguous one needs values to match."""
    words = words_of(name)
    is_clock = (may_be_clock(name) or is_dated(values)) and kind_of(name, values, leads=False)
    # A counter is whole, and a glove's index finger is not.
    counts = any(map(_TIME_WORDS.fullmatch, words)) or not (values % 1 > 0).any()
    if is_clock or (counts and all(map(_CLOCK_WORDS.fullmatch, words))):
        return True
    steps = steps_of(values)
    if not len(steps):
        return any(map(_CLOCK_WORDS.fullmatch, words))
    if all(map(_CALENDAR_WORDS.fullmatch, words)):
        return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.75)
    if any(map(_CLOCK_WORDS.fullmatch, words)):
        return bool(max(np.mean(steps >= 0), np.mean(steps <= 0)) >= 0.9)
    if not all(map(_DOUBTFUL_WORDS.fullmatch, words)):
        return False
    return bool(np.mean(steps > 0) > 0.95 or (not name and is_clock_out_of_order(name, values)))


def rises_evenly(values: Column) -> bool:
    steps = steps_of(values)
    if len(steps) + 1 < _FEWEST_ROWS_FOR_A_TREND or (typical := np.median(steps)) <= 0:
        return False
    # A clock jitters about one step, or wraps. A smooth signal's step drifts instead.
    thirds = [np.median(part) for part in np.array_split(steps, 3)]
    return bool(np.mean(np.abs(steps / typical - 1) < 0.5) > 0.9 and np.ptp(thirds) < 0.1 * typical)


def is_clock_out_of_order(name: str, values: Column) -> bool:
    """Whether a first column is a clock that falls or is shuffled."""
    return bool((steps_of(values) < 0).any() and kind_of(name, values, leads=True))


def only_rises(values: Column) -> bool:
    steps = steps_of(values)
    return bool(len(steps) >= _FEWEST_ROWS_FOR_DOUBT and (steps >= 0).all() and steps.any())


def steps_of(values: Column) -> Column:
    return np.diff(values[np.isfinite(values)])
