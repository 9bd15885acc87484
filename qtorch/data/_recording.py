"""Reading a recording."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch.data._columns import choose, label
from qtorch.data._source import open_source
from qtorch.data._table import ArrayTable, Table, TextTable


class Recording(NamedTuple):
    """Quaternion samples, and the names of the three or four columns that they came from."""

    #: ``(T, 4)`` in float64. With three columns, the real part is zero.
    samples: Tensor
    channels: tuple[str, ...]


def read_recording(
    path: str | PathLike[str], columns: Sequence[str | int] | None = None, **options: Any
) -> Tensor:
    """The samples ``(T, 4)`` of :func:`load_recording`, which describes the arguments."""
    return load_recording(path, columns, **options).samples


def load_recording(
    path: str | PathLike[str],
    columns: Sequence[str | int] | None = None,
    *,
    interpolate: bool = False,
    missing: float | Sequence[float] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Recording:
    """Read three or four columns of delimited text, ``.xlsx`` or ``.npy``, of up to 500 MB.

    The separator, encoding, decimal mark, header and any lines around the table are found from
    the file itself.

    Args:
        path: the file.
        columns: names or 0-based positions, taken in the order given. Three give pure quaternions.
            By default, the numeric columns other than time stamps and counters. Those are put in
            order only if they are named w, x, y, z or x, y, z, after any common prefix.
        interpolate: fill gaps linearly by row, and at the ends with the nearest value.
        missing: the number, or numbers, that the logger writes for a gap, such as -9999.
        decimal: ``"."`` or ``","``, where the values leave it ambiguous.
        sheet: which sheet of a workbook, where several hold tables.

    Raises:
        ValueError: for a gap, naming its line and column, and for whatever is ambiguous.
    """
    check_option("decimal", decimal, (None, ".", ","))
    if columns is not None and (isinstance(columns, str) or len(columns) not in (3, 4)):
        raise ValueError(f"columns must be three or four names or positions, got {columns!r}")
    file = Path(path).expanduser()
    try:
        table = open_table(file, decimal, sheet)
        positions, names = choose(table, columns)
        channels = tuple(label(names, position) for position in positions)
        values = without_gaps(table, positions, channels, interpolate, missing)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
    padded = np.pad(values, ((0, 0), (4 - len(channels), 0)))
    return Recording(torch.from_numpy(np.ascontiguousarray(padded)), channels)


def open_table(file: Path, decimal: str | None, sheet: str | None) -> Table:
    source = open_source(file, sheet)
    return TextTable(source, decimal) if isinstance(source, str) else ArrayTable(source)


def without_gaps(
    table: Table,
    positions: Sequence[int],
    channels: Sequence[str],
    interpolate: bool,
    missing: float | Sequence[float] | None,
) -> NDArray[np.float64]:
    """The values of these columns, with their gaps filled or else refused."""
    values = table.values(positions)
    coded = np.isin(values, [] if missing is None else missing)
    values[coded] = np.nan
    if not np.isnan(values).any():
        return values
    if not interpolate:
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
        "Mend the file, or use the interpolate option"
    )
