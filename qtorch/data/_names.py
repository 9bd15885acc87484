"""What a table's columns are called, by the lines above it."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from qtorch.data._header import SETTING, SUMMARY, UNIT, Layout
from qtorch.data._numbers import is_number
from qtorch.data._prose import is_prose, may_be_prose
from qtorch.data._splitting import is_comment, split, uncommented

_HEADER_LABEL = re.compile(r"(headers?|columns?|fields?|names?|format):?", re.IGNORECASE)
_SERIAL_NUMBER = re.compile(r"[0-9A-F]{12,}")
_LINES_SEARCHED, _ROWS_OF_A_HEADER = 200, 6


def name_rows(preamble: Sequence[str], layout: Layout) -> list[list[str]]:
    """The rows that could name the columns, likeliest first.

    The first row is the default. It is blank if every candidate may be prose, so that such a
    candidate names the columns only for a user who asks for its names.
    """
    lines = [line for line in preamble[-_LINES_SEARCHED:] if line.strip()]
    likely: list[list[str]] = []
    doubtful, on_request = [], []
    for index in reversed(range(len(lines))):
        if (found := _as_names(lines[index], layout)) is None:
            continue
        names, unsure = found
        above = [_cells(line, layout) for line in lines[:index][::-1][:_ROWS_OF_A_HEADER]]
        if unsure or _is_padded(names, layout):
            on_request.append(names)
        elif _are_units_or_settings(names, layout) or _repeat_under_names(names, above, layout):
            doubtful.append(names)
        else:
            whole = _told_apart(_completed(names, above), above, layout)
            values = [whole[column] for column in layout.numeric]
            rows = likely if len(set(values)) > len(values) / 2 else doubtful
            rows += [whole] if whole == names else [whole, names]
            # X2 under a marker's name may also be asked for by that name.
            axes = [re.sub(r"^([XYZxyz])\d+$", r"\1", name) for name in names]
            on_request += [_told_apart(axes, above, layout)] if axes != names else []
    blank = [[""] * layout.width] if on_request and not (likely or doubtful) else []
    return [*likely, *doubtful, *blank, *on_request]


def _is_padded(names: Sequence[str], layout: Layout) -> bool:
    """Whether the names stop well short of the last column, as a line of metadata does."""
    named = sum(bool(names[column]) for column in layout.numeric)
    return not names[layout.numeric[-1]] and named <= max(len(layout.numeric) / 2, 2)


def _are_units_or_settings(names: Sequence[str], layout: Layout) -> bool:
    label, values = names[0], [names[column] for column in layout.numeric]
    sets = any(map(is_number, values)) and (SETTING.search(label) or SUMMARY.fullmatch(label))
    if sets or label.lower() in ("unit", "units"):
        return True
    return sum(not name or bool(UNIT.fullmatch(name)) for name in values) > len(values) / 2


def _repeat_under_names(
    names: Sequence[str], above: Sequence[Sequence[str]], layout: Layout
) -> bool:
    """Whether the cells repeat below a row of distinct names, which marks them as units."""
    own, upper = (set(layout.values(row)) - {""} for row in (names, above[0] if above else ()))
    names_all = len(upper) == len(layout.numeric) and not any(map(is_number, upper))
    return names_all and len(own) < len(upper) and not {"x", "y"} <= set(map(str.lower, own))


def _cells(line: str, layout: Layout) -> list[str]:
    return split(uncommented(line, layout.separator), layout.separator)


def _as_names(line: str, layout: Layout) -> tuple[list[str], bool] | None:
    """The line's names, and whether they may be prose instead."""
    cells = split(line, layout.separator)
    # A hash may also be the name of a column that numbers the rows.
    is_name = layout.separator is not None and cells[0] == "#" and len(cells) != layout.width + 1
    commented = is_comment(line, layout.separator) and not is_name
    line = (uncommented(line, layout.separator) if commented else line).rstrip("| ")
    for names, by_words, loose in _splits(line, layout.separator, commented):
        while len(names) > layout.width and not names[-1]:
            names = names[:-1]
        if commented and len(names) == layout.width + 1 and _HEADER_LABEL.fullmatch(names[0]):
            names, loose = names[1:], False
        # A header may leave out the row numbers, or give a date and a time one name.
        if len(names) == layout.width - 1 and (layout.separator is None or '"' in line):
            names = ["", *names]
        if len(names) < layout.width or (len(names) > layout.width and layout.separator is None):
            continue
        labels = [names[column] for column in layout.numeric if names[column]]
        numbered = len(labels) > 1 and all(map(str.isdigit, labels))
        worded = len(labels) >= min(len(layout.numeric), 2) and not any(map(is_number, labels))
        fits = numbered or worded
        if fits and not is_prose(names, by_words) and (len(names) == layout.width or not by_words):
            return names, may_be_prose(names, by_words, loose)
    return None


def _splits(
    line: str, separator: str | None, commented: bool
) -> Iterator[tuple[list[str], bool, bool]]:
    """Each way to split a line, with the ``by_words`` and ``loose`` of :func:`may_be_prose`."""
    aligned = re.search(r"\s{2}|\t|\"", line.strip()) is not None
    by_words = separator is None and not aligned
    yield split(line, separator), by_words, commented and (by_words or ", " in line)
    if separator is not None and separator in line:  # so it is a row, of another width
        return
    yield re.split(r"\s{2,}|\t", line.strip()), False, False
    spaced = re.sub(r"\s+(?=[\[(])", "\u00a0", line)  # keeps a unit with its name
    words = [name.replace("\u00a0", " ") for name in re.split(r"[ \t]+", spaced.strip())]
    yield words, True, commented or separator is not None
    yield split(line, ","), False, ", " in line


def _completed(names: list[str], above: Sequence[Sequence[str]]) -> list[str]:
    """Blank names take those of the row above, if that also labels the other columns."""
    blanks = next(place for place, name in enumerate(names) if name)
    if not above or not any(above[0][blanks:]) or not all(above[0][:blanks]):
        return names
    heads = list(above[0][:blanks])
    return (
        names
        if any(map(is_number, heads)) or not _starts_a_header(heads)
        else heads + names[blanks:]
    )


def _starts_a_header(cells: Sequence[str]) -> bool:
    return all(
        re.match(r"frame|sub ?frame|time|sample|index", cell, re.IGNORECASE) for cell in cells
    )


def _told_apart(names: list[str], above: Sequence[Sequence[str]], layout: Layout) -> list[str]:
    """Repeated names, such as X under each marker, get the labels above them in front."""
    counts = Counter(names[column] for column in layout.numeric if names[column])
    repeated = [column for column in layout.numeric if counts[names[column]] > 1]
    if not repeated:
        return names
    # An axis belongs with the repeated ones, as a rotation's W does with its X, Y and Z.
    columns = [c for c in layout.numeric if c in repeated or names[c].lower() == "w"]
    starts = [column for column in columns if names[column] == names[columns[0]]]
    for cells in above:
        labels = _spread(cells, columns, starts, layout)
        longer = [f"{labels.get(c, '')} {name}".strip() for c, name in enumerate(names)]
        if len({longer[c] for c in columns}) > len({names[c] for c in columns}):
            names = longer
    return names


def _spread(
    cells: Sequence[str], columns: list[int], starts: list[int], layout: Layout
) -> dict[int, str]:
    """Each column's label in a row above it, where one label may stand for several columns."""
    placed = {c: cell for c, cell in enumerate(cells) if cell and c >= columns[0]}
    if layout.separator is None and len(cells) != layout.width:
        # Spaces keep no places, so there must be one word for each block of columns.
        fits = len(cells) in (len(starts), len(starts) + columns[0])
        placed = dict(zip(starts, cells[-len(starts) :], strict=True)) if fits else {}
    elif columns[0] not in placed:  # each label may stand over the middle of its block
        fits = len(placed) == len(starts)
        placed = dict(zip(starts, placed.values(), strict=True)) if fits else {}
    is_id = cells[: columns[0]][-1:] in (["ID"], ["id"])
    numbered = any(_SERIAL_NUMBER.fullmatch(cell) or is_number(cell) for cell in placed.values())
    if is_id or numbered or not placed:
        return {}
    return {c: placed[max(start for start in placed if start <= c)] for c in columns}
