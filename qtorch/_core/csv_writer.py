"""The one writer of CSV files, in which a spreadsheet finds no formula."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

_NUMBER = re.compile(r"[+-]?(\d+(\.\d*)?|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Where semicolons or tabs separate cells, quotes may not count, so a cell can start inside ours.
# Apostrophes are skipped too, so that '=a gains another and still differs from an escaped =a.
_FORMULA = re.compile(r"""(?:^|(?<=[;\t\r\n]))(?=(?:[^\S\t\r\n]|['"])*+[-=+@\t\r])""")


def write_csv(path: Path, table: Mapping[str, Any] | pd.DataFrame, append: bool = False) -> None:
    """Write columns, each a sequence, an array or a CPU tensor. ``append`` adds rows of numbers."""
    columns, texts = {}, []
    for name, cells in table.items():
        # NumPy would give every text the length of the longest.
        has_text = isinstance(cells, list | tuple) and str in set(map(type, cells))
        column = np.asarray(cells, object if has_text else None)
        if column.dtype.kind in "OU":
            escaped = {cell: _as_text(cell) for cell in set(column) if isinstance(cell, str)}
            column = np.array([escaped.get(cell, cell) for cell in column], object)
            texts += escaped.values()
        columns[_as_text(str(name))] = column
    text = "".join([*columns, *texts])
    pd.DataFrame(columns, copy=False).to_csv(
        path,
        mode="a" if append else "w",
        header=not append,
        index=False,
        # Excel reads UTF-8 only after a byte order mark, which other programs may trip over.
        encoding="utf-8" if text.isascii() else "utf-8-sig",
        # Before Python 3.13, a carriage return is quoted only if it is part of the line's end.
        lineterminator="\r\n" if "\r" in text else None,
    )


def _as_text(cell: str) -> str:
    """Put an apostrophe wherever a formula could start, and spell out what a file cannot hold."""
    if _NUMBER.fullmatch(cell):
        return cell
    cell = cell.encode(errors="backslashreplace").decode().replace("\0", r"\x00")
    return _FORMULA.sub("'", cell)
