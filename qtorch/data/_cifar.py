"""CIFAR-10, in its publisher's binary and Python formats."""

import io
import pickle
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._archive import read_members
from qtorch.data._download import PublicSet

CIFAR10 = PublicSet(
    "CIFAR-10",
    "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
    "c4a38c50a1bc5f3a1c5537f2155ab9d68f9f25eb1ed8d9ddda3db29a59bca1dd",
    "cifar-10-binary.tar.gz",
)
CLASSES = ("airplane", "automobile", "bird", "cat", "deer", "dog", "frog", "horse", "ship", "truck")

_BATCHES = {"train": [f"data_batch_{n}" for n in range(1, 6)], "test": ["test_batch"]}
# A label, and then the red, green and blue planes.
_RECORD = 1 + 3 * 32 * 32
_ARRAY_PARTS = {
    ("numpy", "ndarray"),
    ("numpy", "dtype"),
    ("numpy.core.multiarray", "_reconstruct"),
    ("numpy._core.multiarray", "_reconstruct"),
    ("_codecs", "encode"),
}


def read_cifar(path: Path) -> dict[str, tuple[Tensor, Tensor]]:
    """RGB bytes ``(n, 3, 32, 32)`` and labels for "train" and "test", or {} if it has no batch."""
    files = read_members(path, r"(data_batch_[1-5]|test_batch)(\.bin)?")
    splits = {}
    for split, names in _BATCHES.items() if files else ():
        records = torch.from_numpy(np.concatenate([_records(path, files, name) for name in names]))
        splits[split] = records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0].long()
    return splits


def _records(path: Path, files: dict[str, bytes], name: str) -> NDArray[np.uint8]:
    if name not in files and f"{name}.bin" not in files:
        raise FileNotFoundError(f"{path} has some of CIFAR-10's batches, but not {name}")
    try:
        if f"{name}.bin" in files:
            records = np.frombuffer(files[f"{name}.bin"], np.uint8)
        else:
            batch = _ArraysOnly(io.BytesIO(files[name]), encoding="bytes").load()
            records = np.column_stack([np.array(batch[b"labels"], np.uint8), batch[b"data"]])
        if records.dtype != np.uint8 or not records.size or records.size % _RECORD:
            raise ValueError(f"it does not hold whole records of {_RECORD} bytes")
        if records.reshape(-1, _RECORD)[:, 0].max() >= len(CLASSES):
            raise ValueError("it has a label above 9")
    except Exception as error:  # a damaged pickle raises many kinds
        raise ValueError(f"{path}: {name} is no batch of CIFAR-10: {error}") from None
    return records.reshape(-1, _RECORD)


class _ArraysOnly(pickle.Unpickler):
    """An ordinary unpickler would run whatever code the file names."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) not in _ARRAY_PARTS:
            raise pickle.UnpicklingError(f"it names {module}.{name}, which is no part of an array")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)
