"""Telling from the examples alone that they were cut from one series."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.lightning._data.repeats import row_ids
from qtorch.lightning._data.splitting import Indices

_MOST_COLUMNS, _MOST_PAIRS = 32, 10_000
# So many devices may take turns, and a row is then like one that far back.
_MOST_TURNS = 8
_MOST_CHANNELS, _FEWEST_STEPS = 12, 8
# A trend is taken out in so many parts. No whole number, so that they match no runs of one length.
_PARTS = 12.618


def is_sorted(values: NDArray[Any]) -> bool:
    """Whether any column of these rows only rises or only falls."""
    return bool(_sorts(np.diff(values.reshape(len(values), -1), axis=0)).any())


def _sorts(steps: NDArray[Any]) -> NDArray[np.bool_]:
    return np.asarray(steps.any(0) & ((steps >= 0).all(0) | (steps <= 0).all(0)))


def memory(values: NDArray[Any], labels: Indices, order: Indices, by_target: bool = False) -> int:
    """About how many examples in this order stay alike. It is 0 if no neighbours are.

    They are alike if a column's ranks, less their class's mean, correlate beyond doubt. Sorting
    ``by_target`` or by an input gives other columns a trend, which does not count.
    """
    count = len(order)
    columns = np.unique(np.linspace(0, values.shape[1] - 1, _MOST_COLUMNS).astype(int))

    def alike(lag: int) -> bool:
        first = np.arange(0, count - lag, count // _MOST_PAIRS + 1)
        rows = order[places := np.concatenate([first, first + lag])]
        parts = (places * _PARTS / count).astype(np.intp)
        return _correlate(values[rows[:, None], columns], labels[rows], parts, by_target)

    lag = 2 * next(filter(alike, range(1, min(_MOST_TURNS, count // 2) + 1)), 0)
    while 0 < lag < count // 2 and alike(lag):
        lag *= 2
    return lag


def _correlate(pairs: NDArray[Any], labels: Indices, parts: Indices, by_target: bool) -> bool:
    """Whether the first half of these rows tells of the second."""
    ranks = pd.DataFrame(pairs).rank()

    def centred(*keys: Indices) -> list[NDArray[np.float64]]:
        means = ranks.groupby([*keys]).transform("mean")
        return np.split(np.nan_to_num((ranks - means).to_numpy()), 2)

    before, after = centred(labels)
    sorts = _sorts((after - before)[np.equal(*np.split(labels, 2))])
    if by_target or sorts.any():
        before, after = centred(labels, parts)
    products, variance = before * after, (before**2 + after**2).sum(0) / 2
    alike = products.sum(0) > np.maximum(0.2 * variance, 4.5 * np.linalg.norm(products, axis=0))
    # A table that is sorted by a column is no log, unless all its other columns are alike too.
    others = alike[~sorts & (variance > 0)]
    return bool(others.all() and others.any() if sorts.any() else others.any())


def overlapping(x: NDArray[Any]) -> tuple[Indices, Indices, int] | None:
    """If examples are windows that overlap: their order, their series, and how many share a step.

    Most of them then end as exactly one other begins, along their first or their last dimension.
    """
    layouts = [np.moveaxis(x, axis, 1) for axis in sorted({1, x.ndim - 1})]
    # Windows that were flattened channel by channel each start with one channel's whole series.
    counts = range(2, min(_MOST_CHANNELS, x.shape[1] // _FEWEST_STEPS) + 1) if x.ndim == 2 else ()
    layouts += [x[:, : x.shape[1] // count] for count in counts if x.shape[1] % count == 0]
    for windows in layouts:
        for hop in _likely_hops(windows):
            parts = windows[:, :-hop], windows[:, hop:]
            heads, tails = np.split(row_ids(*(part.reshape(len(x), -1) for part in parts)), 2)
            once = np.all(
                [np.bincount(ids, minlength=2 * len(x)) == 1 for ids in (heads, tails)], 0
            )
            linked = once[tails] & (heads != tails)
            if linked.mean() > 0.4:
                starting = np.zeros(2 * len(x), np.intp)
                starting[heads] = np.arange(len(x))
                following = np.where(linked, starting[tails], -1)
                return *_chains(following), (windows.shape[1] - 1) // hop
    return None


def _likely_hops(windows: NDArray[Any]) -> list[int]:
    """The first shifts at which a few windows go on as another begins."""
    firsts = windows[:, 0].reshape(len(windows), -1)
    hops = []
    for window in windows[:: len(windows) // 8 + 1]:
        ids = row_ids(firsts, window.reshape(len(window), -1))
        starts, steps = ids[: len(windows)], ids[len(windows) :]
        for hop in np.flatnonzero(np.isin(steps[1:], starts))[:256] + 1:
            others = windows[np.flatnonzero(starts == steps[hop])[:1024], :-hop]
            if (others == window[hop:]).reshape(len(others), -1).all(1).sum() == 1:
                hops.append(int(hop))
                break
    return [hop for hop in sorted(set(hops)) if hops.count(hop) > 1]


def _chains(following: Indices) -> tuple[Indices, Indices]:
    """The examples, each before the one that follows it, and the number of each one's chain."""
    after, order, chains = following.tolist(), [], []
    seen = bytearray(len(after))
    heads = np.setdiff1d(np.arange(len(after)), following).tolist()
    for chain, example in enumerate([*heads, *range(len(after))]):  # the rest are rings
        while example >= 0 and not seen[example]:
            seen[example] = True
            order.append(example)
            chains.append(chain)
            example = after[example]
    return np.array(order), np.array(chains)
