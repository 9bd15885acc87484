"""Text as lines, and lines as cells."""

import csv
import itertools
import re

from qtorch.data._options import Reading

#: What starts a comment, unless the line is a row. A mark that the user gives becomes "# ".
MARK = re.compile(r'\s*+"?(?:[#%!*;]|//)++')

_WORD = re.compile(r'"([^"]*+)"|(\S++)')
_COLOUR = re.compile("\x1b\\[[0-9;]*+m")  # a terminal's
_LONGEST_CELL = 10  # lines


def lines_of(text: str, reading: Reading) -> tuple[list[str], list[str | None]]:
    """The text's lines, and their separator if the user or Excel's first line gives it.

    Lines that are left out become blank, so that the rest keep their numbers.
    """
    for line_end in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
        text = text.replace(line_end, "\n")
    lines = _COLOUR.sub("", text).removesuffix("\n").split("\n")
    end = len(lines)
    for index in (*reading.skipped(end), *range(max(end - (reading.skipfooter or 0), 0), end)):
        lines[index] = ""
    if mark := reading.comment:
        for index, line in enumerate(lines):
            if line.lstrip(' "').startswith(mark):
                lines[index] = "# " + line.replace(mark, "", 1)
    if '"' in text:
        _join_broken_cells(lines)
    if reading.sep is None:
        return lines, [*re.findall(r'\A"?sep=([^"\n\d])', text[:9])]
    if reading.sep in (" ", r"\s+"):
        return lines, [None]
    if len(reading.sep) > 1:
        return [re.sub(reading.sep, "\t", line) for line in lines], ["\t"]
    return lines, [reading.sep]


def _join_broken_cells(lines: list[str]) -> None:
    """Make one line of a row with line breaks in quoted cells. A stray quote joins nothing."""
    quoted = [index for index, line in enumerate(lines) if '"' in line.replace('""', "")]
    spans: list[list[int]] = []  # each row's first and last line
    for first, last in itertools.pairwise(quoted):
        goes_on = bool(spans) and spans[-1][1] == first
        if lines[first].count('"') % 2 == goes_on or last - first >= _LONGEST_CELL:
            continue
        before = lines[first].replace('""', "").rpartition('"')[0].rstrip(" ")
        inside, _, after = lines[last].replace('""', "").partition('"')
        # Two rows may each hold a lone quote in the same column, as a ditto mark.
        is_ditto = before and before.count(before[-1]) == inside.count(before[-1]) > 1
        if before[-1:] in ",;\t|" and after[:1] in ",;\t|" and not is_ditto:
            spans.append([spans.pop()[0] if goes_on else first, last])
    for first, last in spans:
        lines[first : last + 1] = [" ".join(lines[first : last + 1]), *[""] * (last - first)]


def split(line: str, separator: str | None) -> list[str]:
    """A line's cells, unquoted and stripped. None stands for runs of spaces and tabs."""
    if '"' not in line:
        cells = line.split(separator)
    elif separator is None:
        cells = [quoted or bare for quoted, bare in _WORD.findall(line)]
    else:
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            cells = [line]
    return list(map(str.strip, cells))
