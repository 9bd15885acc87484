"""A table's columns, in a group for each quaternion."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._sensors import by_sensor
from qtorch.lightning._data.scaled import as_quaternions

#: Columns by name or position, flat or in a list for each quaternion.
Grouped = Sequence[int | str | list[int | str]]


def grouped_columns(name: str, columns: Grouped) -> list[list[int | str]]:
    if isinstance(columns, str) or not columns:
        raise ValueError(f"{name} must be a list of columns, got {columns!r}")
    singles = [column for column in columns if isinstance(column, int | str)]
    if len(singles) == len(columns):
        sensors = by_sensor([str(column) for column in singles])
        return [[*sensor] for sensor in sensors] if sensors else [singles]
    groups = [[each] if isinstance(each, int | str) else list(each) for each in columns]
    if not all(1 <= len(group) <= 4 for group in groups):
        raise ValueError(f"each list in {name} is a quaternion, of 1 to 4 columns, got {columns}")
    return groups


def flat(groups: list[list[int | str]]) -> list[int | str]:
    return [column for group in groups for column in group]


def check_same_columns(
    kind: str, trained: list[list[str]], names: list[list[str]], source: Path
) -> None:
    """Refuse the checkpoint's columns in other places. Columns of other names were asked for."""
    then, now = np.hstack(trained).tolist(), np.hstack(names).tolist()
    if [*map(len, trained)] != [*map(len, names)] or any(
        old != new and new in then and not new.startswith("column ")
        for old, new in zip(then, now, strict=True)
    ):
        raise ValueError(
            f"{source}: the checkpoint was trained on the {kind} {trained}, not {names}: give those"
        )


def quaternions_of(values: NDArray[np.float64], groups: list[list[int | str]]) -> Tensor:
    parts = torch.tensor(values, device="cpu").split([*map(len, groups)], 1)
    return torch.cat([as_quaternions(part) for part in parts], 1)
