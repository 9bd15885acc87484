"""A table whose columns are arrays already."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

#: An array with a few rows and more columns than this has its samples in the columns.
MOST_CHANNELS = 16


class ArrayTable:
    def __init__(self, columns: Sequence[NDArray[Any]], names: Sequence[str] | None = None) -> None:
        if not columns or not len(columns[0]):
            raise ValueError("it holds no samples")
        self._columns, self.width = columns, len(columns)
        self.headers: Sequence[Sequence[str]] = [names] if names else []
        self.numeric: Sequence[int] = [
            n for n, c in enumerate(columns) if c.dtype.kind in "iuf" and c.ndim == 1
        ]
        if not self.numeric:
            raise ValueError(f"the array must hold real numbers, got {columns[0].dtype}")

    def values(self, columns: Sequence[int]) -> NDArray[np.float64]:
        values = np.full((len(self._columns[0]), len(columns)), np.nan)
        for place, column in enumerate(columns):
            if column in self.numeric:
                values[:, place] = self._columns[column]
        values[np.isinf(values)] = np.nan
        return values

    def cells(self, column: int) -> list[str]:
        return self._columns[column].astype(str).tolist()

    def describe_gap(self, row: int, column: int) -> tuple[str, str]:
        return f"row {row} (from 0)", f"{self._columns[column][row]!s} is not a finite number"


def array_table(array: NDArray[Any]) -> ArrayTable:
    """Of ``(rows, columns)``, or of rows with named fields."""
    names = array.dtype.names
    if array.ndim != (1 if names else 2) or not len(array):
        raise ValueError(f"the array must have shape (rows, columns), got {array.shape}")
    if not names and len(array) in (3, 4) and array.shape[1] > MOST_CHANNELS:
        raise ValueError(
            f"the array has shape {array.shape}: transpose it, so that rows are samples"
        )
    return ArrayTable([array[name] for name in names] if names else list(array.T), names)


def frame_table(frame: pd.DataFrame) -> ArrayTable:
    """Of a DataFrame's columns. Its index is left out."""
    labels = [label if isinstance(label, tuple) else (label,) for label in frame.columns]
    names = [" ".join(map(str, parts)).strip() for parts in labels]
    numbered = names == [str(n) for n in range(len(names))]
    return ArrayTable([_array(column) for _, column in frame.items()], None if numbered else names)


def _array(column: "pd.Series[Any]") -> NDArray[Any]:
    kind = pd.api.types.infer_dtype(column)
    # Such numbers would come out as objects: decimals, and those whose gaps are None or NA.
    holds_numbers = kind in ("floating", "integer", "mixed-integer-float", "decimal")
    if holds_numbers and not (isinstance(column.dtype, np.dtype) and column.dtype.kind != "O"):
        return column.to_numpy(np.float64, na_value=np.nan)
    return column.to_numpy()
