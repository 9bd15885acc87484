"""Finding several series in one table: sensors that take turns, or one series after another."""

import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from qtorch.data._clocks.holes import AS_THEY_STAND, Mask, Place, Rows, jump
from qtorch.data._clocks.names import words_of
from qtorch.data._clocks.reading import Clock, Column
from qtorch.data._table import Table, label

#: Each column that could tell series apart: its name, its rows' codes, and whether it is text.
Labels = list[tuple[str, Rows, bool]]

_SOURCES = re.compile(
    r"(sensor|device|node|tag|station|site|source|imu|marker|body|channel|series|item|unique|mac|"
    r"address|serial|subject|user|participant|patient|person|trial|session|run|recording|file)"
    r"(id|name)?"
)
_QUALIFIERS = re.compile(r"id|name|type|no|nr|number|code")
# These cycle with the clock, and a signal may well follow them.
_CYCLES = re.compile(r".*day|dow|hours?|hora|heure|hr|hh|month|quarter|season|minute|phase|shift")
_FEWEST_TURNS, _LONGEST_TURN, _ROWS_JUDGED = 8, 12, 20_000


def find_labels(table: Table, used: Sequence[int], rows: Rows) -> Labels:
    """The columns of few values, other than those ``used``, and a DataFrame's index levels."""
    labels = []
    for name, cells in _other_columns(table, used):
        some = cells.iloc[:2000]
        if any(map(_CYCLES.fullmatch, words_of(name))):
            continue
        try:
            if some.nunique() > len(some) / 3 or (cells.dtype.kind == "f" and (some % 1 > 0).any()):
                continue
            codes = pd.factorize(cells)[0][rows]
        except TypeError:  # cells such as lists
            continue
        if (codes != codes[0]).any():
            labels.append((name, codes + 1, cells.dtype.kind == "O"))
    return labels


def _other_columns(table: Table, used: Sequence[int]) -> Iterator[tuple[str, "pd.Series[Any]"]]:
    for column in sorted({*range(table.width)} - {*used}):
        yield label(table.names, column), table.column(column)
    for level, name in enumerate(table.index.names):
        if name or table.index.nlevels > 1 or table.index.dtype.kind == "O":
            yield str(name or "index"), pd.Series(table.index.get_level_values(level))


def find_sources(table: Table, used: Sequence[int]) -> list[Rows]:
    """The rows' codes in each column, other than those ``used``, of devices, people or the like."""
    named = {n for n, name in enumerate(table.names[: table.width]) if _names_a_source(name)}
    return [pd.factorize(table.column(n))[0] + 1 for n in sorted(named - {*used})]


def _names_a_source(name: str) -> bool:
    words = [word for word in words_of(name) if not _QUALIFIERS.fullmatch(word)]
    return all(map(_SOURCES.fullmatch, words)) if words else "id" in words_of(name)


def check_turns(labels: Labels, ticks: Column | None, values: Column, place: Place) -> None:
    """Refuse sensors that take turns. A label or a repeated stamp must tell them apart."""
    rows = np.flatnonzero(np.isfinite(values).any(1))
    values, steps = values[rows], None if ticks is None else np.diff(ticks[rows])
    for name, codes, is_text in labels:
        if (turn := _first_turn(name, codes[rows], is_text, steps, values)) is not None:
            raise ValueError(
                f"{place(rows[turn])}: several sensors take turns, as the column {name!r} shows. "
                f"Keep one sensor's rows, or give each sensor its own columns. {AS_THEY_STAND}"
            )
    if steps is None or not (steps > 0).any():
        return
    new = np.r_[True, np.abs(steps) > np.quantile(steps[steps > 0], 0.9) / 10]
    starts, stamps = np.flatnonzero(new), new.cumsum() - 1
    # Each row's place among those of its stamp, counted from either end.
    for ends in (starts, np.r_[starts[1:], len(new)] - 1):
        if not new.all() and _alternate(np.abs(np.arange(len(new)) - ends[stamps]), values):
            raise ValueError(
                f"{place(rows[new.argmin()])}: the time stamp repeats, as several sensors take "
                f"turns. Keep one sensor's rows, or give each its own columns. {AS_THEY_STAND}"
            )


def _first_turn(
    name: str, codes: Rows, is_text: bool, steps: Column | None, values: Column
) -> int | None:
    changed = codes[1:] != codes[:-1]
    starts = np.flatnonzero(np.r_[True, changed])
    count = len(np.unique(codes[starts]))
    if len(starts) < max(_FEWEST_TURNS, 3 * count):
        return None
    lengths = pd.Series(np.diff(np.r_[starts, len(codes)])).groupby(codes[starts])
    brief = ((lengths.median() <= _LONGEST_TURN) & (lengths.size() >= _FEWEST_TURNS / 2)).any()
    # Where the label changes, the clock stands still or runs back far more than it does elsewhere.
    overlap = steps is not None and np.mean(steps[changed] <= 0) > 0.25 + 2 * np.mean(
        (steps <= 0) & ~changed
    )
    if _names_a_source(name) and (is_text or count <= 8):
        turns = brief or overlap or len(starts) > len(codes) / 50 or _alternate(codes, values)
    else:
        turns = (is_text and overlap and brief) or (
            (brief or overlap) and _alternate(codes, values)
        )
    return int(starts[1]) if turns else None


def _alternate(codes: Rows, values: Column) -> bool:
    """Whether a row continues its own code's last row, and not the row before it."""
    start = max(int((codes != codes[0]).argmax()) - _ROWS_JUDGED // 2, 0)
    codes, values = codes[start:][:_ROWS_JUDGED], values[start:][:_ROWS_JUDGED]
    frame = pd.DataFrame(values)
    frame = (frame - frame.mean()) / frame.std()
    own = frame - frame.groupby(codes).shift()
    judged = np.r_[False, codes[1:] != codes[:-1]] & own.notna().any(axis=1).to_numpy()
    if judged.sum() < _FEWEST_TURNS:
        return False
    near, far = ((moves[judged] ** 2).mean(axis=1) for moves in (own, frame.diff()))
    # Many codes in a cycle may follow one smooth, periodic signal.
    smooth = len(np.unique(codes)) > 4 and far.mean() < 1
    # A fast sensor's rows are close to a slow one's only by chance, so each code is judged alone.
    shares = (near < far / 2).groupby(codes[judged]).agg(["mean", "size"])
    shares = shares[shares["size"] >= _FEWEST_TURNS / 2]
    return bool(not smooth and (shares["mean"] > 0.75).sum() >= max(2, len(shares) / 4))


def find_joins(labels: Labels, clock: Clock | None, rows: Rows, values: Column) -> Mask:
    """For each row after the first, whether a label or a jump shows a new series there."""
    joins = np.zeros(len(rows) - 1, bool)
    untimed = clock is None or clock.kind == "counter"
    if clock is not None and clock.wraps:
        # A clock that starts each series at zero looks like one that wraps.
        laps = np.searchsorted(clock.wraps, rows, "right")
        wraps = laps[1:] != laps[:-1]
        named = any(_names_a_source(n) and np.diff(codes)[wraps].all() for n, codes, _ in labels)
        if named or jump(values, np.flatnonzero(wraps)) > 4:
            joins |= wraps
    for name, codes, _ in labels:
        changes = np.flatnonzero(codes[1:] != codes[:-1])
        named = _names_a_source(name)
        # Each series stands in one piece, where an activity or a flag comes back.
        if (
            len(changes) >= (3 if named else 1) * len(np.unique(codes))
            or len(changes) > len(rows) / 8
        ):
            continue
        if (named and untimed) or ((named or untimed) and jump(values, changes) > 4):
            joins[changes] = True
    return joins
