"""Telling copies of an example from examples that are equal by chance, as small integers are."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.lightning._data.splitting import Indices

_MOST_COLUMNS, _FEWEST_ROWS_A_CLASS = 64, 4


def row_ids(*tables: NDArray[Any]) -> Indices:
    """A number from 0 for each row of these arrays ``(n, d)`` in turn, the same for equal rows."""
    hashes = [
        pd.util.hash_pandas_object(pd.DataFrame(table, copy=False), index=False).to_numpy()
        if table.shape[1] <= _MOST_COLUMNS
        else np.fromiter((hash(row.tobytes()) for row in table), np.int64)
        for table in tables
    ]
    return pd.factorize(np.concatenate(hashes))[0]


def chance_of_equals(values: NDArray[Any], labels: Indices) -> float:
    """The share of rows that would have an equal in their class, if columns were independent."""
    if values.shape[1] > _MOST_COLUMNS:
        return 0.0
    others = np.bincount(labels)[labels] - 1
    expected = others.astype(np.float64)
    for column in values.T:
        cells = pd.factorize(column, use_na_sentinel=False)[0]
        cells = pd.factorize(cells * (labels.max() + 1) + labels)[0]
        expected *= (np.bincount(cells)[cells] - 1) / np.maximum(others, 1)
        if expected.sum() < 0.01:
            return 0.0
    return float(np.mean(-np.expm1(-expected)))


def copies(values: NDArray[Any], labels: Indices) -> Indices | None:
    """The rows' :func:`row_ids`, if more of them are equal than chance explains."""
    ids = row_ids(values)
    counts = np.bincount(ids)
    if len(counts) == len(ids) or len(counts) < _FEWEST_ROWS_A_CLASS * max(labels.max() + 1, 2):
        return None
    # Rows of different classes can be equal too.
    chance = max(chance_of_equals(values, strata) for strata in (labels, 0 * labels))
    expected = chance * len(ids)
    return ids if (counts[ids] > 1).sum() > 1.25 * expected + 4 * expected**0.5 else None
