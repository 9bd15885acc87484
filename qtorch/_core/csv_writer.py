"""The one writer of CSV files, in which a spreadsheet finds no formula."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

# It is searched for in cells that are joined by NULs.
_BEFORE_FORMULA = re.compile(
    r"""
    [\0;\t\r\n]  # Where semicolons or tabs separate cells, another cell can start inside ours.
    (?!(?<=\0)[+-](?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?\0)  # A number is none.
    (?=(?:[^\S\t\r\n]|['"])*+[-=+@\t\r])  # '=a is escaped too, to differ from an escaped =a.
    """,
    re.VERBOSE,
)


def write_csv(path: Path, table: Mapping[str, Any] | pd.DataFrame, append: bool = False) -> None:
    """Write columns, each a sequence, an array or a CPU tensor. ``append`` adds rows of numbers."""
    header = _as_text(map(str, table))
    columns, texts = {}, [*header]
    for name, (_, cells) in zip(header, table.items(), strict=True):
        # NumPy would give every text the length of the longest.
        has_text = isinstance(cells, list | tuple) and str in set(map(type, cells))
        column = np.asarray(cells, object if has_text else None)
        if column.dtype.kind in "OU":
            given = [cell for cell in dict.fromkeys(column.tolist()) if isinstance(cell, str)]
            texts += (escaped := _as_text(given))
            if changed := {old: new for old, new in zip(given, escaped, strict=True) if old != new}:
                column = np.array([*map(changed.get, column, column)], object)
        columns[name] = pd.Series(column, dtype=object if has_text else None, copy=False)
    text = "".join(texts)
    pd.DataFrame(columns, copy=False).to_csv(
        path,
        mode="a" if append else "w",
        header=not append,
        index=False,
        # Excel reads UTF-8 only after a byte order mark, which other programs may trip over.
        encoding="utf-8" if text.isascii() else "utf-8-sig",
        # Python 3.11 quotes a carriage return only if it is part of the line's end.
        lineterminator="\r\n" if "\r" in text else None,
    )


def _as_text(cells: Iterable[str]) -> list[str]:
    """Put an apostrophe wherever a formula could start, and spell out what a file cannot hold."""
    joined = "\0".join(["", *(cell.replace("\0", r"\x00") for cell in cells), ""])
    joined = joined.encode(errors="backslashreplace").decode()
    return _BEFORE_FORMULA.sub(r"\g<0>'", joined).split("\0")[1:-1]
