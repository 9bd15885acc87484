"""A workbook's sheet as text."""

import io
import re
import zipfile

import pandas as pd

from qtorch.data._binary import library
from qtorch.data._limit import MAX_BYTES, check_size


def workbook_text(content: bytes, sheet: str | None) -> str:
    library("openpyxl", "a workbook")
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
    except Exception as error:  # openpyxl raises many kinds for a damaged file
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
