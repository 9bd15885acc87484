"""Opening a file: what kind it is, and the table that it holds."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qtorch.data._archive import ZIP, decompressed, read_all, zip_members
from qtorch.data._delimited.table import sheet_table, text_table
from qtorch.data._encoding import decode_text
from qtorch.data._formats.binary import read_npy, read_parquet, read_wav
from qtorch.data._formats.matlab import read_mat
from qtorch.data._formats.workbook import read_sheet
from qtorch.data._limit import Budget, check_size
from qtorch.data._options import Reading
from qtorch.data._table import Table, array_table, frame_table

_MATLAB = rb"MATLAB (\d\.\d MAT-file|.{117}(\x00[\x01\x02]IM|[\x01\x02]\x00MI))"
# What Python's objects take for each line of a text, at the least.
_LINE_BYTES = 100


def open_table(path: Path, reading: Reading, columns: object = None) -> Table:
    """The kind of file is told by its first bytes, never by its name.

    The names in ``columns``, which may be nested, say which is meant if it has several tables.
    """
    budget = Budget(len(content := read_file(path)))
    content, wanted = _unpacked(content), _names(columns)
    if content.startswith(b"\x93NUMPY"):
        return array_table(read_npy(content, budget))
    if content.startswith(b"PAR1\x15"):
        return frame_table(read_parquet(content, budget))
    if re.match(rb"(RIFF|RIFX|RF64)....WAVE", content, re.DOTALL):
        return frame_table(read_wav(content, budget))
    if re.match(_MATLAB, content, re.DOTALL):
        return frame_table(read_mat(content, reading.sheet, wanted, budget))
    if content.startswith(ZIP):
        return sheet_table(read_sheet(content, reading.sheet, wanted, budget), reading)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old or encrypted Excel file: save it as plain .xlsx or .csv")
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError("this is a tar archive: unpack it")
    budget.spend(_LINE_BYTES * max(content.count(b"\n"), content.count(b"\r")))
    return text_table(decode_text(content, reading.encoding), reading)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start the message of any ValueError with ``source``, such as the file's path."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    except MemoryError:
        raise ValueError(f"{source}: it does not fit in memory: split it") from None


def read_file(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        return read_all(file, Budget())


def _unpacked(content: bytes) -> bytes:
    """What a compressed file or a zip of one file holds. A workbook stays as it is."""
    if not content.startswith(ZIP):
        return decompressed(io.BytesIO(content), Budget()).read()
    members = zip_members(io.BytesIO(content))
    names = [name for name, _, _ in members]
    if "[Content_Types].xml" in names:
        return content
    if "content.xml" in names:
        raise ValueError("this is an OpenDocument file: save it as .xlsx or .csv")
    if len(names) != 1:
        raise ValueError(
            f"a zip archive must hold one file, but this holds {len(names)}: unpack one of "
            f"{names[:10]}"
        )
    _, size, read = members[0]
    check_size(size)
    return read()


def _names(columns: object) -> list[str]:
    if isinstance(columns, str):
        return [] if columns.isdecimal() else [columns]
    return [n for c in columns for n in _names(c)] if isinstance(columns, list | tuple) else []
