"""Several sensors of one recording: each is three or four columns, and becomes a quaternion."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._columns import (
    axis_order,
    choose,
    finder,
    matches,
    without_clocks,
    without_unit,
)
from qtorch.data._table import Table, label

#: Names or positions: all in one list, or in a list for each sensor.
Columns = Sequence[str | int] | Sequence[Sequence[str | int]]

# The most sensors that are taken without being asked for. Of more, a user likely wants only some.
_MOST_FOUND = 4


class Choice(NamedTuple):
    positions: Sequence[int]
    #: All the columns' names, sensor after sensor.
    channels: Sequence[str]
    #: How many columns each sensor has.
    sizes: Sequence[int]


def components(sizes: Sequence[int]) -> list[int]:
    """Each channel's place among the ``4 * sensors`` numbers of a sample."""
    return [4 * n + part for n, size in enumerate(sizes) for part in range(4 - size, 4)]


def windows_of(samples: Tensor, taps: int) -> Tensor:
    """Views ``(T − taps + 1, taps * sensors, 4)`` of ``(T, sensors, 4)``, oldest sample first."""
    sensors = samples.shape[1]
    return samples.flatten(0, 1).unfold(0, taps * sensors, sensors).mT


def distinct(channels: Sequence[str]) -> list[str]:
    """The names with any repeat numbered, as in ``x #2``, so that they can head a table."""
    times = [channels[: place + 1].count(name) for place, name in enumerate(channels)]
    return [name if n == 1 else f"{name} #{n}" for name, n in zip(channels, times, strict=True)]


def as_sensors(values: NDArray[np.float64], sizes: Sequence[int]) -> Tensor:
    """``(T, channels)`` as ``(T, sensors, 4)``. Three channels get a real part of zero."""
    padded = np.zeros((len(values), 4 * len(sizes)))
    padded[:, components(sizes)] = values
    return torch.from_numpy(padded).unflatten(1, (-1, 4))


def check_columns(columns: Columns | None) -> None:
    if columns is None:
        return
    groups = _given_groups(columns)
    if isinstance(columns, str) or (
        any(len(group) not in (3, 4) for group in groups)
        if groups
        else len(columns) in (0, 1, 2, 5)
    ):
        raise ValueError(
            f"columns must be three or four names or positions for each sensor, got {columns!r}"
        )


def choose_sensors(table: Table, columns: Columns | None) -> Choice:
    """The chosen columns. By default, every sensor that the names show, or else a single one."""
    check_columns(columns)
    columns = _found_sensors(table) if columns is None else columns
    groups = [] if columns is None else _given_groups(columns)
    flat: Any = [column for group in groups for column in group] if groups else columns
    positions, names = choose(table, flat)
    channels = [label(names, position) for position in positions]
    return Choice(positions, channels, [len(group) for group in groups] or _sensor_sizes(channels))


def choose_like(
    table: Table, columns: Columns | None, channels: Sequence[str], sizes: Sequence[int]
) -> Choice:
    """The columns that a model was fitted to, by their names, unless ``columns`` names others."""

    def mismatch(problem: str) -> ValueError:
        return ValueError(f"the model was fitted to the columns {list(channels)}, but {problem}")

    check_columns(columns)
    if columns is None:
        has_names = any(table.names)
        columns = [name if (n := unnamed_position(name)) is None else n for name in channels]
        names = [name for name in columns if isinstance(name, str)]
        if has_names and not names:
            raise mismatch("this one names its columns, so choose them in that order")
        if names and not has_names:
            raise mismatch("this one names no columns, so give their positions")
        finders = [finder(row) for row in table.headers]
        if lacking := [n for n in names if not any(find(n) for find in finders)]:
            found = [table.names[column] for column in table.numeric][:60]
            raise mismatch(f"this one lacks {lacking}: choose their like among {found}")
    flat: Any = [column for group in _given_groups(columns) for column in group] or columns
    positions, header = choose(table, flat)
    chosen = [label(header, position) for position in positions]
    for column, old, new in zip(flat, channels, chosen, strict=False):
        if (
            unnamed_position(old) is not None
            or unnamed_position(new) is not None
            or matches(old, [new])
        ):
            continue
        if matches(new, channels) or not matches(str(column), [new]):
            raise mismatch(f"this choice gives the columns {chosen}: name them, in that order")
    if len(chosen) != len(channels):
        raise mismatch(f"this choice gives the columns {chosen}")
    return Choice(positions, channels, sizes)


def unnamed_position(channel: str) -> int | None:
    """The position in a name such as ``column 2``, which an unnamed column gets."""
    match = re.fullmatch(r"column (\d+)", channel)
    return int(match[1]) if match else None


def by_sensor(channels: Sequence[str]) -> list[list[str]] | None:
    """The names of each sensor, if they show several, as ``ax ay az gx gy gz`` do."""
    runs = [list(run) for _, run in itertools.groupby(channels, _stem)]
    return runs if len(runs) > 1 and all(len(run) in (3, 4) for run in runs) else None


def _sensor_sizes(channels: Sequence[str]) -> list[int]:
    """Divide channels into sensors: by their names if possible, else into threes, else fours."""
    if sensors := by_sensor(channels):
        return [len(sensor) for sensor in sensors]
    count = len(channels)
    for size in (3, 4):
        if count and count % size == 0:
            return [size] * (count // size)
    raise ValueError(
        f"{count} columns divide into neither threes nor fours: give each sensor's columns as a "
        "list of their own, or on the command line after their own --columns"
    )


def _given_groups(columns: Sequence[Any]) -> list[Sequence[str | int]]:
    groups = [group for group in columns if np.ndim(group)]
    if groups and len(groups) < len(columns):
        raise ValueError(f"columns must be one list, or a list for each sensor, got {columns!r}")
    return groups


def _found_sensors(table: Table) -> list[list[int]] | None:
    """Each sensor's columns, if the names divide all the channels into several sensors."""
    if not table.headers or len(table.numeric) < 6:
        return None
    names = table.names
    channels = without_clocks(table, names)
    runs = [list(run) for _, run in itertools.groupby(channels, lambda c: _stem(names[c]))]
    if not 2 <= len(runs) <= _MOST_FOUND or any(len(run) not in (3, 4) for run in runs):
        return None
    axes = [_stem_and_axis(name)[1] for name in names]
    if any(len({axes[column] for column in run}) < len(run) for run in runs):
        return None
    return [axis_order(run, axes) or run for run in runs]


def _stem(name: str) -> str:
    return _stem_and_axis(name)[0]


def _stem_and_axis(name: str) -> tuple[str, str]:
    """Split a name into what its sensor's columns share and its axis: ``acc_`` and ``x``."""
    name = without_unit(name)
    match = re.fullmatch(r"(.*)([wxyz])(\d*|[ _.].*)|(.*[ _.])(\d)", name, re.IGNORECASE)
    if match is None:
        return name, ""
    return (f"{match[1]}/{match[3]}", match[2]) if match[2] else (match[4], match[5])
