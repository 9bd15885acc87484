"""Which of the lines above a table name its columns."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

from qtorch.data._delimited.layout import Layout
from qtorch.data._delimited.lines import MARK, split
from qtorch.data._delimited.numbers import MISSING, WORD, kind_of

_UNIT = re.compile(
    r"[\[(].*[\])]|[^\s\[(_]{0,5}[/°^²%]\S{0,5}|[munkµμ]?([msgTVANKC]|Hz|Pa|rad|sec|deg\w*)"
    r"|-+|cm|ft|lbf?|psi|m?bar|hPa|rpm|ppm|dB|mph"
)
_SETTING = re.compile(r":(\s|$)(?!.{0,99}\)$)|^[^=(\[]++=|[{}]")
# Short, or with a digit, an underscore, a bracket, a hump or an axis in it.
_IDENTIFIER = re.compile(r"^.{0,3}$|[\d_\[(]|[a-z][A-Z]|^.{,5}[xyzXYZ]$")


def find_names(
    lines: Sequence[str], above: Sequence[int], layout: Layout, is_given: bool
) -> tuple[int | None, list[list[str]]]:
    """The header's line, and all rows that could name the columns, with the header's first.

    The header is the row that tells most columns apart, and of equals the one above the units. A
    line that may as well be a title or a setting names columns only for a user who asks for them.
    With ``is_given``, the header is the last line ``above``.
    """
    ranked: list[tuple[tuple[int, ...], int, list[str]]] = []
    others, group, upper = [], 0, [[""]]
    for index in above[-200:]:
        line, is_comment = _uncommented(lines[index], layout)
        cells, (names, is_sure) = split(line, layout.separator), _as_names(line, is_comment, layout)
        if is_given and index == above[-1]:
            names = names or cells + [""] * (layout.width - len(cells))
            return index, [_told_apart(names, upper, layout), names]
        if names:  # X2 under a marker's name may also be asked for by that name
            axes = [re.sub(r"^([XYZxyz])\d+$", r"\1", name) for name in names]
            others += [_told_apart(axes, upper, layout), names]
        if is_sure:
            whole = _told_apart(names, upper, layout)
            own, bare = (set(layout.in_slots(row)) - {""} for row in (whole, names))
            group += (is_first := not ranked or ranked[-1][1] != index - 1)
            is_units = 2 * sum(_UNIT.fullmatch(name) is not None for name in bare) > len(bare)
            is_units &= not is_first or any(len(name) > 1 for name in bare)  # A, B, C stand alone
            has_axes = {"x", "y"} <= {name.rstrip("0123456789")[-1:].lower() for name in own}
            is_terse = len(own) > 1 and _are_identifiers(names)
            rank = (not is_units, has_axes, len(own), len(bare), is_terse, group, -index)
            ranked.append((rank, index, whole))
        upper = [cells, *upper[:5]]
    ranked.sort(reverse=True)
    rows = [whole for _, _, whole in ranked] or [[""] * layout.width] * bool(others)
    return ranked[0][1] if ranked else None, rows + others[::-1]


def _uncommented(line: str, layout: Layout) -> tuple[str, bool]:
    mark, cells = MARK.match(line), split(line, layout.separator)
    # A hash may also be the name of a column that numbers the rows.
    is_name = layout.separator and cells[0] in ("#", "") and len(cells) <= layout.width
    if mark is None or is_name:
        return line, False
    return '"' * ('"' in mark[0]) + line[mark.end() :].lstrip(), True


def _as_names(line: str, is_comment: bool, layout: Layout) -> tuple[list[str], bool]:
    """The line's names, if it has one for each column, and whether they are surely names."""
    width, slots = layout.width, layout.slots
    for names, is_loose in _splits(line.rstrip("| "), layout.separator, is_comment):
        names = names[:width] if not any(names[width:]) else names
        if len(names) == width + 1 and is_comment and (layout.separator or names[0][-1:] == ":"):
            names = names[1:]  # as in "# columns: x y z"
        if len(names) == width - 1 == slots[-1] and (not layout.separator or '"' in line):
            names = ["", *names]  # for row numbers, or one name for a date and a time
        is_row = layout.separator and not (is_loose or is_comment) and len(names) > slots[-1]
        kinds = [kind_of(name) for name in layout.in_slots(names) if name]
        is_numbered = kind_of("".join(names[:1])) == WORD and "".join(names[1:]).isdecimal()
        if (is_row or len(names) == width) and (WORD in kinds or is_numbered):
            is_sure = (
                set(kinds) <= {WORD, MISSING}
                and len(kinds) >= min(len(slots), max(len(slots) // 2 + 1, 3))
                and 2 * sum(_SETTING.search(name) is not None for name in names) < len(names) - 1
                and (not is_loose or _are_identifiers(names))
            )
            return names + [""] * (width - len(names)), is_sure
    return [], False


def _splits(line: str, separator: str | None, is_comment: bool) -> Iterator[tuple[list[str], bool]]:
    """Each way to split a line, and whether running text would split so too."""
    if separator is None:
        is_text = is_comment or (line[:1].isupper() and line[1:].islower())
        yield split(line, None), is_text and not re.search(r'\s\s|\t|"', line.strip())
    else:
        yield split(line, separator), is_comment and ", " in line
    if separator is None or separator not in line:
        yield re.split(r"\s\s++|\t", line.strip()), False
        yield re.split(r"(?<!\s)\s++(?![\[(])", line.strip()), True  # a unit stays with its name
        yield split(line, ","), ", " in line


def is_remark(line: str) -> bool:
    """Whether words between spaces are written as running text is, and not as names."""
    return (line[:1].isupper() and line[1:].islower()) or not _are_identifiers(line.split())


def _are_identifiers(names: Sequence[str]) -> bool:
    return 2 * sum(n.count(" ") < 2 and bool(_IDENTIFIER.search(n)) for n in names) > len(names)


def _told_apart(names: list[str], upper: Sequence[Sequence[str]], layout: Layout) -> list[str]:
    """Repeated names, such as X under each marker, get the labels above them in front."""
    counts = Counter(filter(None, layout.in_slots(names)))
    if max(counts.values(), default=0) < 2:
        return names
    # A rotation's W belongs with the repeated X, Y and Z.
    columns = [c for c, name in enumerate(names) if counts[name] > 1 or name in ("w", "W")]
    starts = [column for column in columns if names[column] == names[columns[0]]]
    for cells in upper:
        placed = {c: cell for c, cell in enumerate(cells) if cell and c >= columns[0]}
        if layout.separator is None and len(cells) == len(starts):  # spaces keep no places
            placed = dict(zip(starts, cells, strict=True))
        elif len(placed) == len(starts):  # each label may stand anywhere over its block
            placed = dict(zip(starts, placed.values(), strict=True))
        elif columns[0] not in placed or len(cells) < layout.width * (layout.separator is None):
            continue
        longer, label = [*names], ""
        for column in columns:
            label = placed.get(column, label)[:100]
            longer[column] = f"{label} {names[column]}"
        are_serials = any(re.fullmatch(r"[\d.]+|[\dA-F]{12,}", cell) for cell in placed.values())
        names = longer if len(set(longer)) > len(set(names)) and not are_serials else names
    return names
