"""The table in a MATLAB file."""

import io
import math
import struct
import zlib
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch.data._columns import finder
from qtorch.data._formats.binary import library
from qtorch.data._limit import Budget, parsing, table_bytes
from qtorch.data._table import MOST_CHANNELS

#: A name, and a NumPy array or an HDF5 dataset, which is not read until it is chosen.
_Variable = tuple[str, Any]

# Beside a longer table, a matrix of up to this many rows is taken for a calibration.
_CALIBRATION_ROWS = 16
# Version 5's numbers for types of data, classes of array, and flags.
_DTYPES = dict(zip([1, 2, 3, 4, 5, 6, 7, 9, 12, 13], "bBhHiIfdqQ", strict=True))
_MATRIX, _COMPRESSED, _CELL, _STRUCT, _NUMERIC = 14, 15, 1, 2, range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800


def read_mat(
    content: bytes, variable: str | None, wanted: Sequence[str], budget: Budget
) -> pd.DataFrame:
    """The variables of one length, side by side: the length of those ``wanted``, if any are.

    A struct's fields are named as in ``imu.acc``, and a matrix's columns as in ``acc 1``.
    """
    h5py = library("h5py", "a .mat file of version 7.3") if 2 in content[124:126] else None
    found: dict[str, Any] = {}
    with parsing(".mat file"):
        for name, array in _version_7(content, h5py) if h5py else _version_5(content, Budget()):
            found[f"{name}_{len(found)}" if name in found else name] = array
    sizes = {name: [n for n in array.shape[::-1] if n != 1] for name, array in found.items()}
    shapes = {name: _shape(*size) for name, size in sizes.items() if len(size) in (1, 2)}
    if variable is not None:
        if not (chosen := {n: s for n, s in shapes.items() if f"{n}.".startswith(f"{variable}.")}):
            raise ValueError(f"there is no variable {variable!r}: choose among {_listed(shapes)}")
        shapes = chosen
    shapes = _of_one_length(shapes, wanted)
    parts = []
    for name, (rows, width) in shapes.items():
        budget.spend(table_bytes(rows, width))
        with parsing(".mat file"):
            array = _loaded(found[name], budget).T.reshape(sizes[name][0], -1)
        parts.append(pd.DataFrame(array if len(array) == rows else array.T, copy=False))
    frame, names = pd.concat(parts, axis=1, ignore_index=True), _names(shapes)
    is_named = len(shapes) > 1 or any(map(finder(names), wanted))
    return frame.set_axis(names, axis=1) if is_named else frame


def _shape(rows: int, columns: int = 1) -> tuple[int, int]:
    """With the samples in the rows."""
    return (columns, rows) if columns > max(rows, MOST_CHANNELS) else (rows, columns)


def _names(shapes: dict[str, tuple[int, int]]) -> list[str]:
    Budget().spend(table_bytes(0, sum(width for _, width in shapes.values())))
    return [f"{v} {n + 1}" if w > 1 else v for v, (_, w) in shapes.items() for n in range(w)]


def _listed(shapes: dict[str, tuple[int, int]]) -> str:
    return str(dict(list(shapes.items())[:30])) + ", ..." * (len(shapes) > 30)


def _of_one_length(
    shapes: dict[str, tuple[int, int]], wanted: Sequence[str]
) -> dict[str, tuple[int, int]]:
    groups: dict[int, dict[str, tuple[int, int]]] = defaultdict(dict)
    for name, shape in shapes.items():
        groups[shape[0]][name] = shape
    names = _names(shapes) if wanted else []
    lengths = [rows for rows, width in shapes.values() for _ in range(width)] if wanted else []
    asked = {names[n]: lengths[n] for found in map(finder(names), wanted) for n in found}
    if len(set(asked.values())) > 1:
        raise ValueError(f"the columns must have one length, got {asked}")
    if asked:
        return groups[max(asked.values())]
    longest, tables = max(groups, default=0), []
    for rows, group in groups.items():
        widths = [width for _, width in group.values()]
        is_series = (
            rows > _CALIBRATION_ROWS or rows == longest or (rows > 4 and widths.count(1) > 2)
        )
        if is_series and sum(widths) >= 3:
            tables.append(group)
    if len(tables) == 1:
        return tables[0]
    if not shapes:
        raise ValueError(
            "it has no variable of real numbers. Save a MATLAB table or timetable by writetable "
            "or parquetwrite instead"
        )
    problem = "differ in length" if len(groups) > 1 else "make no table of three columns"
    raise ValueError(
        f"its numeric variables, {_listed(shapes)}, {problem}: name the columns, or choose a "
        "variable with the sheet option"
    )


def _version_5(content: bytes, budget: Budget) -> Iterator[_Variable]:
    """SciPy's reader has no limit, and some damaged files crash the process in it."""
    order = "<" if content[126:128] == b"IM" else ">"

    def elements(data: memoryview) -> Iterator[tuple[int, memoryview]]:
        while data:
            kind, size = struct.unpack_from(f"{order}II", data)
            start, end = 8, 8 + size + (kind != _COMPRESSED) * (-size % 8)
            if kind >> 16:  # up to four bytes, inside the tag
                kind, size, start, end = kind & 0xFFFF, kind >> 16, 4, 8
            if start + size > len(data):
                raise ValueError("it is cut short")
            yield kind, data[start : start + size]
            data = data[end:]

    def variables(kind: int, data: memoryview, name: str | None) -> Iterator[_Variable]:
        budget.spend(table_bytes(0, 1) + len(name or ""))
        if kind == _COMPRESSED and name is None:
            tag = zlib.decompressobj().decompress(data[:1024], 8)
            size = 8 + struct.unpack(f"{order}II", tag)[1]
            budget.spend(size)
            inflated = (stream := zlib.decompressobj()).decompress(data, size + 8)
            if not stream.eof:
                raise ValueError("a variable is cut short")
            kind, data = next(elements(memoryview(inflated)))
        if kind != _MATRIX:
            raise ValueError("a variable is damaged")
        parts = elements(data)
        flags = struct.unpack_from(f"{order}I", next(parts)[1])[0] if data else 0
        if (form := flags & 0xFF) not in (_CELL, _STRUCT, *_NUMERIC) or flags & _COMPLEX:
            return
        shape, own = np.frombuffer(next(parts)[1], f"{order}u4")[:33].tolist(), next(parts)[1]
        if not (name := name or str(own, "latin-1")):  # the insides of objects and functions
            return
        if form in _NUMERIC:
            kind, data = next(parts)
            array = np.frombuffer(data, order + _DTYPES[kind]).reshape(shape[::-1])
            if array.size:
                yield name, array != 0 if flags & _LOGICAL else array
        elif math.prod(shape) == 1 and form == _CELL:
            yield from variables(*next(parts), name)
        elif math.prod(shape) == 1:
            step, fields = struct.unpack(f"{order}i", next(parts)[1])[0], next(parts)[1]
            for start, part in zip(range(0, len(fields), step or 1), parts, strict=True):
                field = str(fields[start : start + step], "latin-1").partition("\0")[0]
                yield from variables(*part, f"{name}.{field}")

    for element in elements(memoryview(content)[128:]):
        yield from variables(*element, None)


def _version_7(content: bytes, h5py: Any) -> list[_Variable]:
    found: list[_Variable] = []
    structs = {""}

    def note(path: str, item: Any) -> None:
        if path.rpartition("/")[0] not in structs or path.startswith("#"):
            return
        form = np.asarray(item.attrs.get("MATLAB_class", "")).astype(str).item()
        if {"MATLAB_sparse", "MATLAB_empty", "MATLAB_object_decode"} & set(item.attrs):
            return
        if isinstance(item, h5py.Group) and form in ("struct", ""):
            structs.add(path)
        # External and virtual datasets would read other files. No link is visited.
        is_own = isinstance(item, h5py.Dataset) and not (item.external or item.is_virtual)
        if is_own and form not in ("char", "logical") and item.dtype.kind in "iuf" and item.size:
            found.append((path.replace("/", "."), item))

    h5py.File(io.BytesIO(content)).visititems(note)
    return found


def _loaded(stored: Any, budget: Budget) -> NDArray[Any]:
    if chunk := getattr(stored, "chunks", None):
        # HDF5 holds one whole chunk, and some kilobytes for each.
        count = math.prod(-(-size // step) for size, step in zip(stored.shape, chunk, strict=True))
        budget.spend(math.prod(chunk) * stored.dtype.itemsize + 4000 * count)
    return np.asarray(stored).astype(stored.dtype.newbyteorder("="), copy=False)
