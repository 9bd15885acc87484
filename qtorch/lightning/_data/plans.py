"""Choosing a split in which no held-out example is a near copy of one that is trained on."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qtorch.data._clocks.timeline import Timeline
from qtorch.lightning._data.neighbours import memory, overlapping
from qtorch.lightning._data.repeats import copies
from qtorch.lightning._data.splitting import (
    NEW,
    SPARE,
    TRAIN,
    VAL,
    Indices,
    Roles,
    by_group,
    by_row,
    by_unit,
    in_blocks,
    with_every_class,
)

_FEWEST_RUNS, _SHORTEST_RUN = 3, 4


class Plan(NamedTuple):
    """A role for each example, and which examples tell of one another."""

    roles: Roles
    #: Each numbers the examples' units, such as runs, people or copies. A unit has one role.
    ties: tuple[Indices, ...] = ()
    #: Each has the examples' places in time, and how far each must be from another split's.
    margins: tuple[tuple[Indices, Indices], ...] = ()

    def kept_apart(self, roles: Roles) -> Roles:
        """Spare each example that is tied or close to one that a network knows better."""
        roles = roles.copy()
        for known in (TRAIN, VAL):
            sources, near = roles == known, np.zeros(len(roles), bool)
            for units in self.ties:
                near |= np.isin(units, units[sources])
            for places, margin in self.margins:
                taken = np.sort(places[sources])
                first = taken.searchsorted(places - margin)
                near |= taken.searchsorted(places + margin, "right") > first
            roles[near & (roles > known)] = SPARE
        return roles

    def completed(self, roles: Roles) -> Roles:
        """Give each NEW example its unit's role, or else the planned one."""
        result = self.roles
        for units in self.ties:
            earliest = np.full(units.max() + 1, NEW, np.int8)
            np.minimum.at(earliest, units[roles != SPARE], roles[roles != SPARE])
            result = np.where(earliest[units] == NEW, result, earliest[units])
        return np.where(roles == NEW, result, roles)

    def with_copies(self, values: NDArray[Any], labels: Indices) -> "Plan":
        ids = copies(values, labels)
        return self if ids is None else self._replace(ties=(*self.ties, ids))


def at_random(x: NDArray[Any], labels: Indices, fractions: tuple[float, float]) -> Plan:
    """For independent examples: a share of each class, with any copies together."""
    plan = Plan(by_row(labels, *fractions)).with_copies(x.reshape(len(x), -1), labels)
    if (plan.kept_apart(plan.roles) == SPARE).any():
        return plan._replace(roles=by_unit(plan.ties[0], labels, *fractions))
    if len(np.unique(labels[plan.roles == TRAIN])) < len(np.unique(labels)):
        units = plan.ties[0] if plan.ties else np.arange(len(labels))
        return plan._replace(roles=with_every_class(plan.roles, units, labels, *fractions))
    return plan


def by_groups(
    values: NDArray[Any], labels: Indices, groups: Indices, fractions: tuple[float, float]
) -> Plan:
    """For examples of several people or the like: whole groups."""
    roles = with_every_class(by_group(groups, *fractions), groups, labels, *fractions)
    return Plan(roles, (groups,)).with_copies(values, labels)


def divides_a_source(plan: Plan, labels: Indices, answers: NDArray[Any], sources: Indices) -> bool:
    """Whether sources such as devices each have one label or target, yet lie in several splits.

    A network could then tell the answer by knowing the source, as it could by knowing a run.
    """
    _, first, source = np.unique(sources, return_index=True, return_inverse=True)
    if np.bincount(labels[first]).min() < _FEWEST_RUNS or (answers != answers[first[source]]).any():
        return False
    roles = plan.kept_apart(plan.roles)
    return bool(np.isin(sources[roles > SPARE], sources[roles == TRAIN]).any())


def of_arrays(
    x: NDArray[Any], labels: Indices, fractions: tuple[float, float], by_target: bool
) -> Plan:
    """For examples of any shape, with no clock to tell whether they were cut from a series."""
    values, order = x.reshape(len(x), -1), np.arange(len(x))
    if found := overlapping(x):
        order, series, overlap = found
        plan = in_time(values, labels, Timeline(order, series, series), fractions, overlap + 1)
        return plan._replace(margins=(*plan.margins, _overlaps(*found)))
    if memory(values, labels, order, by_target):
        return in_time(values, labels, Timeline(order, 0 * order, 0 * order), fractions)
    return at_random(values, labels, fractions)


def as_given(x: NDArray[Any], labels: Indices, roles: Roles) -> Plan:
    """For the files' own splits, which may share copies, or the steps of overlapping windows."""
    found = overlapping(x)
    plan = Plan(roles, margins=(_overlaps(*found),) if found else ())
    return plan.with_copies(x.reshape(len(x), -1), labels)


def _overlaps(order: Indices, series: Indices, overlap: int) -> tuple[Indices, Indices]:
    places = np.arange(len(order)) + series * overlap
    return places[order.argsort()], np.full(len(order), overlap)


def in_time(
    values: NDArray[Any],
    labels: Indices,
    timeline: Timeline,
    fractions: tuple[float, float],
    span: int = 1,
) -> Plan:
    """For a log: whole runs of each class, or three blocks of a class that has too few runs.

    An example has ``span`` rows.
    """
    order, count = timeline.order, len(labels)
    ordered, places = labels[order], np.arange(count)
    runs = runs_of(ordered, timeline.sessions)
    # Runs of a few rows are a label that flickers, in a signal that does not.
    flickers = np.mean(np.bincount(runs) * span < _SHORTEST_RUN) > 1 / 3
    # A hole may be a mere dropout, so it divides a run only if its class needs more of them.
    pieces = runs_of(ordered, timeline.stretches)
    runs = runs_of(runs, pieces * _has_few(runs, ordered))
    blocked = _has_few(runs, ordered) | flickers
    units = runs_of(runs, places * blocked)
    roles = np.empty(count, np.int8)
    if not blocked.all():
        # The last runs are held out, since runs that are close in time share any slow drift.
        _, first, run = np.unique(runs[~blocked], return_index=True, return_inverse=True)
        roles[~blocked] = in_blocks(ordered[~blocked][first], *fractions)[0][run]
    margins = []
    if blocked.any():
        roles[blocked], shortest = (part[blocked] for part in in_blocks(ordered, *fractions))
        margin, reach = np.zeros(count, np.intp), memory(values, labels, order)
        margin[blocked] = np.minimum(reach + 1, (shortest + 1) // 3)
        # Another class's rows tell of a row only where labels flicker and the signal does not.
        margins.append((places if flickers and reach else places + ordered * 2 * count, margin))
    back = order.argsort()
    plan = Plan(roles[back], (units[back],), tuple((p[back], m[back]) for p, m in margins))
    if (ids := copies(values, labels)) is None:
        return plan
    # In a log that was pasted in twice, the held-out end would be a copy of what is trained on.
    held = ids[plan.roles != TRAIN]
    if len(held) and np.isin(held, ids[plan.roles == TRAIN]).mean() > 0.5:
        first = order[np.unique(ids[order], return_index=True)[1]]
        once = in_time(values[first], labels[first], timeline.of_rows(first), fractions, span)
        margins = [(p[ids], m[ids]) for p, m in once.margins]
        plan = Plan(once.roles[ids], (once.ties[0][ids],), tuple(margins))
    return plan._replace(ties=(*plan.ties, ids))


def runs_of(*keys: NDArray[Any]) -> Indices:
    """Numbers from 0 that rise wherever a key changes."""
    return np.append(0, np.any([key[1:] != key[:-1] for key in keys], 0).cumsum())


def _has_few(runs: Indices, labels: Indices) -> NDArray[np.bool_]:
    """For each example, whether its class has too few runs for each split to get one."""
    return np.bincount(labels[np.diff(runs, prepend=-1) > 0])[labels] < _FEWEST_RUNS
