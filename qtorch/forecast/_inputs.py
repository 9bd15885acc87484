"""A recording from a path, a tensor, an array or a DataFrame."""

import re
from collections.abc import Callable, Sequence
from os import PathLike
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._columns import matches
from qtorch.data._options import Reading
from qtorch.data._sensors import (
    Columns,
    Sensors,
    as_sensors,
    check_columns,
    components,
    read_sensors,
)
from qtorch.data._source import naming, open_table
from qtorch.data._table import MOST_CHANNELS, Table, array_table, frame_table
from qtorch.lightning._data.recording import sample_eeg

Samples = str | PathLike[str] | Tensor | NDArray[Any] | pd.DataFrame


class Input(NamedTuple):
    #: What to call it in a report.
    source: str
    table: Table
    #: The columns of a bare array, all of which are channels.
    own_columns: Columns | None = None
    file: Path | None = None


def open_input(
    samples: Samples | Callable[[Reading], Input] | None, reading: Reading, columns: object = None
) -> Input:
    if samples is None:
        eeg = sample_eeg()
        frame = pd.DataFrame(eeg.samples[:, 0].numpy(), columns=list(eeg.channels))
        return Input("matplotlib's sample EEG", frame_table(frame))
    if isinstance(samples, (str, PathLike)):
        with naming(file := Path(samples).expanduser()):
            return Input(str(file), open_table(file, reading, columns), file=file)
    if isinstance(samples, pd.DataFrame):
        with naming("the DataFrame"):
            return Input("the DataFrame", frame_table(samples))
    if isinstance(samples, Tensor):
        tensor = samples.detach().cpu()
        return _of_array(
            "the tensor", (tensor.double() if tensor.is_floating_point() else tensor).numpy()
        )
    if isinstance(samples, np.ndarray):
        return _of_array("the array", samples)
    if isinstance(samples, FunctionType):  # the command's, which also checks its folder
        opened: Input = samples(reading)
        return opened
    raise TypeError(
        f"samples must be a path, a tensor, an array or a DataFrame, got {type(samples).__name__}"
    )


def _of_array(source: str, array: NDArray[Any]) -> Input:
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(float), np.nan)
    with naming(source):
        if array.dtype.names:
            return Input(source, array_table(array))
        if array.ndim not in (2, 3) or (array.ndim == 3 and array.shape[2] not in (3, 4)):
            raise ValueError(
                f"its shape must be (rows, channels), or (rows, sensors, 3 or 4), got {array.shape}"
            )
        width = int(np.prod(array.shape[1:]))
        table, size = array_table(array.reshape(len(array), width)), array.shape[-1]
        if width < 3:
            raise ValueError(f"three or four columns are needed, but its shape is {array.shape}")
        if width > max(len(array), MOST_CHANNELS):
            raise ValueError(f"its shape is {array.shape}, but rows must be samples: transpose it")
        if size not in (3, 4):
            return Input(source, table, range(width))
    # A real part of zero only pads a pure quaternion.
    pure = [
        size == 4 and not sensor[:, 0].any()
        for sensor in array.reshape(len(array), -1, size).swapaxes(0, 1)
    ]
    return Input(
        source, table, [range(n * size + skip, (n + 1) * size) for n, skip in enumerate(pure)]
    )


def read(given: Input, columns: Columns | None, reading: Reading) -> Sensors:
    check_columns(columns)
    with naming(given.source):
        columns = given.own_columns if columns is None else columns
        return read_sensors(given.table, columns, reading)


def read_like(
    given: Input,
    columns: Columns | None,
    reading: Reading,
    channels: Sequence[str],
    sizes: Sequence[int],
) -> Sensors:
    """Read the columns that a model was fitted to: by name if both have names, else in order."""
    has_names = bool(given.table.headers) and any(given.table.headers[0])
    ends = np.cumsum(sizes)
    if columns is None and given.own_columns is None:
        places = [_position(name) for name in channels]
        if has_names and None not in places:
            raise _mismatch(given, channels, "names its columns, so choose them in that order")
        if not has_names and None in places:
            raise _mismatch(given, channels, "names no columns, so give their positions")
        wanted = [
            name if place is None else place for name, place in zip(channels, places, strict=True)
        ]
        if lacking := [
            name
            for name in wanted
            if isinstance(name, str) and not any(matches(name, row) for row in given.table.headers)
        ]:
            found = [given.table.headers[0][column] for column in given.table.numeric][:60]
            raise _mismatch(given, channels, f"lacks {lacking}, and has the columns {found}")
        columns = wanted
    if columns is not None and not any(map(np.ndim, columns)) and len(columns) == len(channels):
        flat: Any = columns
        columns = [flat[end - size : end] for end, size in zip(ends, sizes, strict=True)]
    sensors = read(given, columns, reading)
    if len(sensors.channels) != len(channels) or any(
        _position(old) is None and _position(new) is None and not matches(old, [new])
        for old, new in zip(channels, sensors.channels, strict=True)
    ):
        raise _mismatch(given, channels, f"gives the columns {list(sensors.channels)}")
    if list(sensors.sizes) != list(sizes):
        values = sensors.samples.flatten(1)[:, components(sensors.sizes)]
        return as_sensors(values.numpy(), channels, sizes)
    return sensors._replace(channels=tuple(channels))


def _position(channel: str) -> int | None:
    """The position in a name such as ``column 2``, which an unnamed column gets."""
    match = re.fullmatch(r"column (\d+)", channel)
    return int(match[1]) if match else None


def _mismatch(given: Input, channels: Sequence[str], problem: str) -> ValueError:
    return ValueError(
        f"the model was fitted to the columns {list(channels)}, but {given.source} {problem}"
    )
