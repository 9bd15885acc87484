"""Filling a table's gaps, or saying where the first one is."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._options import Reading
from qtorch.data._table import Table


def without_gaps(
    table: Table, positions: Sequence[int], channels: Sequence[str], reading: Reading
) -> NDArray[np.float64]:
    """The values of these columns, with their gaps filled or else refused."""
    values = table.values(positions)
    coded = np.isin(values, [] if reading.missing is None else reading.missing)
    values[coded] = np.nan
    if not np.isnan(values).any():
        return values
    if not reading.interpolate:
        raise ValueError(_first_gap(table, values, coded, positions, channels))
    return _fill(values, channels)


def _fill(values: NDArray[np.float64], channels: Sequence[str]) -> NDArray[np.float64]:
    for name, column in zip(channels, values.T, strict=True):
        if np.isnan(column).all():
            raise ValueError(f"the column {name!r} holds no numbers")
    return pd.DataFrame(values).interpolate(limit_direction="both").to_numpy()


def _first_gap(
    table: Table,
    values: NDArray[np.float64],
    coded: NDArray[np.bool_],
    positions: Sequence[int],
    channels: Sequence[str],
) -> str:
    gaps = np.argwhere(np.isnan(values))
    row = gaps[0, 0]
    # In a row that is cut short, the last of its gaps is the cell that is surely missing.
    where, problem = table.describe_gap(row, positions[gaps[0, 1]])
    index = gaps[gaps[:, 0] == row][-1, 1] if "cut short" in problem else gaps[0, 1]
    problem = "it holds the missing-value code" if coded[row, index] else problem
    rows = len(set(gaps[:, 0]))
    others = f" ({rows} rows have gaps)" if rows > 1 else ""
    return (
        f"{where}, column {channels[index].removeprefix('column ')!r}: {problem}{others}. "
        "Mend it, or use the interpolate option"
    )
