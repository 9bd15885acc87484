"""HAPT's raw recordings, cut into windows of its six activities."""

import io
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._archive import read_members
from qtorch.data._download import PublicSet
from qtorch.data._source import naming

HAPT = PublicSet(
    "HAPT",
    "https://archive.ics.uci.edu/static/public/341/"
    "smartphone+based+recognition+of+human+activities+and+postural+transitions.zip",
    "4ac4ae064227c07045a99551876b54d204837e995e298b6488559e209b3deb09",
    "hapt.zip",
)
#: Those numbered 1 to 6. The higher numbers are transitions between postures.
ACTIVITIES = ("walking", "upstairs", "downstairs", "sitting", "standing", "lying")
#: The publisher's split.
TEST_SUBJECTS = (2, 4, 9, 10, 12, 13, 18, 20, 24)
# The publisher's windows: 2.56 s at 50 Hz, overlapping by half.
_LENGTH, _HOP = 128, 64


class Windows(NamedTuple):
    #: ``(n, 2, 128, 3)``: acceleration in g, and angular velocity in rad/s.
    vectors: Tensor
    activities: Tensor
    subjects: Tensor


def read_hapt(path: Path) -> Windows:
    with naming(path):
        files, budget = read_members(path, r"labels\.txt|(acc|gyro)_exp\d+_user\d+\.txt")

    def table(name: str, width: int, dtype: type) -> NDArray[Any]:
        if name not in files:
            raise FileNotFoundError(
                f"{path} has no {name}. Give HAPT's zip archive, or a folder with its RawData"
            )
        with naming(f"{path}: {name}"):
            budget.spend(4 * len(files[name]))
            with warnings.catch_warnings(action="ignore"):  # NumPy warns of an empty file
                text = io.StringIO(files[name].decode("utf-8-sig"), newline=None)
                values: NDArray[Any] = np.loadtxt(text, dtype, ndmin=2)
            if values.shape[1] != width or not np.isfinite(values).all():
                raise ValueError(f"each line must hold {width} finite numbers")
        return values

    recordings: dict[str, list[NDArray[np.float32]]] = {}
    windows, labels = [], []
    for experiment, subject, activity, first, last in table("labels.txt", 5, int).tolist():
        if not 1 <= activity <= len(ACTIVITIES):
            continue
        name = f"exp{experiment:02}_user{subject:02}.txt"
        if name not in recordings:
            recordings[name] = [table(f"{kind}_{name}", 3, np.float32) for kind in ("acc", "gyro")]
        if not 1 <= first <= last <= min(map(len, recordings[name])):
            raise ValueError(f"{path}: labels.txt names rows {first} to {last}, which {name} lacks")
        starts = range(first - 1, last - _LENGTH + 1, _HOP)
        with naming(path):  # labels may name the same rows any number of times
            budget.spend(len(starts) * 2 * _LENGTH * 3 * 4)
        for start in starts:
            windows.append([sensor[start : start + _LENGTH] for sensor in recordings[name]])
            labels.append((activity - 1, subject))
    if not windows:
        raise ValueError(f"{path}: labels.txt names no activity of {_LENGTH} rows or more")
    return Windows(torch.from_numpy(np.array(windows)), *torch.from_numpy(np.array(labels)).T)
