"""A user's own arrays, from an ``.npz`` file."""

import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtorch.data._split_names import SPLIT_OF

Pair = tuple[NDArray[Any], NDArray[Any] | None]


def read_arrays(path: Path, inputs: str, target: str) -> dict[str, Pair]:
    """(input, target) for "all", or for the splits that the file names, as in ``x_train``."""
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is no whole .npz file. Write one by numpy.savez(path, x=…, y=…)")
    with np.load(path, allow_pickle=False) as file:
        try:
            return _pairs(file, inputs, target)
        except (ValueError, zipfile.BadZipFile, zlib.error, EOFError, MemoryError) as error:
            raise ValueError(f"{path}: {error}") from None


def _pairs(file: Any, inputs: str, target: str) -> dict[str, Pair]:
    def find(name: str, forms: list[str]) -> str | None:
        wanted = [form.format(name) for form in forms]
        alike = [key for key in file.files if key.lower() in map(str.lower, wanted)]
        return next((key for key in wanted if key in alike), next(iter(alike), None))

    forms = {"all": ["{}"]}
    if find(inputs, forms["all"]) is None:
        forms = {}
        for word, split in SPLIT_OF.items():
            forms.setdefault(split, []).extend([f"{{}}_{word}", f"{word}_{{}}"])
    pairs: dict[str, Pair] = {}
    for split, spellings in forms.items():
        if (x := find(inputs, spellings)) is not None:
            pairs[split] = _pair(file, x, find(target, spellings))
    if not pairs:
        raise ValueError(
            f"there is no array {inputs!r} or '{inputs}_train' among {file.files}: "
            "name yours by the options inputs and target"
        )
    return pairs


def _pair(file: Any, x: str, y: str | None) -> Pair:
    inputs, targets = _checked(file, x, "biuf"), None if y is None else _checked(file, y, "biufUS")
    if targets is not None and len(inputs) != len(targets):
        raise ValueError(f"{x} and {y} must have as many rows, got {len(inputs)}, {len(targets)}")
    return inputs, targets


def _checked(file: Any, name: str, kinds: str) -> NDArray[Any]:
    try:
        array: NDArray[Any] = np.asarray(file[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise ValueError(
            f"{name} holds Python objects, which are not safe to load: "
            "save it after astype(float), or astype(str) for labels"
        ) from None
    if array.dtype.kind not in kinds or array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must hold rows of real numbers, got {array.dtype} {array.shape}")
    if array.dtype.kind == "f" and not (finite := np.isfinite(array)).all():
        place = tuple(np.argwhere(~finite)[0].tolist())
        raise ValueError(f"{name}{list(place)} is {array[place]}, not a finite number")
    return array
