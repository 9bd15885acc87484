"""Filling a table's gaps, or saying where the first one is."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._attitudes import continuous_signs
from qtorch.data._options import Reading
from qtorch.data._outliers import find_outliers, written
from qtorch.data._table import Table


def with_gaps(
    table: Table, positions: Sequence[int], channels: Sequence[str], reading: Reading
) -> NDArray[np.float64]:
    """The values of these columns. A gap is NaN if it may be filled, and is otherwise refused."""
    values = table.values(positions)
    with np.errstate(over="ignore"):  # a file of float32 holds -999.9 as another number
        codes = [*reading.missing_codes, *np.array(reading.missing_codes, np.float32)]
    values[coded := np.isin(values, codes)] = np.nan
    if (gaps := np.isnan(values)).any() and not reading.interpolate:
        raise ValueError(_first_gap(table, values, coded, positions, channels))
    if not reading.keep_outliers:
        _refuse_outliers(table, values, channels, reading)
    if (empty := gaps.all(0)).any():
        raise ValueError(f"the column {channels[int(empty.argmax())]!r} holds no numbers")
    return values


def without_gaps(
    table: Table, positions: Sequence[int], channels: Sequence[str], reading: Reading
) -> NDArray[np.float64]:
    """The values of these columns, with their gaps filled linearly or else refused."""
    values = with_gaps(table, positions, channels, reading)
    if not np.isnan(values).any():
        return values
    # Halfway from q to −q lies no rotation at all. The readings get their own signs back.
    signs = 1 if (found := continuous_signs(values)) is None else found
    return pd.DataFrame(values * signs).interpolate(limit_direction="both").to_numpy() * signs


def _refuse_outliers(
    table: Table, values: NDArray[np.float64], channels: Sequence[str], reading: Reading
) -> None:
    found = [find_outliers(column) for column in values.T]
    if not any(found):
        return
    index = next(index for index, outliers in enumerate(found) if outliers)
    column = values[:, index]
    row = int(np.isin(column, found[index]).argmax())
    codes = ", ".join(map(written, sorted({*reading.missing_codes}.union(*found))))
    raise ValueError(
        f"{table.place(row)}, column "
        f"{channels[index].removeprefix('column ')!r}: {written(column[row])} stands apart from "
        f"the readings, as a code for a lost one does. To fill such gaps, give {codes} to the "
        "missing option, with interpolate. If it is a reading, use the keep_outliers option"
    )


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
    where, problem = table.place(row), table.describe_gap(row, positions[gaps[0, 1]])
    index = gaps[gaps[:, 0] == row][-1, 1] if "cut short" in problem else gaps[0, 1]
    problem = "it holds the missing-value code" if coded[row, index] else problem
    rows = len(set(gaps[:, 0]))
    others = f" ({rows} rows have gaps)" if rows > 1 else ""
    can_fill = not np.isnan(values[:, index]).all()
    return f"{where}, column {channels[index].removeprefix('column ')!r}: {problem}{others}. " + (
        "Mend it, or use the interpolate option" if can_fill else "No cell in it is a reading"
    )
