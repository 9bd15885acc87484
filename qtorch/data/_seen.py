"""Recognising, in any later series, the stretch that a model was fitted to.

A few short excerpts stand for the stretch, so that a million rows take a few kilobytes.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from qtorch.data._clocks.holes import Rows
from qtorch.data._clocks.reading import Column

#: Plain values, as a checkpoint keeps them.
Stretch = dict[str, Any]

_LENGTH, _MOST_EXCERPTS = 24, 200
# So many of an excerpt's values, exact and in their order, show it though rows are missing.
_ENOUGH = 6


def remember(samples: Tensor, scale: Sequence[float], stop: int) -> Stretch:
    """What to store of the rows before ``stop``."""
    trace = _Trace(samples, scale)
    count = min(stop // _LENGTH, _MOST_EXCERPTS)
    starts = np.linspace(stop - _LENGTH, 0, count).astype(int)[::-1].tolist()
    excerpts = {start: trace.values[start : start + _LENGTH] for start in starts}
    # One that recurs, as in a pause or an exact cycle, would be found in new rows too.
    unique = {at: part.tolist() for at, part in excerpts.items() if len(trace.find(part)) == 1}
    return {"rows": stop, "excerpts": unique}


def recognise(
    stretches: Sequence[Stretch], samples: Tensor, scale: Sequence[float], part: str = "rows"
) -> Tensor:
    """Which rows lie in any of the stretches, each of which is as long as its entry ``part``."""
    seen = torch.zeros(len(samples), dtype=torch.bool, device="cpu")
    if not stretches:
        return seen
    trace = _Trace(samples, scale)
    for stretch in stretches:
        excerpts = stretch["excerpts"].items()
        found = [(row, at) for at, each in excerpts for row in trace.find(np.array(each)).tolist()]
        found += trace.find_remains(stretch["excerpts"])
        if found:
            # Rows may have been added or dropped in between, so each end goes by its own excerpt.
            last = max([each for each in found if each[1] < stretch[part]] or [min(found)])
            start, stop = min(found)[0] - min(found)[1], last[0] - last[1] + stretch[part]
            seen[max(start, 0) : max(stop, 0)] = True
    return seen


class _Trace:
    """One number for each row, which the sign of an attitude does not change."""

    def __init__(self, samples: Tensor, scale: Sequence[float]) -> None:
        weights = np.sqrt(np.arange(len(scale)) + 2) / np.array(scale)
        self.values = (np.abs(samples.flatten(1).numpy()) @ weights).clip(max=1e30)
        self._order = self.values[: max(len(self.values) - _LENGTH + 1, 0)].argsort()
        self._sorted = self.values[self._order]

    def find(self, excerpt: Column) -> Rows:
        """The rows at which it starts, also if a spreadsheet has saved fewer digits."""
        # About a third of the noise, which the fourth difference multiplies by 5.6.
        tolerance = np.median(np.abs(np.diff(excerpt, 4))) / 18 + 1e-12 * excerpt.max()
        low, high = np.searchsorted(self._sorted, excerpt[0] + np.array([-tolerance, tolerance]))
        rows = self._order[low : high + 1]
        for step, value in enumerate(excerpt):
            rows = rows[np.abs(self.values[rows + step] - value) <= tolerance]
        return rows

    def find_remains(self, excerpts: dict[int, list[float]]) -> list[tuple[int, int]]:
        """The rows here and in the stretch of excerpts' values that a thinned copy still has."""
        once = pd.Series(self.values.round(8)).drop_duplicates(keep=False)
        lookup = pd.Index(once)
        found: list[tuple[int, int]] = []
        for start, values in excerpts.items():
            places = lookup.get_indexer(pd.Index(np.round(values, 8)))
            steps = np.flatnonzero(places >= 0)
            rows = once.index.to_numpy()[places[steps]]
            if len(rows) >= _ENOUGH and np.all((np.diff(rows) > 0) & (np.diff(rows) < _LENGTH)):
                found += zip(rows.tolist(), (start + steps).tolist(), strict=True)
        return found
