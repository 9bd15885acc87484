"""Putting rows in the order of their clock, and finding where it skips or runs back.

Each function takes ``place``, which says where a row is in the file, for its errors.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qtorch.data._clocks.reading import Clock, Column

Rows = NDArray[np.intp]
Mask = NDArray[np.bool_]
Place = Callable[[int], str]

#: Ends each error that the clock option settles.
AS_THEY_STAND = "To take the rows as they stand, set the clock option to none"

# A step this many times the usual one is a hole, unless the clock jitters as much.
_HOLE = 1.7
# Steps in a block over which the rate is measured, and the ratio of two rates that differ.
_BLOCK, _OTHER_RATE = 16, 1.4
# Long steps may be the clock's habit if they come at least this often.
_LONGEST_BATCH = 64
# A clock that loses its battery goes back by more seconds than this, to a year such as 2000.
_RESET = 3e8


def in_time_order(clock: Clock, values: Column, place: Place) -> tuple[Rows, Column]:
    """The rows, oldest first, and their ticks. Sessions that overlap keep the file's order.

    A row that repeats an earlier one's tick and ``values`` is left out.
    """
    rows, known = np.arange(len(clock.ticks)), np.isfinite(clock.ticks)
    ticks = clock.ticks if known.all() else np.interp(rows, rows[known], clock.ticks[known])
    if (np.diff(ticks) > 0).all():
        return rows, ticks
    if (np.diff(ticks) < 0).sum() > (np.diff(ticks) > 0).sum():
        rows = rows[::-1]
    # Under a coarse clock some equal rows are ordinary, but not that every tick has only one value.
    ties, repeated = np.mean(np.diff(ticks) == 0), _repeated(ticks[rows], values[rows])
    if ties < 0.1 or repeated.sum() > 0.99 * ties * (len(rows) - 1):
        rows = rows[~repeated]
    steps = np.diff(ticks[rows])
    if not (back := steps < 0).any():
        return rows, ticks[rows]
    order = rows[np.argsort(ticks[rows], kind="stable")]
    ordered = np.diff(ticks[order])
    even = np.mean(np.abs(ordered - np.median(ordered)) < 0.1 * np.median(ordered))
    usual = np.median(steps[steps > 0])
    if back.sum() > 0.2 * np.count_nonzero(steps) and usual > 3 * np.median(ordered[ordered > 0]):
        steady = np.mean(np.abs(ordered - np.median(ordered)) < np.median(ordered) / 2) > 0.75
        if not (known.all() and ordered.all() and (steady or clock.kind == "date")):
            raise ValueError(
                f"{place(rows[back.argmax() + 1])}: the clock {clock.name!r} is out of order, and "
                f"is too uneven or coarse to sort the rows by. Sort them. {AS_THEY_STAND}"
            )
        return order, ticks[order]
    # Sorting would shuffle overlapping sessions together, which shows as crowded ticks.
    apart = (ordered < 0.6 * usual).sum() <= ((steps >= 0) & (steps < 0.6 * usual)).sum()
    # Without dates, a session that starts lower is a later one, unless the two fit together.
    fit = (ordered > _HOLE * usual).sum() <= (steps > _HOLE * usual).sum()
    if apart and not fit and clock.kind == "date":
        _check_not_set_back(clock.name, steps, values, rows, order, place)
        rows = order
    elif (apart and fit) or (back.sum() >= 3 and even > 0.9 and ordered.all()):
        rows = order
    return rows, ticks[rows]


def _check_not_set_back(
    name: str, steps: Column, values: Column, rows: Rows, order: Rows, place: Place
) -> None:
    """Refuse to sort dated parts where the clock may be wrong, and not their order."""
    back = np.flatnonzero(steps < 0)
    joins = np.flatnonzero(np.diff(order) * (rows[-1] - rows[0]) < 0)
    runs_on = jump(values[rows], back) < 2 and jump(values[order], joins) > 3
    if runs_on or -steps.min() > max(_RESET, 100 * steps.clip(min=0).sum()):
        raise ValueError(
            f"{place(rows[back[0] + 1])}: the clock {name!r} runs back, as if it was reset or "
            f"lacks AM and PM. If the file's parts are in the wrong order, sort them. "
            f"{AS_THEY_STAND}"
        )


def _repeated(ticks: Column, values: Column) -> Mask:
    order, repeated = np.argsort(ticks, kind="stable"), np.zeros(len(ticks), bool)
    ties = np.flatnonzero(np.diff(ticks[order]) == 0)
    first, second = values[order[ties]], values[order[ties + 1]]
    repeated[order[ties + 1]] = ((first == second) | (np.isnan(first) & np.isnan(second))).all(1)
    return repeated


def find_holes(name: str, ticks: Column, values: Column, place: Place) -> Mask:
    """For each row after the first, whether the clock skips or runs back just before it."""
    steps = np.diff(ticks)
    forward, holes = steps[steps > 0], steps < 0
    if len(forward) < 2 or (not holes.any() and forward.max() < _OTHER_RATE * forward.min()):
        return holes
    # Rows that share a stamp, or that arrive together after a delay, are one bunch.
    bunched = np.quantile(forward, 0.8, method="lower") / 20
    apart = np.flatnonzero(steps > max(np.median(forward) / 3, bunched))
    sizes = np.diff(np.r_[-1, apart, len(steps)])
    usual = _local_median(steps[apart])
    ratios = steps[apart] / usual
    moved = np.flatnonzero(steps > bunched)
    limit = _limit(steps[moved] / np.interp(moved, apart, usual))
    # A larger bunch than usual makes up for the wait beside it.
    extra = np.maximum(np.maximum(sizes[:-1], sizes[1:]) / np.median(sizes) - 1, 0)
    long = ratios - np.floor(extra) > limit
    if _is_habit(apart[long], ratios[long], values):
        wait = np.median(ratios[long])
        long[long] = ratios[long] > wait * _limit(ratios[long] / wait)
    else:
        for rows, each in ((apart, steps[apart] / sizes[1:]), (moved, steps[moved])):
            if (change := _change_of_rate(each)) is not None:
                raise ValueError(
                    f"near {place(rows[change])}, the clock {name!r} changes its rate, so samples "
                    f"are uneven: keep the rows of one rate, or resample. {AS_THEY_STAND}"
                )
    holes = steps < min(0, 2 - limit) * np.median(usual)
    holes[apart[long]] = True
    return holes


def _local_median(steps: Column) -> Column:
    """The usual step around each one, which follows a rate that drifts."""
    if (count := len(steps) // (4 * _BLOCK)) < 2:
        return np.full(len(steps), np.median(steps))
    medians = np.median(steps[: count * 4 * _BLOCK].reshape(count, -1), 1)
    return np.interp(np.arange(len(steps)), (np.arange(count) + 0.5) * 4 * _BLOCK, medians)


def _limit(ratios: Column) -> float:
    """The longest step that is still jitter, given the steps' ratios to the usual one."""
    # The short steps measure the jitter, since holes are all among the long ones.
    low, usual, high = np.quantile(ratios, [0.25, 0.5, 0.9])
    spread, skewed = 2 * (usual - low), min((usual / low) ** 7, (high / usual) ** 3.6)
    most = max(3, 1 + 15 * spread)
    limit = max(_HOLE, 1 + 4 * spread, min(skewed, most))
    # Jitter may have a long tail, which ends where the steps' lengths leave a gap.
    tail = np.sort(np.r_[ratios[ratios <= limit].max(initial=1), ratios[ratios > limit]])
    ends = np.r_[(tail[1:] > 1.2 * tail[:-1]) | (tail[1:] > most), True]
    return float(max(limit, tail[ends.argmax()] * (1 + 1e-9)))


def _is_habit(long: Rows, ratios: Column, values: Column) -> bool:
    """Whether these long steps keep coming while the signal runs on over them.

    Batches, rounded stamps and business days are so.
    """
    if len(long) < 3 or (spacing := np.median(np.diff(long))) > _LONGEST_BATCH:
        return False
    low, high = np.quantile(np.diff(long), [0.25, 0.75])
    throughout = len(long) * spacing > len(values) / 2
    regular = high - low <= max(1, spacing / 4) or np.median(ratios) > 3 * spacing
    return bool(throughout and regular and jump(values, long) < 1.5 + 1 / len(long) ** 0.5)


def jump(values: Column, steps: Rows) -> float:
    """How many times further than in other steps the signal typically moves in these."""
    moves = np.abs(np.diff(values, axis=0))
    known = np.isfinite(moves)
    moves[~known] = 0
    moves = (moves / np.maximum(moves.sum(0), 1e-300)).sum(1)
    inside = np.zeros(len(moves), bool)
    inside[steps] = True
    here, others = (moves[part & known.any(1)] for part in (inside, ~inside))
    return float(np.median(here) / others.mean()) if len(here) and others.any() else 1.0


def _change_of_rate(steps: Column) -> int | None:
    """About where one steady rate gives way to another."""
    blocks = steps[: len(steps) // _BLOCK * _BLOCK].reshape(-1, _BLOCK)
    if len(blocks) < 2:
        return None
    low, rates, high = np.quantile(blocks, [0.125, 0.5, 0.875], 1)
    steady = np.flatnonzero(high - low < 0.3 * rates)
    if 2 * len(steady) < len(blocks):
        return None
    changes = np.flatnonzero(np.abs(np.diff(np.log(rates[steady]))) > np.log(_OTHER_RATE))
    if not len(changes):
        return None
    before, after = steady[changes[0] : changes[0] + 2]
    near = np.log(blocks[before : after + 1].ravel())
    nearer = np.abs(near - np.log(rates[after])) - np.abs(near - np.log(rates[before]))
    return int(before * _BLOCK + nearer.cumsum().argmax() + 1)
