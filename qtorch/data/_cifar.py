"""CIFAR-10, in its publisher's binary and Python formats."""

import io
import pickle
import pickletools
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch.data._archive import read_members
from qtorch.data._download import PublicSet
from qtorch.data._limit import parsing
from qtorch.data._source import naming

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
_ARRAY_PARTS = {"ndarray", "dtype", "_reconstruct"}


def read_cifar(path: Path) -> dict[str, tuple[Tensor, Tensor]]:
    """RGB bytes ``(n, 3, 32, 32)`` and labels for "train" and "test", or {} if it has no batch."""
    with naming(path):
        files, _ = read_members(path, r"(data_batch_[1-5]|test_batch)(\.bin)?")
    splits = {}
    for split, names in _BATCHES.items() if files else ():
        records = torch.from_numpy(np.concatenate([_records(path, files, name) for name in names]))
        splits[split] = records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0].long()
    return splits


def _records(path: Path, files: dict[str, bytes], name: str) -> NDArray[np.uint8]:
    if name not in files and f"{name}.bin" not in files:
        raise FileNotFoundError(f"{path} has some of CIFAR-10's batches, but not {name}")
    with naming(path), parsing(f"batch {name}"):
        binary = files.get(f"{name}.bin")
        records = _unpickled(files[name]) if binary is None else np.frombuffer(binary, np.uint8)
        if records.dtype != np.uint8 or not records.size or records.size % _RECORD:
            raise ValueError(f"it does not hold whole records of {_RECORD} bytes")
        if records.reshape(-1, _RECORD)[:, 0].max() >= len(CLASSES):
            raise ValueError("it has a label above 9")
    return records.reshape(-1, _RECORD)


def _unpickled(content: bytes) -> NDArray[Any]:
    for count, (code, place, _) in enumerate(pickletools.genops(content)):
        # Each step makes an object, and a PUT sets aside room for every place below its own.
        if count > 1000 + len(content) // 20 or ("PUT" in code.name and int(place or 0) > count):
            raise ValueError("it is not a pickle of images")
    loaded = _Unpickler(io.BytesIO(content), encoding="latin-1").load()
    batch = {k.decode() if isinstance(k, bytes) else k: value for k, value in loaded.items()}
    labels = (
        batch["labels"].array().tolist() if isinstance(batch["labels"], _Part) else batch["labels"]
    )
    return np.column_stack([np.frombuffer(bytes(list(labels)), np.uint8), batch["data"].array()])


class _Part:
    """Stands for an array or a dtype, and only keeps what the pickle says about it."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments

    def __setstate__(self, state: Any) -> None:
        self.state = state

    def array(self) -> NDArray[Any]:
        _, shape, dtype, by_columns, data = self.state
        data = data.encode("latin-1") if isinstance(data, str) else data
        values = np.frombuffer(data, dtype.state[1] + dtype.arguments[0])
        return values.reshape(shape, order="F" if by_columns else "C")


class _Unpickler(pickle.Unpickler):
    """Calls nothing that the file names. Even NumPy's constructors could take any memory."""

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == ("_codecs", "encode"):  # how protocol 2 writes bytes
            return lambda text, _: text
        if module.partition(".")[0] != "numpy" or name not in _ARRAY_PARTS:
            raise pickle.UnpicklingError(f"it names {module}.{name}, which is no part of an array")
        return _Part
