"""Reading a recording."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qtorch.data._columns import choose
from qtorch.data._sensors import Columns, Sensors, check_columns, read_sensors
from qtorch.data._source import naming, open_table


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
    """Read three or four columns of text, ``.xlsx``, ``.npy``, WAV, ``.mat`` or Parquet.

    The file may be compressed, and may hold up to 500 MB once unpacked. The separator, encoding,
    decimal mark, header and any lines around the table are found from the file itself.

    Args:
        path: the file.
        columns: names or 0-based positions, taken in the order given. Three give pure quaternions.
            By default, the numeric columns other than time stamps and counters. Those are put in
            order only if they are named w, x, y, z or x, y, z, after any common prefix.
        interpolate: fill gaps linearly by row, and at the ends with the nearest value.
        missing: the number, or numbers, that the logger writes for a gap, such as -9999.
        decimal: ``"."`` or ``","``, where the values leave it ambiguous.
        sheet: which table, where the file has several: a workbook's sheet, a MATLAB variable, or
            the name of an NMEA sentence.

    Raises:
        ValueError: for a gap, naming its line and column, and for whatever is ambiguous.
    """
    if columns is not None and (
        isinstance(columns, str) or len(columns) not in (3, 4) or any(map(np.ndim, columns))
    ):
        raise ValueError(f"columns must be three or four names or positions, got {columns!r}")
    file = Path(path).expanduser()
    with naming(file):
        table = open_table(file, decimal, sheet)
        columns = choose(table, None)[0] if columns is None else columns
        samples, channels, _ = read_sensors(table, columns, interpolate, missing)
    return Recording(samples[:, 0], channels)


def load_sensors(
    path: str | PathLike[str],
    columns: Columns | None = None,
    *,
    decimal: str | None = None,
    sheet: str | None = None,
    **gaps: Any,
) -> Sensors:
    """As :func:`load_recording`, for any number of sensors."""
    check_columns(columns)
    file = Path(path).expanduser()
    with naming(file):
        return read_sensors(open_table(file, decimal, sheet), columns, **gaps)
