"""How the rows of a labelled table follow one another, within each person's or other group's."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from qtorch.data._clocks.holes import Mask, Place, Rows, find_holes, in_time_order
from qtorch.data._clocks.reading import Clock, Column
from qtorch.data._clocks.turns import check_turns, find_joins, find_labels
from qtorch.data._table import Table


class Timeline(NamedTuple):
    #: The rows, oldest first. The other two arrays are in this order.
    order: Rows
    #: Numbers that rise with each group or recording, and numbers that also rise at each hole.
    sessions: Rows
    stretches: Rows
    #: Whether a clock tells the time, and does not merely number the rows.
    timed: bool = False

    def of_rows(self, rows: Rows) -> "Timeline":
        """The timeline of these rows alone, such as the last of each window."""
        places = self.order.argsort()[rows]
        kept = np.sort(places)
        return Timeline(places.argsort(), self.sessions[kept], self.stretches[kept], self.timed)


def find_timeline(
    table: Table,
    used: Sequence[int],
    clock: Clock | None,
    values: Column,
    groups: Rows,
    for_windows: bool,
) -> Timeline:
    """Windows need evenly spaced rows of one sensor, and anything else is then an error."""
    rows = np.arange(len(values))
    labels = []
    if for_windows:
        labels = find_labels(table, [*used, *(clock.columns if clock else ())], rows)
    parts = []
    by_group = pd.factorize(groups)[0].argsort(kind="stable")
    for members in np.split(by_group, np.flatnonzero(np.diff(groups[by_group])) + 1):
        own, ticks = members, None
        if clock is not None and np.isfinite(clock.ticks[members]).any():
            own_clock = clock._replace(ticks=clock.ticks[members])
            order, ticks = _sorted(own_clock, values[members], _place(table, members), for_windows)
            own = members[order]
            joins = np.diff(ticks) < 0
        else:
            joins = np.diff(members) > 1
        holes, place = joins, _place(table, own)
        if for_windows and len(own) > 1:
            own_labels = [(name, codes[own], is_text) for name, codes, is_text in labels]
            check_turns(own_labels, ticks, values[own], place)
            joins = find_joins(own_labels, clock, own, values[own]) | (joins & (ticks is None))
            holes = joins
        if clock is not None and ticks is not None:
            holes = holes | _holes(clock.name, ticks, values[own], place, for_windows)
            joins = joins | (holes & (np.diff(ticks) < 0))
        parts.append((own, np.append(True, joins), np.append(True, holes)))
    order, joins, holes = map(np.concatenate, zip(*parts, strict=True))
    # Rows that were logged twice stand apart, so that no window has them.
    twice = np.setdiff1d(rows, order, assume_unique=True)
    sessions, stretches = (
        np.append(part, np.ones(len(twice), bool)).cumsum() for part in (joins, holes)
    )
    timed = clock is not None and _tells_time(clock)
    return Timeline(np.append(order, twice), sessions, stretches, timed)


def _place(table: Table, rows: Rows) -> Place:
    return lambda row: table.place(rows[row])


def _sorted(clock: Clock, values: Column, place: Place, for_windows: bool) -> tuple[Rows, Column]:
    """Outside windows, the order only decides the split, so every row gets some place in it."""
    try:
        order, ticks = in_time_order(clock, values, place)
        if for_windows or len(order) == len(values):
            return order, ticks
        # A row that was logged twice goes beside the first with its tick.
        firsts = pd.Series(np.arange(len(order))).groupby(ticks).first()
        places = firsts.reindex(clock.ticks).to_numpy(copy=True)
        places[order] = np.arange(len(order))
        order = places.argsort(kind="stable")
        return order, ticks[np.nan_to_num(places[order], nan=-1).astype(np.intp)]
    except ValueError:
        if for_windows:
            raise
    order = clock.ticks.argsort(kind="stable")
    return order, np.fmax.accumulate(clock.ticks[order])


def _holes(name: str, ticks: Column, values: Column, place: Place, for_windows: bool) -> Mask:
    try:
        return find_holes(name, ticks, values, place)
    except ValueError:
        if for_windows:
            raise
    return np.diff(ticks) < 0


def _tells_time(clock: Clock) -> bool:
    """A column with no name that holds each whole number once is an index."""
    steps = np.diff(np.sort(clock.ticks))
    is_index = clock.name.startswith("column ") and np.median(steps) == 1 and clock.kind != "date"
    return clock.kind != "counter" and not is_index
