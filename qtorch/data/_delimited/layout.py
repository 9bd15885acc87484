"""Each line's *shape*, a string of its cells' kinds, and the shape that the table's rows have."""

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qtorch.data._delimited.lines import MARK, split
from qtorch.data._delimited.numbers import COMMA, EMPTY, NUMBER, STAMP, WORD, kind_of, numbers_in

#: The kind of a comment's first cell.
COMMENT = "c"
NO_ROWS = "no rows of numbers were found. If it has some, set the sep or the comment option"

# None stands for runs of spaces and tabs. The first that fits about as well as any is taken.
_SEPARATORS = (";", "\t", "|", ",", None)
_DIGITS = bytes.maketrans(b"0123456789", b"1" * 10)


class Layout(NamedTuple):
    separator: str | None
    width: int
    #: The columns in which most rows have a number.
    slots: list[int]
    #: The first column that most rows fill, and what with: a NUMBER, a STAMP or a WORD.
    lead: int
    lead_kind: str

    def in_slots(self, cells: Sequence[str]) -> list[str]:
        """Those of a line's cells that should be numbers."""
        return [cells[slot] for slot in self.slots[: bisect_left(self.slots, len(cells))]]

    def kinds(self, shape: str) -> str:
        return "".join(self.in_slots(shape))

    def share(self, shape: str) -> float:
        """How many of a row's numbers a line has, from 0 to 1."""
        return numbers_in(self.kinds(shape)) / len(self.slots)

    def fault(self, shape: str) -> str | None:
        """What is wrong with a row's length, if that may have moved or cut a number."""
        if len(shape) < self.width and self.share(shape) < 1:
            return f"the row is cut short, with {len(shape)} cells for {self.width}"
        rest = shape[max(self.slots[-1] + 1, self.width - 1) :]
        if shape[self.width :].strip(EMPTY) and numbers_in(rest if self.separator else rest[0]):
            return f"the row is too long, with {len(shape)} cells for {self.width}"
        return None

    def is_plain(self, shape: str) -> bool:
        """Whether a line has the table's shape, but for a few gaps."""
        if self.share(shape) <= 0.5 or self.fault(shape) or shape[0] == COMMENT:
            return False
        lacks_stamp = self.lead_kind == STAMP and shape[self.lead] == WORD
        return not lacks_stamp and not {WORD, STAMP} & set(self.in_slots(shape))


def masked(text: str) -> str:
    """With every digit made a 1. Lines keep their shapes, and most become equal."""
    return text.encode(errors="replace").translate(_DIGITS).decode()


def find_layout(
    lines: list[str], start: int, separators: Sequence[str | None], comment: str | None
) -> tuple[Layout, list[str]]:
    """The layout that most of the numbers from line ``start`` on have, and each line's shape."""
    masks, kind = masked("\n".join(lines)).split("\n"), cache(kind_of)
    sample = [mask for mask in masks[start:] if "1" in mask]
    sample = sample[:: len(sample) // 300 | 1]

    def shape(separator: str | None, line: str) -> str:
        kinds, mark = "".join(map(kind, split(line, separator))), MARK.match(line)
        if comment is not None:
            is_comment = bool(comment) and line.startswith("# ")
        else:  # such as #3 is a label, and #### a number that does not fit
            is_text = WORD in (kinds[:1] if separator else kinds)
            is_comment = is_text and mark is not None and not line.startswith("1", mark.end())
        return COMMENT + kinds[1:] if is_comment else kinds if kinds.strip(EMPTY) else ""

    shape_by = {s: cache(partial(shape, s)) for s in separators or _SEPARATORS}
    sizes = {s: _commonest([*map(shape_by[s], sample)]).total() for s in shape_by}
    separator = next(s for s, size in sizes.items() if size >= 0.75 * max(sizes.values()))
    shapes = list(map(shape_by[separator], masks))
    if not (weights := _commonest(shapes[start:])):
        raise ValueError(NO_ROWS)
    width = len(next(iter(weights)))
    share = shares(weights, width)
    numbers = share(NUMBER + COMMA)
    slots = np.flatnonzero(numbers > numbers.max() / 2).tolist()
    lead = min(slots[0], int(np.argmax(share(EMPTY) < 0.5)))
    lead_kind = NUMBER if lead == slots[0] else STAMP if share(STAMP)[lead] > 0.5 else WORD
    return Layout(separator, width, slots, lead, lead_kind), shapes


def shares(weights: Mapping[str, int], width: int) -> Callable[[str], NDArray[np.float64]]:
    """A function that gives the share of some kinds in each column of these shapes."""
    text = "".join(shape[:width].ljust(width, EMPTY) for shape in weights)
    grid = np.frombuffer(text.encode(), np.uint8).reshape(-1, width)
    parts = np.array(list(weights.values())) / sum(weights.values())
    return lambda kinds: parts @ np.isin(grid, list(kinds.encode()))


def _commonest(shapes: Sequence[str]) -> Counter[str]:
    """The shapes of the commonest width, with their weights."""
    by_width: dict[int, Counter[str]] = {}
    for shape, count in Counter(shapes).items():
        # A line of one number counts for little, so that a long list of settings is no table.
        if shape[:1] != COMMENT and (weight := count * min(numbers_in(shape), 3) ** 3):
            by_width.setdefault(len(shape), Counter())[shape] = weight
    return max(by_width.values(), key=Counter.total, default=Counter())
