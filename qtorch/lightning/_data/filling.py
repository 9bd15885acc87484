"""Filling a labelled table's gaps, so that no value passes from one split to another."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._attitudes import continuous_signs
from qtorch.data._clocks.timeline import Timeline
from qtorch.lightning._data.splitting import NEW, Indices, Roles

Values = NDArray[np.float64]


def filled(values: Values, timeline: Timeline, roles: Roles) -> Values:
    """The values, with each gap filled from its own split, and if possible its own stretch.

    A split that has no value at all in a column gets zeros.
    """
    if not np.isnan(values).any():
        return values
    order = timeline.order
    flips = continuous_signs(values[order])  # halfway from q to −q is no attitude
    signs = 1.0 if flips is None else flips
    ordered = values[order] * signs
    for parts in (timeline.stretches * (NEW + 1) + roles[order], roles[order].astype(np.intp)):
        ordered = _interpolated(ordered, parts)
    return np.nan_to_num(ordered * signs)[order.argsort()]


def _interpolated(values: Values, parts: Indices) -> Values:
    """With each gap on the line between its neighbours in the same part, or at the only one."""
    rows = np.arange(len(values))[:, None]
    known = pd.DataFrame(np.where(np.isnan(values), np.nan, rows)).groupby(parts)
    before, after = known.ffill().to_numpy(), known.bfill().to_numpy()
    ends = np.nan_to_num([np.fmin(before, after), np.fmax(before, after)]).astype(np.intp)
    first, last = (np.take_along_axis(values, end, 0) for end in ends)
    line = first + (last - first) * (rows - ends[0]) / np.maximum(ends[1] - ends[0], 1)
    return np.where(np.isnan(before) & np.isnan(after), np.nan, line)
