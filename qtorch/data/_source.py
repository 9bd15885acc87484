"""Opening a file: what kind it is, and the table that it holds."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from qtorch._core.checks import check_option
from qtorch.data._binary import read_npy, read_parquet, read_wav
from qtorch.data._encoding import decode_text
from qtorch.data._limit import MAX_BYTES, check_size
from qtorch.data._matlab import read_mat
from qtorch.data._options import Reading
from qtorch.data._packed import unpacked
from qtorch.data._table import Table
from qtorch.data._text_table import text_table
from qtorch.data._workbook import workbook_text


def open_table(path: Path, reading: Reading) -> Table:
    """The kind of file is told by its first bytes, never by its name."""
    check_option("decimal", reading.decimal, (None, ".", ","))
    source = _parsed(unpacked(_content(path)), reading.sheet)
    return text_table(source, reading) if isinstance(source, str) else source


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start the message of any ValueError with ``source``, such as the file's path."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None


def _content(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a recording")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        content = file.read(-1 if path.is_file() else MAX_BYTES + 1)
    check_size(len(content))  # a pipe has no size until it is read
    return content


def _parsed(content: bytes, sheet: str | None) -> str | Table:
    if content.startswith(b"\x93NUMPY"):
        return read_npy(content)
    if content.startswith(b"PAR1\x15"):
        return read_parquet(content)
    if re.match(rb"(RIFF|RIFX|RF64)....WAVE", content, re.DOTALL):
        return read_wav(content)
    if re.match(rb"MATLAB .{117}(\x00[\x01\x02]IM|[\x01\x02]\x00MI)", content, re.DOTALL):
        return read_mat(content, sheet)
    if content.startswith(b"PK\x03\x04"):
        return workbook_text(content, sheet)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("this is an old binary Excel file: save it as .xlsx or .csv")
    if content[257:263] in (b"ustar\0", b"ustar "):
        raise ValueError("this is a tar archive: unpack it")
    return decode_text(content)
