"""Opening a file: what kind it is, and its text or its array."""

import codecs
import io
import re
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

MAX_BYTES = 500_000_000

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Without STX and ETX, which frame each line of a serial instrument.
_CONTROL = re.compile("[\x00\x01\x04-\x08\x0e-\x19\x1b-\x1f]")
_INVISIBLE = "\ufeff\x02\x03"
_PROBE = 65536


def open_source(path: Path, sheet: str | None) -> str | NDArray[np.generic]:
    """The file as text, with a spreadsheet's rows as lines, or as an array."""
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a recording")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        head = file.read(_PROBE)
        if head.startswith(b"\x93NUMPY"):
            return _array(head + file.read())
        if head.startswith(b"PK\x03\x04"):
            return _workbook(head + file.read(), sheet)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise ValueError("this is an old binary Excel file: save it as .xlsx or .csv")
        if _is_binary(head):
            raise ValueError("this is a binary file, not text, .npy or .xlsx")
        content = head + file.read(-1 if path.is_file() else MAX_BYTES + 1)
    check_size(len(content))  # a pipe has no size until it is read
    return decode_text(content)


def decode_text(content: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252."""
    if _is_binary(content[:_PROBE]):
        raise ValueError("this is a binary file, not text")
    text = _decode(content, _wide_encoding(content[:_PROBE])).rstrip("\x1a\x00")
    for character in _INVISIBLE:
        text = text.replace(character, "")
    if not text.strip():
        raise ValueError("the file is empty")
    return text


def _is_binary(head: bytes) -> bool:
    text = head.decode(_wide_encoding(head) or "latin-1", "ignore")
    return len(_CONTROL.findall(text)) > len(head) / 100


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise ValueError(
            f"it holds {size / 1e6:,.0f} MB, and the limit is {MAX_BYTES / 1e6:.0f} MB: split it"
        )


def _wide_encoding(head: bytes) -> str | None:
    for mark, encoding in _BOMS:
        if head.startswith(mark):
            return encoding
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 3 and min(even, odd) < len(head) / 50:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _decode(content: bytes, encoding: str | None) -> str:
    if encoding is not None:
        return content.decode(encoding, "replace")
    try:
        return content.decode("utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", "replace")


def _array(content: bytes) -> NDArray[np.generic]:
    try:
        array: NDArray[np.generic] = np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, OSError, MemoryError) as error:
        raise ValueError(f"the .npy file cannot be read: {error}") from None
    return array


def _workbook(content: bytes, sheet: str | None) -> str:
    try:
        unpacked = sum(
            member.file_size for member in zipfile.ZipFile(io.BytesIO(content)).infolist()
        )
        if unpacked <= MAX_BYTES:
            # Text stays text, so that "NA" or a formula's error is reported where it stands.
            sheets = pd.read_excel(
                io.BytesIO(content),
                None,
                header=None,
                dtype=object,
                na_filter=False,
                engine="openpyxl",
            )
    except ImportError:
        raise ValueError(
            "reading a workbook needs openpyxl: run `pip install openpyxl`, or save it as CSV"
        ) from None
    except Exception as error:  # openpyxl raises many kinds, for one cause
        raise ValueError(
            f"this is a zip archive, but no readable .xlsx workbook ({error})"
        ) from None
    check_size(unpacked)
    if sheet is None:
        filled = [name for name, cells in sheets.items() if _holds_numbers(cells)]
        if len(filled) > 1:
            raise ValueError(
                f"several sheets hold tables: choose one of {filled} with the sheet option"
            )
        sheet = (filled or list(sheets))[0]
    if sheet not in sheets:
        raise ValueError(f"there is no sheet {sheet!r}: choose one of {list(sheets)}")
    cells = sheets[sheet].map(lambda cell: " ".join(str(cell).split()))
    if cells.shape[1] == 1:  # a text file that was opened without splitting its columns
        return "\n".join(cells[0]) + "\n"
    return cells.to_csv(header=False, index=False, sep="\t", lineterminator="\n")


def _holds_numbers(cells: pd.DataFrame) -> bool:
    numbers = cells.head(200).map(
        lambda cell: re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", str(cell)) is not None
    )
    return bool((numbers.sum(axis=1) >= 3).sum() >= 3)
