"""``.npy``, WAV and Parquet files."""

import io
import math
import warnings
from collections.abc import Iterable, Iterator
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
    compute = library("pyarrow.compute", "Parquet")

    def decoded(column: Any) -> Any:
        if not arrow.types.is_dictionary(column.type):
            return column
        lengths = compute.binary_length(column.dictionary).take(column.indices)
        budget.spend(compute.sum(lengths).as_py() or 0)
        return column.dictionary_decode()

    def batches(rows: int, as_dictionary: Iterable[int]) -> Iterator[Any]:
        file = parquet.ParquetFile(
            io.BytesIO(content), read_dictionary=as_dictionary, page_checksum_verification=True
        )
        for batch in file.iter_batches(rows, columns=list(flat), use_threads=False):
            budget.spend(0 if as_dictionary else batch.nbytes)
            yield arrow.record_batch(list(map(decoded, batch.columns)), batch.schema.names)

    with parsing("Parquet file"):
        # A column's own metadata is not asked for: if it is damaged, that aborts the process.
        facts = parquet.read_metadata(io.BytesIO(content))
        schema, groups = facts.schema.to_arrow_schema(), range(facts.num_row_groups)
        if (rows := facts.num_rows) != sum(abs(facts.row_group(n).num_rows) for n in groups):
            raise ValueError("its counts of rows differ")
        # Lists and records are no readings, and may have any length, so they are left empty.
        flat = dict.fromkeys(field.name for field in schema if not field.type.num_fields)
        # One repeated value is stored in a few bytes. Fixed bytes and decimals become objects.
        lengths = [max(facts.schema.column(n).length, 0) for n in range(facts.num_columns)]
        size = table_bytes(rows, len(schema)) + rows * sum(n and n + 100 for n in lengths)
        budget.spend(max(size, sum(facts.row_group(n).total_byte_size for n in groups)))
        try:  # as a dictionary, a long word that repeats can be measured before it is spelt out
            parts = list(batches(rows or 1, range(facts.num_columns)))
        except OSError:  # which is not implemented for some encodings
            parts = list(batches(64, ()))
        if not parts or len(table := arrow.Table.from_batches(parts)) != rows:
            raise ValueError("it holds no rows, or fewer than it declares")
        columns = [table[name] if name in flat else arrow.nulls(rows) for name in schema.names]
        return arrow.table(columns, names=schema.names, metadata=schema.metadata).to_pandas()
