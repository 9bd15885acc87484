"""Which lines are the table's rows.

The table is the longest block of *plain* rows, which have its shape. Any other line is a *note* if
it cannot be a sample, a row with gaps if it starts as rows do, and otherwise a *stray*: an error.
"""

import math
import re
from collections.abc import Collection, Sequence
from functools import cached_property
from typing import Literal, NoReturn

import numpy as np
from numpy.typing import NDArray

from qtorch.data._clock_names import rises_evenly
from qtorch.data._layout import COMMENT, NO_ROWS, Layout, masked
from qtorch.data._lines import MARK, split
from qtorch.data._names import find_names, is_remark
from qtorch.data._numbers import EMPTY, MISSING, STAMP, WORD, kind_of, numbers_in, to_number
from qtorch.data._options import Reading

# The most rows of numbers above a header that pass as metadata, such as a calibration matrix.
_MOST_METADATA_ROWS = 12

_Role = Literal["row", "note", "stray"]


class Block:
    def __init__(
        self, lines: Sequence[str], shapes: Sequence[str], layout: Layout, reading: Reading
    ) -> None:
        self.lines, self.shapes, self.layout, self.reading = lines, shapes, layout, reading
        self.is_settled, given = reading.header != "infer", reading.header_line(len(lines))
        is_plain = {shape: layout.is_plain(shape) for shape in set(shapes)}
        mask = np.fromiter(map(is_plain.__getitem__, shapes), bool, len(shapes))
        mask[: 0 if given is None else given + 1] = False
        #: The indices of the plain rows, and of the other lines that are not blank.
        self.plain = np.flatnonzero(mask)
        self._odd = [index for index in np.flatnonzero(~mask).tolist() if shapes[index]]
        if not len(self.plain):
            raise ValueError(NO_ROWS)
        start = self._pass_metadata()
        above = [n for n in self._odd if start <= n < (self.plain[0] if given is None else given)]
        above = [
            n for n in above if {WORD, COMMENT} & set(shapes[n]) and reading.header is not None
        ]
        #: The header's line, and the rows that could name the columns.
        self.header, self.names = find_names(
            lines, above if given is None else [*above, given], layout, given is not None
        )

    def cells(self, index: int) -> list[str]:
        return split(self.lines[index], self.layout.separator)

    def rows(self, damaged: Collection[int]) -> NDArray[np.intp]:
        """The indices of the rows' lines. Those in ``damaged`` are known to be rows."""
        lines, first, last = self.lines, int(self.plain[0]), int(self.plain[-1])
        start = -1 if self.header is None else self.header
        roles = {n: self._role(n) for n in self._odd if n > start and n not in damaged}
        # Files that were joined repeat what stands above the first row.
        top = min([first, *(n for n in roles if roles[n] == "row")])
        preamble = {lines[n] for n in self._odd if n < top and WORD in self.shapes[n]}
        preamble.add("" if self.header is None else lines[self.header])
        others = [n for n in roles if roles[n] != "note" and (n < top or lines[n] not in preamble)]
        # Beyond the plain rows, a note ends the table.
        notes = [n for n in roles if roles[n] == "note" and self.shapes[n][0] != COMMENT]
        begin = max((n for n in notes if n < first), default=-1)
        end = min((n for n in notes if n > last), default=len(lines))
        strays = [n for n in others if roles[n] == "stray" or not begin < n < end]
        # So they may repeat numbers too, at the same distance above the header.
        metadata = [n for n in range(max(start - 99, 0), start) if re.match(r"\W?\d", lines[n])]
        again = [n - start for n in roles if metadata and lines[n] == lines[start]]
        echoes = {n + shift: lines[n] for n in metadata for shift in again if n + shift > first}
        strays += [n for n, line in echoes.items() if lines[n] != line]
        if strays:
            is_bare = begin < strays[0] < first and start < 0
            self.refuse(sorted(set(strays)), "pass header=None" if is_bare else "mend them")
        chosen = np.zeros(len(lines), bool)
        chosen[self.plain] = chosen[[*others, *(n for n in damaged if n > start)]] = True
        chosen[list(echoes)] = False
        return np.flatnonzero(chosen)

    def refuse(self, strays: Sequence[int], otherwise: str) -> NoReturn:
        """Raise the error for lines that may or may not be samples."""
        if mark := MARK.match(self.lines[strays[0]]):
            options = [f"comment={mark[0][-1]!r}"]
            otherwise = "pass comment=''" if self.layout.lead_kind == WORD else otherwise
        else:
            last = np.setdiff1d(self.plain, strays).max(initial=-1)
            inner = [n for n in strays if n < last]
            top = max((n for n in inner if n <= self.plain[0] and self.header is None), default=0)
            options = [self._skiprows([*range(top), *inner])] if inner else []
            options += [f"skipfooter={len(self.lines) - n}" for n in strays[len(inner) :][:1]]
        raise ValueError(
            f"line {strays[0] + 1}, {self.lines[strays[0]][:40]!r}, may or may not be a sample: "
            f"pass {' and '.join(options)} to leave out such lines, or else {otherwise}"
        )

    def header_option(self, index: int | None) -> str:
        skipped = self.reading.skipped(len(self.lines))
        return f"header={None if index is None else index - sum(n < index for n in skipped)}"

    def _skiprows(self, more: Sequence[int]) -> str:
        lines = sorted({*self.reading.skipped(len(self.lines)), *more})
        listed = ",".join(map(str, lines[:100])) + ",..." * (len(lines) > 100)
        return f"skiprows={len(lines)}" if lines[-1] < len(lines) else f"skiprows=[{listed}]"

    def _pass_metadata(self) -> int:
        """Start the block under new names, if few rows stand above them. Returns its first line."""
        layout, plain, start, known = self.layout, self.plain, 0, set()
        for index in self._odd[: np.searchsorted(self._odd, plain[-1])]:
            if set(shape := self.shapes[index]) - {WORD, EMPTY, MISSING}:
                continue
            words, above = self._words(index), int(np.searchsorted(plain, index))
            is_text = not layout.separator and (
                len(shape) != layout.width or is_remark(self.lines[index])
            )
            is_full = len(words) >= min(len(layout.slots), len(layout.slots) / 2 + 1)
            if is_text or not is_full or len(set(words)) < 2:
                continue
            if above > start and tuple(words) not in known:
                # Under names of their own, or where a remark may pass for names, one row is few.
                few = 1 if known or layout.separator is None else _MOST_METADATA_ROWS
                if self.is_settled or above - start > min(few, len(plain) - above - 1):
                    raise ValueError(
                        f"line {index + 1} has new names, so a second table may start there: pass "
                        f"skipfooter={len(self.lines) - index} to read the first, "
                        f"{self.header_option(index)} to read the second, or "
                        f"{self._skiprows([index])} to join them"
                    )
                start = above
            known |= {tuple(words)} if above == start else set()
        self.plain = plain[start:]
        return int(plain[start - 1]) + 1 if start else 0

    def _role(self, index: int) -> _Role:
        layout, line, shape = self.layout, self.lines[index], self.shapes[index]
        is_above = index < self.plain[0]
        if shape[0] == COMMENT or (shape[0] == WORD != layout.lead_kind and MARK.match(line)):
            bare = "".join(map(kind_of, split(MARK.sub("", line, 1), layout.separator)))
            fits = layout.is_plain(bare) or (
                layout.share(shape) > 0.5 and len(shape) == layout.width
            )
            is_preamble = is_above and (self.header is None or MARK.match(self.lines[self.header]))
            return "stray" if fits and not is_preamble and not self.reading.comment else "note"
        if WORD not in shape:
            if not (numbers_in(shape) or STAMP in shape):
                return "row" if shape.count(MISSING) > 1 else "note"
            are_few = is_above and layout.share(shape) <= 0.5
            return self._role_of_few_numbers(index) if are_few else "row"
        figures = {
            cell for cell in self.cells(index) if kind_of(cell) not in (WORD, EMPTY, MISSING)
        }
        if is_above and len(self._words(index)) > 1 and figures <= {"1"}:
            return "note"  # units, of which 1 is a pure number's
        cells = enumerate(split(masked(line), layout.separator))
        return self._role_of_new_words(index) if self._labels.isdisjoint(cells) else "row"

    def _role_of_new_words(self, index: int) -> _Role:
        """Of a line none of whose words any row has."""
        layout, shape, words = self.layout, self.shapes[index], self._words(index)
        share, kinds, is_labelled = (
            layout.share(shape),
            layout.kinds(shape),
            layout.lead_kind == WORD,
        )
        is_above, is_inside = index < self.plain[0], self.plain[0] < index < self.plain[-1]
        is_full = EMPTY not in kinds and len(kinds) == len(layout.slots) and not layout.fault(shape)
        starts_as_row = is_labelled or bool(re.match(r"\W{0,2}\d", self.lines[index]))
        # One word in place of every reading is a logger's code for a fault, unless it is a rule.
        is_code = is_full and len(set(words)) == 1 and (is_inside or words[0].isalnum())
        has_all_labels = not words and shape.count(WORD) + len(kinds) >= layout.width > len(kinds)
        if starts_as_row and (share > 0.5 or (is_code and not is_above)):
            return "row"
        if is_labelled:
            could_be = (share and not words) or (
                has_all_labels and (is_inside or WORD in shape[1:])
            )
        else:
            could_be = starts_as_row or is_code or (share >= 0.5 and len(set(words)) < 2)
        if not could_be:
            return "note"
        if is_inside:
            if starts_as_row and self._step and not self._follows_a_hole(index):
                return "note"  # an event between two samples
            return "row" if starts_as_row or self._step is None or not share else "stray"
        is_title = self.header is None and (not is_full or len(set(words)) > 1)
        if is_above and (is_title or not (share or STAMP in shape)):
            return "note"  # a title or a setting
        # Samples have a time, so this is a setting or a statistic. A counter may have exceptions.
        lacks_time = self._step is not None and (is_above or self._step != 1)
        return "note" if not starts_as_row and (lacks_time or not is_full) else "stray"

    def _follows_a_hole(self, index: int) -> bool:
        after = np.searchsorted(self.plain, index)
        step = self._time(self.plain[after]) - self._time(self.plain[after - 1])
        return not 0.5 < step / (self._step or math.nan) < 1.5

    def _role_of_few_numbers(self, index: int) -> _Role:
        """Above the plain rows, they may be a rate or a count, or a sample with many gaps."""
        layout, shape, first = self.layout, self.shapes[index], self.plain[0]
        is_named = self.header is not None or self.is_settled
        if layout.lead_kind == STAMP or STAMP in shape:
            is_alike = masked(self.cells(index)[0]) == masked(self.cells(first)[0])
            return "row" if STAMP in shape and (is_named or (is_alike and shape[1:])) else "note"
        if self._step and math.isfinite(ahead := self._time(first) - self._time(index)):
            return "row" if 0 < ahead / self._step <= 2 * (first - index) else "note"
        if is_named or MISSING in shape:
            return "row"
        are_counts = "".join(self.cells(index)).isdecimal() and not self.cells(first)[0].isdecimal()
        return "note" if are_counts or 2 * len(shape) <= layout.width else "stray"

    def _words(self, index: int) -> list[str]:
        """The words that stand where numbers should."""
        return [cell for cell in self.layout.in_slots(self.cells(index)) if kind_of(cell) == WORD]

    def _time(self, index: int) -> float:
        cell = "".join(self.cells(index)[self.layout.lead :][:1])
        return to_number(cell.replace(",", "."), ".")

    @cached_property
    def _step(self) -> float | None:
        """The step of the first column, if that is a clock, and 0 if it holds dates or times."""
        if self.layout.lead_kind == STAMP:
            return 0
        times = np.array([self._time(index) for index in self.plain[:200]])
        return float(np.median(np.diff(times[np.isfinite(times)]))) if rises_evenly(times) else None

    @cached_property
    def _labels(self) -> set[tuple[int, str]]:
        """The words in sound rows, digits aside, with their columns."""
        layout, plain, shapes = self.layout, self.plain, self.shapes
        inner = [n for n in self._odd if plain[0] < n < plain[-1] and self._step is None]
        rows = [n for n in inner if layout.share(shapes[n]) > 0.5 and shapes[n][0] == WORD]
        rows += [n for n in plain[:: len(plain) // 1000 | 1] if WORD in shapes[n]]
        cells = (enumerate(split(masked(self.lines[n]), layout.separator)) for n in rows)
        return {(column, cell) for row in cells for column, cell in row if kind_of(cell) == WORD}
