"""Reading a recording."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
from torch import Tensor

from qtorch.data._columns import choose
from qtorch.data._gaps import without_gaps
from qtorch.data._options import Reading
from qtorch.data._sensors import as_sensors
from qtorch.data._source import naming, open_table
from qtorch.data._table import label


class Recording(NamedTuple):
    """A recording's samples and its columns' names, as :func:`load_recording` returns them.

    It is a named tuple, so it unpacks as ``samples, channels``.

    Args:
        samples: a quaternion for each of the file's T rows, ``(T, 4)`` in float64. Four columns
            fill w, x, y and z. Three fill x, y and z, and leave the real part w at zero.
        channels: the names of those columns, in the same order. A column without a name is called
            by its position from 0, as in ``"column 2"``.

    Example:
        >>> from qtorch.data import Recording
        >>> wind = Recording(torch.tensor([[0.0, 3.0, 4.0, 0.0]]).double(), ("u", "v", "w"))
        >>> samples, channels = wind
        >>> dict(zip(channels, samples[0, -len(channels) :].tolist()))
        {'u': 3.0, 'v': 4.0, 'w': 0.0}
    """

    samples: Tensor
    channels: tuple[str, ...]


def read_recording(
    path: str | PathLike[str], columns: Sequence[str | int] | None = None, **options: Any
) -> Tensor:
    r"""Read three or four columns of a file as a tensor of quaternions, one for each row.

    This is :func:`load_recording` without the columns' names. See there for the kinds of file, the
    choice of columns and the errors.

    Args:
        path: the file.
        columns: three or four names, or positions from 0. By default, the numeric columns other
            than time stamps and counters.
        **options: the keyword options of :func:`load_recording`.

    Returns:
        The samples in float64. With three columns, the real part is zero.

    Shape:
        - output: ``(T, 4)``, for a file of T rows

    Example:
        This logger writes decimal commas, and -9999 for a lost reading.

        >>> import pathlib, tempfile
        >>> from qtorch.data import read_recording
        >>> lines = ["u;v;w", "1,5;2;3", "-9999;4;5", "2,5;6;7"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "wind.csv")
        ...     _ = path.write_text("\n".join(lines))
        ...     samples = read_recording(path, missing=-9999, interpolate=True)
        >>> samples.tolist()
        [[0.0, 1.5, 2.0, 3.0], [0.0, 2.0, 4.0, 5.0], [0.0, 2.5, 6.0, 7.0]]
    """
    return load_recording(path, columns, **options).samples


def load_recording(
    path: str | PathLike[str],
    columns: Sequence[str | int] | None = None,
    *,
    interpolate: bool = False,
    missing: float | Sequence[float] | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    skiprows: int | Sequence[int] | None = None,
    skipfooter: int | None = None,
    header: int | Literal["infer"] | None = "infer",
    sep: str | None = None,
    comment: str | None = None,
    encoding: str | None = None,
    keep_outliers: bool = False,
) -> Recording:
    r"""Read three or four columns of a file as quaternions, together with the columns' names.

    The file may be text, ``.xlsx``, ``.npy``, WAV, MATLAB's ``.mat`` or Parquet, which is told from
    its content. It may be compressed, and may hold up to 500 MB once unpacked. The separator,
    encoding, decimal mark, header and any lines around the table are found from the file itself.
    :doc:`/recordings` has the rules.

    Args:
        path: the file.
        columns: three or four names, or positions from 0, taken in the order given. Four become
            w, x, y, z, and three become a pure quaternion's x, y, z. By default, the numeric
            columns other than time stamps and counters. These keep the file's order, unless they
            are named w, x, y, z or x, y, z after any common prefix, and are then sorted so.
        interpolate: whether to fill gaps, linearly by row, and at the ends with the nearest value.
            Otherwise a gap is an error.
        missing: the number, or numbers, that the logger writes for a gap, such as -9999.
        decimal: the decimal mark, ``"."`` or ``","``. It is needed only if values such as
            ``1,234`` leave it ambiguous.
        sheet: which table to read, if the file has several: a workbook's sheet, a MATLAB variable,
            or a kind of NMEA sentence (a serial instrument's ``$NAME,...`` lines).
        skiprows: how many lines to leave out at the top, or a list of lines, counted from 0.
            ``0`` says that doubtful lines at the top are samples.
        skipfooter: how many lines to leave out at the bottom, with ``0`` likewise.
        header: the line of names, counted from 0 among all that ``skiprows`` leaves, blank or not.
            The lines above it are left out. ``None`` says that the columns have no names.
        sep: the separator: a character, ``" "`` for runs of spaces, or a regular expression.
        comment: what starts a line that is no row, or ``""`` if nothing does.
        encoding: any that Python knows, such as ``"cp1251"``.
        keep_outliers: whether a value that stands far from all others in its column, as -9999
            does, is a reading. Otherwise it is an error, unless ``missing`` makes it a gap.

    Returns:
        A :class:`Recording`: the samples ``(T, 4)`` in float64, for T rows, and the columns' names.

    Raises:
        FileNotFoundError: if there is no such file.
        ValueError: for a gap, with its line and column, and for a file that is damaged, too large
            or ambiguous. Messages number lines from 1, as editors do, and quote the option to pass.

    Example:
        The title and the time stamps are left out, and the real part ``qw`` is put first.

        >>> import pathlib, tempfile
        >>> from qtorch.data import load_recording
        >>> lines = ["# Trial 7", "time,qx,qy,qz,qw", "0.00,0,0,0,1", "0.01,0.6,0,0,0.8"]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "pose.csv")
        ...     _ = path.write_text("\n".join(lines))
        ...     samples, channels = load_recording(path)
        >>> channels
        ('qw', 'qx', 'qy', 'qz')
        >>> samples.tolist()
        [[1.0, 0.0, 0.0, 0.0], [0.8, 0.6, 0.0, 0.0]]
    """
    if columns is not None and (
        isinstance(columns, str) or len(columns) not in (3, 4) or any(map(np.ndim, columns))
    ):
        raise ValueError(f"columns must be three or four names or positions, got {columns!r}")
    by_hand = (skiprows, skipfooter, header, sep, comment, encoding, keep_outliers)
    file, reading = Path(path).expanduser(), Reading(interpolate, missing, decimal, sheet, *by_hand)
    reading.check()
    with naming(file):
        table = open_table(file, reading, columns)
        positions, names = choose(table, columns)
        channels = tuple(label(names, position) for position in positions)
        values = without_gaps(table, positions, channels, reading)
    return Recording(as_sensors(values, [len(channels)])[:, 0], channels)
