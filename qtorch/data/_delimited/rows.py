"""Which lines are the table's rows.

The table is the longest block of *plain* rows, which have its shape. Any other line is a *note* if
it cannot be a sample, a row with gaps if it starts as rows do, and otherwise a *stray*: an error.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from functools import cache, cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from qtorch.data._clocks.names import rises_evenly
from qtorch.data._delimited.layout import COMMENT, NO_ROWS, Layout, masked
from qtorch.data._delimited.lines import MARK, split
from qtorch.data._delimited.names import find_names, is_remark
from qtorch.data._delimited.numbers import (
    EMPTY,
    MISSING,
    NUMBER,
    STAMP,
    WORD,
    kind_of,
    numbers_in,
    to_number,
)
from qtorch.data._options import Reading

# The most rows of numbers above a header that pass as metadata, such as a calibration matrix.
_MOST_METADATA_ROWS = 12
# A figure, or a quote that is never closed and so hides figures.
_ROW_START = re.compile(r'["(\[]?[-+−]?\.?\d|"[^"\d]*+\d[^"]*+$')

_Role = Literal["row", "note", "stray"]


def _is_sentence(line: str) -> bool:
    """Such as "200 rows" or "12:30 Logging stopped", but not a row with another separator."""
    kinds = "".join(map(kind_of, re.split(r"[\s;|]", line)))
    return numbers_in(kinds) < 2 and re.search(r" [^\W\d]{4,}+\W*+$", line[-100:]) is not None


class Block:
    def __init__(
        self, lines: Sequence[str], shapes: Sequence[str], layout: Layout, reading: Reading
    ) -> None:
        self.lines, self.shapes, self.layout, self.reading = lines, shapes, layout, reading
        self.is_settled, given = reading.header != "infer", reading.header_line(len(lines))
        mask = np.fromiter(map(cache(layout.is_plain), shapes), bool, len(shapes))
        mask[: 0 if given is None else given + 1] = False
        #: The indices of the plain rows, and of the other lines that are not blank.
        self.plain = np.flatnonzero(mask)
        self._odd = [index for index in np.flatnonzero(~mask).tolist() if shapes[index]]
        if not len(self.plain):
            raise ValueError(NO_ROWS)
        start, end = self._pass_metadata(), self.plain[0] if given is None else given
        above = [n for n in self._odd if start <= n < end and {WORD, COMMENT} & set(shapes[n])]
        above = [*above, end] if given is not None else [] if self.is_settled else above
        #: The header's line, and the rows that could name the columns.
        self.header, self.names = find_names(lines, above, layout, self.is_settled)
        upper = shapes[: 0 if self.is_settled or self.header is None else self.header]
        numeric = [s for s in upper if numbers_in(s) > 2 and not {WORD, COMMENT} & set(s)]
        if len(numeric) > _MOST_METADATA_ROWS:
            self._refuse_second_table(self.header or 0, can_join=False)

    def cells(self, index: int) -> list[str]:
        return split(self.lines[index], self.layout.separator)

    def rows(self, damaged: Collection[int]) -> NDArray[np.intp]:
        """The indices of the rows' lines. Those in ``damaged`` are known to be rows."""
        lines, first, last = self.lines, int(self.plain[0]), int(self.plain[-1])
        start = -1 if self.header is None else self.header
        roles = {n: self._role(n) for n in self._odd if n > start and n not in damaged}
        # Beyond the plain rows, a note ends the table.
        notes = [n for n in roles if roles[n] == "note" and self.shapes[n][0] != COMMENT]
        begin = max((n for n in notes if n < first), default=start)
        end = min((n for n in notes if n > last), default=len(lines))
        # Files that were joined repeat the words above the table, and the numbers above its header.
        preamble = {lines[n] for n in self._odd if n <= begin and WORD in self.shapes[n]}
        preamble.update(lines[start : start + 1])
        metadata = [n for n in range(max(start - 99, 0), start) if re.match(r"\W?\d", lines[n])]
        shifts = [n - start for n in roles if metadata and lines[n] == lines[start]]
        echoes = {n + shift: lines[n] for n in metadata for shift in shifts if n + shift > first}
        others = [
            n for n in roles if roles[n] != "note" and (n < first or lines[n] not in preamble)
        ]
        strays = [n for n in others if roles[n] == "stray" or not begin < n < end]
        self.refuse(sorted({*strays, *(n for n in echoes if lines[n] not in ("", echoes[n]))}))
        chosen = np.zeros(len(lines), bool)
        chosen[self.plain] = chosen[[*others, *(n for n in damaged if n > start)]] = True
        chosen[list(echoes)] = False
        return np.flatnonzero(chosen)

    def refuse(self, strays: Sequence[int], advice: str = "") -> None:
        """Raise the error for lines that may or may not be samples, unless the user has said so."""
        sure = np.setdiff1d(self.plain, strays) if strays else self.plain
        first, last = (sure[0], sure[-1]) if len(sure) else (0, 0)
        keeps_top, keeps_end = str(self.reading.skiprows) == "0", self.reading.skipfooter == 0
        strays = [n for n in strays if not ((keeps_top and n < first) or (keeps_end and n > last))]
        if not strays:
            return
        line, inner = strays[0], [n for n in strays if n < last]
        top = max((n for n in inner if n < first and self.header is None), default=0)
        leave = [self._skiprows([*range(top), *inner])] if inner else []
        leave += [f"skipfooter={len(self.lines) - n}" for n in strays[len(inner) :][:1]]
        keep = "skiprows=0" if line < first else "skipfooter=0" if line > last else None
        if self.reading.comment is None and (mark := MARK.match(self.lines[line])):
            leave, keep = [f"comment={mark[0][-1]!r}"], "comment=''"
        otherwise = f"{keep} to read them{advice}" if keep else "mend them"
        raise ValueError(
            f"line {line + 1}, {self.lines[line][:40]!r}, may or may not be a sample: pass "
            f"{' and '.join(leave)} to leave out such lines, or {otherwise}"
        )

    def header_option(self, index: int) -> str:
        skipped = self.reading.skipped(len(self.lines))
        return f"header={index - sum(n < index for n in skipped)}"

    def _skiprows(self, more: Sequence[int]) -> str:
        lines = sorted({*self.reading.skipped(len(self.lines)), *more})
        listed = ",".join(map(str, lines[:100])) + ",..." * (len(lines) > 100)
        return f"skiprows={len(lines)}" if lines[-1] < len(lines) else f"skiprows=[{listed}]"

    def _pass_metadata(self) -> int:
        """Start the block under new names, if few rows stand above them. Returns its first line."""
        layout, plain, start = self.layout, self.plain, 0
        known: set[tuple[str, ...]] = set()
        for index in self._odd[: np.searchsorted(self._odd, plain[-1])]:
            if self.shapes[index].strip(WORD + EMPTY + MISSING):
                continue
            words, above = tuple(self._words(index)), int(np.searchsorted(plain, index))
            is_sparse = len(words) < min(len(layout.slots), len(layout.slots) / 2 + 1)
            is_text = len(self.shapes[index]) != layout.width or is_remark(self.lines[index])
            if len(set(words)) < 2 or is_sparse or (is_text and not layout.separator):
                continue
            if above > start and words not in known:
                # Under names of their own, or where a remark may pass for names, one row is few.
                few = 1 if known or layout.separator is None else _MOST_METADATA_ROWS
                if self.is_settled or above - start > min(few, len(plain) - above - 1):
                    self._refuse_second_table(index, can_join=True)
                start = above
            known |= {words} if above == start else set()
        self.plain = plain[start:]
        return int(plain[start - 1]) + 1 if start else 0

    def _refuse_second_table(self, index: int, can_join: bool) -> None:
        raise ValueError(
            f"line {index + 1} has new names, so a second table may start there: pass skipfooter="
            f"{len(self.lines) - index} to read the first, or {self.header_option(index)} to read "
            f"the second{f', or {self._skiprows([index])} to join them' if can_join else ''}"
        )

    def _role(self, index: int) -> _Role:
        layout, line, shape = self.layout, self.lines[index], self.shapes[index]
        is_above, has_figures = index < self.plain[0], numbers_in(shape) or STAMP in shape
        if shape[0] == COMMENT:
            bare = "".join(map(kind_of, split(MARK.sub("", line, 1), layout.separator)))
            fits = layout.is_plain(bare) or layout.is_plain(NUMBER + shape[1:])
            is_preamble = is_above and (self.header is None or MARK.match(self.lines[self.header]))
            return "stray" if fits and not is_preamble and not self.reading.comment else "note"
        is_lone_cell = layout.separator and len(shape.rstrip(EMPTY)) == 1
        if is_lone_cell and layout.lead_kind != WORD and _is_sentence(line):
            return "note"
        if WORD in shape:
            figures = {c for c in self.cells(index) if kind_of(c) not in (WORD, EMPTY, MISSING)}
            if is_above and len(self._words(index)) > 1 and figures <= {"1"}:
                return "note"  # units, of which 1 is a pure number's
            cells = split(masked(line), layout.separator)[: 1 if MARK.match(line) else None]
            is_new = self._labels.isdisjoint(enumerate(cells))
            return self._role_of_new_words(index) if is_new else "row"
        is_outside = is_above or self.plain[-1] < index < self._odd[-1]  # the last line may be cut
        if is_outside and layout.fault(shape) and layout.share(shape) > 0.5:
            return "stray"
        if not has_figures or not is_above or MISSING in shape or layout.share(shape) > 0.5:
            return "row" if has_figures or shape.count(MISSING) > 1 else "note"
        # A few numbers above the rows are a sample with many gaps, or else a rate, count or date.
        is_alone, is_whole = len(shape.strip(EMPTY)) == 1, "".join(self.cells(index)).isdecimal()
        if self.header is not None:
            return "stray" if is_alone and is_whole else "row"
        is_count = is_whole and not self.cells(self.plain[0])[0].isdecimal()
        is_short = is_alone if STAMP in shape else 2 * len(shape) <= layout.width
        return "note" if is_count or is_short else "stray"

    def _role_of_new_words(self, index: int) -> _Role:
        """Of a line none of whose words any row has."""
        layout, line, shape = self.layout, self.lines[index], self.shapes[index]
        share, kinds, words = layout.share(shape), layout.kinds(shape), set(self._words(index))
        is_above, is_inside = index < self.plain[0], self.plain[0] < index < self.plain[-1]
        starts_as_row = layout.lead_kind == WORD or _ROW_START.match(line)
        is_full = len(kinds) == len(layout.slots) and EMPTY not in kinds
        is_text = re.search(r"[^\W\d]{2}|^[^\W\d][\s,;|]", line)  # unlike a garbled number
        # One word in place of every reading is a logger's code for a fault, unless it draws a rule.
        is_code = is_full and len(words) == 1 and (is_inside or min(words).isalnum())
        if share > 0.5 or (is_code and not is_above):
            is_marked = self.reading.comment is None and MARK.match(line)
            if starts_as_row or (is_inside and not is_marked and not (share and self._has_clock)):
                return "row"
            # Samples have a time, so a setting or a statistic is none. A counter may be an ID.
            is_counted = not is_above and self.cells(self.plain[0])[layout.lead].isdecimal()
            is_unlike = layout.fault(shape) or (share and self._has_clock and not is_counted)
            return "note" if is_unlike and is_text and not (is_inside or is_marked) else "stray"
        if layout.lead_kind == WORD:
            has_labels = shape.count(WORD) + len(kinds) >= layout.width <= len(shape)
            # Among names that all differ, a new one without readings may be a row's.
            is_name = is_inside and 3 * len(self._labels) > min(len(self.plain), 1000)
            could_be = not words and (share or (has_labels and (is_name or WORD in shape[1:])))
            could_be = could_be or (is_inside and any(re.match(r"\W?\d", word) for word in words))
        else:
            could_be = bool(starts_as_row) or share == 0.5
        if not could_be or (is_above and self.header is None and is_text):
            return "note"
        is_event = is_text and not is_full and layout.lead_kind != WORD
        return "row" if is_inside and not is_event else "stray"

    def _words(self, index: int) -> list[str]:
        """The words that stand where numbers should."""
        return [cell for cell in self.layout.in_slots(self.cells(index)) if kind_of(cell) == WORD]

    @cached_property
    def _has_clock(self) -> bool:
        cells = (self.cells(index)[self.layout.lead] for index in self.plain[:200])
        times = np.array([to_number(cell.replace(",", "."), ".") for cell in cells])
        return self.layout.lead_kind == STAMP or rises_evenly(times)

    @cached_property
    def _labels(self) -> set[tuple[int, str]]:
        """The words of plain rows, digits aside, with their columns."""
        rows = (n for n in self.plain[:: len(self.plain) // 1000 | 1] if WORD in self.shapes[n])
        cells = (enumerate(split(masked(self.lines[n]), self.layout.separator)) for n in rows)
        labels = {(column, cell) for row in cells for column, cell in row if kind_of(cell) == WORD}
        # A first column of numbers holds labels if some word starts several rows.
        worded = (n for n in self._odd if self.shapes[n][0] == WORD and not self._has_clock)
        firsts = Counter(
            self.cells(n)[0] for n in worded if self.layout.share(self.shapes[n]) >= 0.5
        )
        return labels | {(0, masked(word)) for word, n in firsts.items() if n > 2}
