"""A user's own arrays, from an ``.npz`` file."""

import math
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qtorch.data._archive import zip_members
from qtorch.data._formats.binary import LONGEST_HEADER, npy_array, npy_header
from qtorch.data._limit import Budget
from qtorch.data._source import naming
from qtorch.data._split_names import SPLIT_OF

Pair = tuple[NDArray[Any], NDArray[Any] | None]

# For a row's label as text, and its place in a split.
_ROW_BYTES = 50


def read_arrays(path: Path, inputs: str, target: str) -> dict[str, Pair]:
    """(input, target) for "all", or for the splits that the file names, as in ``x_train``."""
    if not zipfile.is_zipfile(path):
        raise ValueError(f"{path} is no whole .npz file. Write one by numpy.savez(path, x=…, y=…)")
    with naming(path), path.open("rb") as file:
        members = {
            name.removesuffix(".npy"): (size, read) for name, size, read in zip_members(file)
        }
        names, budget = _names(list(members), inputs, target), Budget(path.stat().st_size)
        for name in filter(None, sum(names.values(), ())):
            size, read = members[name]
            with naming(name):
                shape, dtype = npy_header(read(LONGEST_HEADER), size)
            served = math.prod(shape) * (4 if dtype.itemsize <= 4 else 8)  # as floats
            budget.spend(max(size, served) + _ROW_BYTES * math.prod(shape[:1]))
        pairs: dict[str, Pair] = {}
        for split, (x, y) in names.items():
            rows = _checked(x, npy_array(members[x][1]()), "biuf")
            targets = None if y is None else _checked(y, npy_array(members[y][1]()), "biufUS")
            if targets is not None and len(rows) != len(targets):
                raise ValueError(
                    f"{x} and {y} must have as many rows, got {len(rows)}, {len(targets)}"
                )
            pairs[split] = rows, targets
    return pairs


def _names(keys: list[str], inputs: str, target: str) -> dict[str, tuple[str, str | None]]:
    def find(name: str, forms: list[str]) -> str | None:
        wanted = [form.format(name) for form in forms]
        alike = [key for key in keys if key.lower() in map(str.lower, wanted)]
        return next((key for key in wanted if key in alike), next(iter(alike), None))

    forms: dict[str, list[str]] = {}
    for word, split in (SPLIT_OF | {"holdout": "test"}).items():
        for join in ("_", ""):
            forms.setdefault(split, []).extend([f"{{}}{join}{word}", f"{word}{join}{{}}"])
    names = {s: (x, find(target, f)) for s, f in forms.items() if (x := find(inputs, f))}
    if "train" not in names and (x := find(inputs, ["{}"])):
        whole = x, find(target, ["{}"])
        # Held-out arrays without targets beside labelled ones cannot be scored.
        names = {s: pair for s, pair in names.items() if (pair[1] is None) == (whole[1] is None)}
        names = {"train" if names else "all": whole} | names
    if not names:
        raise ValueError(
            f"there is no array {inputs!r} or '{inputs}_train' among {keys[:30]}: "
            "name yours by the options inputs and target"
        )
    return names


def _checked(name: str, array: NDArray[Any], kinds: str) -> NDArray[Any]:
    if array.dtype.kind not in kinds or array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must hold rows of real numbers, got {array.dtype} {array.shape}")
    if array.dtype.kind == "f" and not (finite := np.isfinite(array)).all():
        place = [int(n) for n in np.unravel_index(finite.argmin(), array.shape)]
        raise ValueError(f"{name}{place} is {array[tuple(place)]}, not a finite number")
    return array
