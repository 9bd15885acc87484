"""Tables from ``.npy``, WAV and Parquet files."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from qtorch._core.interrupts import import_whole
from qtorch.data._limit import check_size
from qtorch.data._table import Table, array_table, frame_table


def library(module: str, kind: str) -> Any:
    """The optional module that reads this kind of file."""
    try:
        return import_whole(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(
            f"reading {kind} needs {package}: run `pip install {package}`, or save it as CSV"
        ) from None


@contextmanager
def parsing(kind: str) -> Iterator[None]:
    """Report any error as a damaged file, for which the libraries raise many kinds."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"the {kind} file cannot be read: {error}") from None


def read_npy(content: bytes) -> Table:
    with parsing(".npy"):
        array = np.load(io.BytesIO(content), allow_pickle=False)
    return array_table(array)


def read_wav(content: bytes) -> Table:
    """Integers become shares of full scale, so that files of any bit depth agree."""
    wavfile = library("scipy.io.wavfile", "WAV")
    with parsing("WAV"), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Reached EOF prematurely")
        samples = wavfile.read(io.BytesIO(content))[1]
    if (count := 1 if samples.ndim == 1 else samples.shape[1]) < 3:
        raise ValueError(f"three or four channels are needed, but this WAV file has {count}")
    if samples.dtype.kind in "iu":
        full_scale = 2.0 ** (8 * samples.itemsize - 1)
        samples = samples / full_scale - (samples.dtype.kind == "u")
    return array_table(samples)


def read_parquet(content: bytes) -> Table:
    parquet = library("pyarrow.parquet", "Parquet")
    with parsing("Parquet"):
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        groups = [facts.row_group(n) for n in range(facts.num_row_groups)]
        cells = sum(g.column(n).num_values for g in groups for n in range(g.num_columns))
    # A column of one repeated value is stored in a few bytes.
    check_size(max(8 * cells, sum(group.total_byte_size for group in groups)))
    with parsing("Parquet"):
        frame = file.read().to_pandas()
    return frame_table(frame)
