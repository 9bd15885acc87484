"""``.npy``, WAV and Parquet files."""

import io
import math
import warnings
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib import format as npy
from numpy.typing import NDArray

from qtorch._core.interrupts import import_whole
from qtorch.data._limit import Budget, parsing, table_bytes

#: NumPy's own bound is too low for thousands of named fields.
LONGEST_HEADER = 1 << 19


def library(module: str, kind: str) -> Any:
    """The optional module that reads this kind of file."""
    try:
        return import_whole(module)
    except ImportError:
        package = module.partition(".")[0]
        raise ValueError(
            f"reading {kind} needs {package}: run `pip install {package}`, or save it as CSV"
        ) from None


def npy_header(start: bytes, size: int) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and the dtype, from the start of a file of this size."""
    with parsing(".npy file"):
        is_first = npy.read_magic(stream := io.BytesIO(start)) == (1, 0)
        read = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
        shape, _, dtype = read(stream, max_header_size=LONGEST_HEADER)
        declared, held = math.prod(map(abs, shape)) * dtype.itemsize, size - stream.tell()
        # More is a fault too: np.save can append to an open file, and np.load stops at the first.
        if declared != held and not dtype.hasobject:
            raise ValueError(f"its header declares {declared:,} bytes, but {held:,} follow")
    if dtype.hasobject:
        raise ValueError(
            "it holds Python objects, which are not safe to load: "
            "save it after astype(float), or astype(str) for labels"
        )
    return shape, dtype


def npy_array(content: bytes) -> NDArray[Any]:
    with parsing(".npy file"):
        return np.load(io.BytesIO(content), allow_pickle=False, max_header_size=LONGEST_HEADER)


def read_npy(content: bytes, budget: Budget) -> NDArray[Any]:
    shape, dtype = npy_header(content, len(content))
    if len(shape) == 2 and shape[0] not in (3, 4):  # array_table asks to transpose those
        budget.spend(table_bytes(*shape))
    else:
        budget.spend(table_bytes(math.prod(shape), len(dtype.names or [None])))
    return npy_array(content)


def read_wav(content: bytes, budget: Budget) -> pd.DataFrame:
    """Integers become shares of full scale, so that files of any bit depth agree."""
    wavfile = library("scipy.io.wavfile", "WAV")
    with parsing("WAV file"), warnings.catch_warnings(action="ignore"):
        warnings.filterwarnings("error", "Reached EOF prematurely")
        samples = wavfile.read(io.BytesIO(content))[1]
    if (count := 1 if samples.ndim == 1 else samples.shape[1]) < 3:
        raise ValueError(f"three or four channels are needed, but this WAV file has {count}")
    budget.spend(table_bytes(*samples.shape))
    values = samples.astype(np.float64)
    if samples.dtype.kind in "iu":
        values /= 2.0 ** (8 * samples.itemsize - 1)
        values -= samples.dtype.kind == "u"
    return pd.DataFrame(values, copy=False)


def read_parquet(content: bytes, budget: Budget) -> pd.DataFrame:
    parquet, arrow = library("pyarrow.parquet", "Parquet"), library("pyarrow", "Parquet")
    with parsing("Parquet file"):
        facts = parquet.read_metadata(io.BytesIO(content))
        budget.spend(table_bytes(0, facts.num_columns))
        words, prefixed = set(), set()
        for group in map(facts.row_group, range(facts.num_row_groups)):
            for place in range(group.num_columns):
                chunk, length = group.column(place), facts.schema.column(place).length
                # One repeated value is stored in a few bytes. A decimal becomes a Python object.
                is_decimal = facts.schema.column(place).converted_type == "DECIMAL"
                size = max(chunk.num_values, group.num_rows) * max(8, length, 120 * is_decimal)
                budget.spend(max(size, chunk.total_uncompressed_size))
                if chunk.physical_type == "BYTE_ARRAY":
                    is_delta = any(encoding.startswith("DELTA") for encoding in chunk.encodings)
                    (prefixed if is_delta else words).add(chunk.path_in_schema)
        # Text is kept as a dictionary, or else measured first, since a long word may repeat.
        file = parquet.ParquetFile(
            io.BytesIO(content),
            read_dictionary=list(words - prefixed),
            page_checksum_verification=True,
        )
        for batch in file.iter_batches(64, columns=list(prefixed)) if prefixed else ():
            budget.spend(batch.nbytes)
        table = file.read(use_threads=False)
        if len(table) != facts.num_rows:
            raise ValueError(f"it declares {facts.num_rows:,} rows, but has {len(table):,}")
        # Lists and records are no readings, and would each become a Python object.
        columns = [arrow.nulls(len(c)) if c.type.num_fields else c for c in table.columns]
        flat = arrow.table(columns, names=table.column_names, metadata=table.schema.metadata)
        return flat.to_pandas(use_threads=False)
