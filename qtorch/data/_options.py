"""The reading options, which everything that reads a table passes on as one value."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from qtorch._core.checks import check_option


class Reading(NamedTuple):
    """The keyword options of :func:`~qtorch.data.load_recording`, which describes them."""

    interpolate: bool = False
    missing: float | Sequence[float] | None = None
    decimal: str | None = None
    sheet: str | None = None
    skiprows: int | Sequence[int] | None = None
    skipfooter: int | None = None
    header: int | Literal["infer"] | None = "infer"
    sep: str | None = None
    comment: str | None = None
    encoding: str | None = None
    keep_outliers: bool = False

    @property
    def missing_codes(self) -> list[float]:
        return [] if self.missing is None else np.ravel(self.missing).astype(float).tolist()

    def check(self) -> None:
        check_option("decimal", self.decimal, (None, ".", ","))
        for name in ("skiprows", "skipfooter", "header"):
            value = getattr(self, name)
            numbers = list(value) if name == "skiprows" and np.iterable(value) else [value]
            are_lines = all(np.issubdtype(type(n), np.integer) and n >= 0 for n in numbers)
            if not (are_lines or value is None or (name, str(value)) == ("header", "infer")):
                raise ValueError(f"{name} counts lines from 0, got {value!r}")
        for name in ("sep", "comment", "encoding"):
            if not isinstance(getattr(self, name), str | None):
                raise ValueError(f"{name} must be a string, got {getattr(self, name)!r}")
        if self.sep is not None and not _separates(self.sep):
            raise ValueError(f"sep must be a character or a regular expression, got {self.sep!r}")

    def skipped(self, lines: int) -> Sequence[int]:
        """The lines that ``skiprows`` leaves out of so many, in order."""
        if isinstance(self.skiprows, Iterable):
            return sorted({int(n) for n in self.skiprows if n < lines})
        return range(min(self.skiprows or 0, lines))

    def header_line(self, lines: int) -> int | None:
        """The line that ``header`` points to, which counts only those that ``skiprows`` leaves."""
        if self.header is None or self.header == "infer":
            return None
        line = self.header
        for skipped in self.skipped(lines):
            line += skipped <= line
        return line


def _separates(sep: str) -> bool:
    try:
        return sep not in '"\r\n0123456789' and (len(sep) == 1 or not re.fullmatch(sep, ""))
    except re.error:
        return False


def as_reading(options: Mapping[str, Any], error: type[Exception] = ValueError) -> Reading:
    """An unknown option raises ``error``, which should be TypeError for keyword arguments."""
    if unknown := sorted(options.keys() - set(Reading._fields)):
        known = ", ".join(Reading._fields)
        raise error(f"there is no option {unknown[0]!r}. The reading options are {known}")
    reading = Reading(**options)
    reading.check()
    return reading
