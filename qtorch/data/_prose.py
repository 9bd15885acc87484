"""Telling names from prose, in a line that has as many words or cells as the table has columns."""

import re
from collections.abc import Sequence

_GRAMMAR = re.compile(
    r"the|of|by|from|in|into|with|for|and|or|at|on|is|are|was|were|to|this|that|an|not|has|have|"
    r"we|our|my|its?|all|see|do|no",
    re.IGNORECASE,
)
_ABOUT_A_FILE = re.compile(
    r"data|log(ger|ged)?|file|test|trial|run|session|experiment|record(ed|ing)|export(ed)?|raw|"
    r"results?|created|generated|start(ed)?|end|begin|sensors?|device|version|measurements?|"
    r"readings|values|output|calibrat(ed|ion)|notes?|subject|serial|header",
    re.IGNORECASE,
)
# An abbreviation, an identifier, a name with its unit, or a usual quantity.
_NAME = re.compile(
    r".{0,3}|.*[\d_\[(].*|.*[a-z][A-Z].*|(?i:.{1,5}[-.]?[wxyz]|time(stamp)?|date|index|roll|pitch|"
    r"yaw|east|north|down|temp(erature)?|pressure|humidity|red|green|blue|alpha|beta|gamma|delta|"
    r"theta|lat(itude)?|lon(gitude)?|alt(itude)?|height|speed|heading)"
)
_SETTING = re.compile(r":(\s|$)|=")


def is_prose(cells: Sequence[str], by_words: bool) -> bool:
    """Whether the cells are surely prose or settings. With ``by_words``, each cell is a word."""
    filled = [cell for cell in cells if cell]
    if by_words:
        return any(_SETTING.search(word) and word[-1] != ")" for word in filled) or (
            any(_GRAMMAR.fullmatch(word) for word in filled if word.islower())
            and not _are_mostly_names(filled)
        )
    return 2 * sum(bool(re.search(r":\s+\S|\S\s*=\s*\S", cell)) for cell in filled) > len(filled)


def may_be_prose(cells: Sequence[str], by_words: bool, loose: bool) -> bool:
    """Whether the cells should name columns only for a user who asks for them.

    A ``loose`` line is not set out as the rows are: it is a comment, or is separated otherwise.
    """
    filled = [cell for cell in cells if cell]
    if _are_mostly_names(filled):
        return False
    if by_words:
        sentence_case = filled[0].istitle() and all(map(str.islower, filled[1:]))
        return loose or sentence_case or any(map(_ABOUT_A_FILE.fullmatch, filled))
    phrases = [cell.split() for cell in filled]
    clauses = sum(len(words) > 1 and any(map(_GRAMMAR.fullmatch, words)) for words in phrases)
    # Names such as "Force in x" and "Force in y" share a word.
    parallel = len({words[0] for words in phrases}) < len(phrases)
    return not parallel and (loose or 2 * clauses >= len(phrases))


def _are_mostly_names(cells: Sequence[str]) -> bool:
    def is_name(cell: str) -> bool:
        ordinary = _GRAMMAR.fullmatch(cell) or _ABOUT_A_FILE.fullmatch(cell)
        unitless = re.sub(r"\s*[\[(].*", "(", cell)
        return not ordinary and unitless.count(" ") < 2 and _NAME.fullmatch(unitless) is not None

    return 3 * sum(map(is_name, cells)) > 2 * len(cells)
