"""The table in a MATLAB file."""

import io
import struct
import warnings
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._binary import library, parsing
from qtorch.data._limit import MAX_BYTES, check_size, check_unpacked
from qtorch.data._table import MOST_CHANNELS, Table

Variables = dict[str, NDArray[Any]]

_HEADER_BYTES, _COMPRESSED, _PIECE = 128, 15, 1 << 12
# Beside a longer table, a matrix of up to this many rows is taken for a calibration.
_CALIBRATION_ROWS = 16


def read_mat(content: bytes, variable: str | None) -> Table:
    """The variables of one length, side by side. A struct's fields are named as in ``imu.acc``."""
    is_hdf5 = 2 in content[124:126]
    found = _from_hdf5(content) if is_hdf5 else _from_version_5(content)
    series = {name: _samples_in_rows(array) for name, array in found.items() if _is_series(array)}
    if variable is not None:
        chosen = {n: a for n, a in series.items() if f"{n}.".startswith(f"{variable}.")}
        if not chosen:
            raise ValueError(f"there is no variable {variable!r}: choose one of {list(series)}")
        series = chosen
    series = _of_one_length(series)
    if len(series) == 1:
        return Table(pd.DataFrame(next(iter(series.values()))))
    names = [
        name if array.shape[1] == 1 else f"{name} {n + 1}"
        for name, array in series.items()
        for n in range(array.shape[1])
    ]
    return Table(pd.DataFrame(np.hstack(list(series.values()))), [names])


def _is_series(array: NDArray[Any]) -> bool:
    return array.dtype.kind in "iuf" and array.ndim in (1, 2) and array.size > 1


def _samples_in_rows(array: NDArray[Any]) -> NDArray[Any]:
    if 1 in array.shape or array.ndim == 1:
        return array.reshape(-1, 1)
    return array.T if array.shape[1] > max(len(array), MOST_CHANNELS) else array


def _of_one_length(series: Variables) -> Variables:
    by_length: dict[int, Variables] = defaultdict(dict)
    for name, array in series.items():
        by_length[len(array)][name] = array
    tables = [
        table
        for length, table in by_length.items()
        if sum(array.shape[1] for array in table.values()) >= 3
        and (length > _CALIBRATION_ROWS or length == max(by_length))
    ]
    shapes = {name: array.shape for name, array in series.items()}
    if not tables:
        raise ValueError(
            f"its numeric variables, {shapes}, make no table of three columns. Save a MATLAB table "
            "or timetable by writetable or parquetwrite instead"
        )
    if len(tables) > 1:
        raise ValueError(
            f"its variables differ in length: choose one of {shapes} with the sheet option"
        )
    return tables[0]


def _from_version_5(content: bytes) -> Variables:
    matlab = library("scipy.io", "a .mat file")
    with parsing(".mat"):
        size = _unpacked_size(content)
    check_unpacked(size)
    with parsing(".mat"), warnings.catch_warnings(action="ignore"):
        return dict(_fields(matlab.loadmat(io.BytesIO(content), simplify_cells=True), ""))


def _unpacked_size(content: bytes) -> int:
    """SciPy would unpack any amount. This stops counting at the limit."""
    tag = struct.Struct("<II" if content[126:128] == b"IM" else ">II")
    start, size = _HEADER_BYTES, 0
    while start + tag.size <= len(content):
        kind, length = tag.unpack_from(content, start)
        start, end = start + tag.size, min(start + tag.size + length, len(content))
        stream = zlib.decompressobj()
        for place in range(start, end, _PIECE):
            piece = content[place : min(place + _PIECE, end)]
            size += len(stream.decompress(piece) if kind == _COMPRESSED else piece)
            if size > MAX_BYTES:
                return size
        start = end
    return size


def _fields(struct: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in struct.items():
        if isinstance(value, Mapping):
            yield from _fields(value, f"{prefix}{name}.")
        elif isinstance(value, np.ndarray) and not name.startswith("__"):
            yield prefix + name, value


def _from_hdf5(content: bytes) -> Variables:
    h5py = library("h5py", "a .mat file of version 7.3")
    sets: dict[str, Any] = {}

    def note(name: str, item: Any) -> None:
        is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if (
            is_own
            and name[0] != "#"
            and item.attrs.get("MATLAB_class") not in (b"char", b"logical")
        ):
            sets[name.replace("/", ".")] = item

    with parsing(".mat"):
        file = h5py.File(io.BytesIO(content))
        file.visititems(note)
    with file:
        check_size(sum(item.nbytes for item in sets.values()))
        with parsing(".mat"):
            return {name: np.asarray(item).T for name, item in sets.items()}  # stored by columns
