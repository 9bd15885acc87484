"""Lines as cells: which separator a file uses."""

import csv
import re
from collections import Counter
from collections.abc import Sequence
from statistics import median

from qtorch.data._numbers import is_number

#: None stands for runs of spaces and tabs. Commas come late, as they may be decimal marks.
_SEPARATORS = (";", "\t", "|", ",", None)
_COMMENT = re.compile(r"\s*\"?(#(?![A-Z/0]+[!?]|N/A)|//|%|!|\*)+\s*")
# A row whose first number overflowed into stars or hashes.
_OVERFLOWED = re.compile(r"\s*[*#]{3,}([,;|\s]+([*#]{3,}|[-+]?\d[-+.\deE]*)){2}")
# Arduino's serial monitor puts the time and an arrow before each line.
_ARROW = re.compile(r"^[\d:.]{8,} -> ", re.MULTILINE)
_FINAL_SEMICOLON = re.compile(r"^([^;\n]*\d);$", re.MULTILINE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_OPENING = re.compile(r'(^|[,;\t|])"([^"]|"")*$')
_CLOSING = re.compile(r'([^"]|"")*"([,;\t|]|$)')
_LONGEST_CELL = 10  # lines
_SAMPLE = 200


def lines_of(text: str) -> list[str]:
    """The text's lines. A row with line breaks inside a quoted cell is joined into one.

    Blank lines take the place of those that were joined, so that errors give true line numbers.
    """
    for end in ("\r\r\n", "\r\n", "\r"):
        text = text.replace(end, "\n")
    text = _ARROW.sub("", text) if " -> " in text else text
    lines = (_FINAL_SEMICOLON.sub(r"\1", text) if ";\n" in text else text).split("\n")
    for first in [n for n, line in enumerate(lines) if line.count('"') % 2]:
        for last in range(first + 1, min(first + _LONGEST_CELL, len(lines))):
            if not (lines[first].count('"') % 2 and _OPENING.search(lines[first])):
                break
            if _CLOSING.match(lines[last]):
                joined = " ".join(lines[first : last + 1])
                lines[first : last + 1] = [joined, *[""] * (last - first)]
            elif '"' in lines[last].replace('""', ""):
                break
    return lines


def is_comment(line: str, separator: str | None = ";") -> bool:
    if line[:1].isdigit():
        return False
    marked = _COMMENT.match(line) is not None or (line.startswith(";") and separator != ";")
    return marked and not _OVERFLOWED.match(line)


def uncommented(line: str, separator: str | None) -> str:
    if not is_comment(line, separator):
        return line
    match = _COMMENT.match(line)
    return line.lstrip("; ") if match is None else '"' * ('"' in match[0]) + line[match.end() :]


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, unquoted and stripped."""
    if '"' not in line:
        cells = line.split(separator)
    elif separator is None:
        cells = [quoted or bare for quoted, bare in _WORD.findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return [cell.strip() for cell in cells]


def sample_of(lines: Sequence[str]) -> list[str]:
    """Lines from all over the later part of a file, where the table is."""
    filled = [line for line in lines if line and not is_comment(line)]
    spaced = filled[:: max(len(filled) // (4 * _SAMPLE), 1)]
    counts = [len(re.findall(r"\d[\d.]*", line)) for line in spaced]
    # A long preamble can outnumber the rows, but few of its lines hold as many numbers.
    enough = 3 if sum(count >= 3 for count in counts) >= max(len(counts) / 10, 1) else 1
    numeric = [line for line, count in zip(spaced, counts, strict=True) if count >= enough]
    return numeric[len(numeric) // 2 :]


def find_separator(sample: Sequence[str]) -> str | None:
    """The first separator that yields three numbers a line, or else the one that yields most."""
    tables = {separator: [split(line, separator) for line in sample] for separator in _SEPARATORS}
    numbers = {s: median(sum(map(is_number, row)) for row in rows) for s, rows in tables.items()}
    if numbers[None] >= numbers["\t"] and _regularity(tables[None]) > _regularity(tables["\t"]):
        del numbers["\t"]  # the tabs only pad
    return max(numbers, key=lambda separator: min(numbers[separator], 3))


def _regularity(rows: Sequence[Sequence[str]]) -> int:
    """How many rows have the commonest length."""
    return Counter(map(len, rows)).most_common(1)[0][1]
