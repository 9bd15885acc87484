"""What tells one recording from another, so that neither replaces the other's results."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qtorch._core.provenance import Source
from qtorch.forecast._inputs import Input

_COLUMNS = 32


def numbers_of(given: Input) -> NDArray[np.float64]:
    """The first columns of numbers, whichever of them are forecast."""
    columns = given.table.numeric[:_COLUMNS]
    return given.table.values(columns) if columns else np.empty((0, 0))


def origin_of(given: Input) -> Source:
    """Its file, if it has one, and a hash of each row."""
    if not (numbers := numbers_of(given)).size:
        return Source.at(given.file)
    hashes = pd.util.hash_pandas_object(pd.DataFrame(numbers, copy=False), index=False)
    return Source.at(given.file, hashes.to_numpy().tobytes())
