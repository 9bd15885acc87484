"""A recording from a path, a tensor, an array or a DataFrame."""

from collections.abc import Callable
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
from qtorch.data._sensors import Columns, choose_like, choose_sensors
from qtorch.data._series import ClockOption, Series, read_series
from qtorch.data._source import naming, open_table
from qtorch.data._table import MOST_CHANNELS, Table, array_table, frame_table
from qtorch.forecast._winner import Setup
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
        return Input("matplotlib's sample EEG", sample_eeg())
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


def read(
    given: Input,
    columns: Columns | None,
    reading: Reading,
    clock: ClockOption,
    like: Setup | None = None,
) -> Series:
    """The chosen columns in time, or those that the model ``like`` was fitted to."""
    table, columns = given.table, given.own_columns if columns is None else columns
    with naming(given.source):
        if like is None:
            return read_series(table, choose_sensors(table, columns), reading, clock)
        choice = choose_like(table, columns, like.channels, like.sensor_sizes)
        if clock is None and like.clock and any(matches(like.clock, row) for row in table.headers):
            clock = like.clock
        return read_series(table, choice, reading, clock, like.mean)
