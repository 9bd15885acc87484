"""The reading options, which everything that reads a table passes on as one value."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np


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

    @property
    def missing_codes(self) -> list[float]:
        return [] if self.missing is None else np.ravel(self.missing).astype(float).tolist()


def as_reading(options: Mapping[str, Any], error: type[Exception] = ValueError) -> Reading:
    """An unknown option raises ``error``, which should be TypeError for keyword arguments."""
    if unknown := sorted(options.keys() - set(Reading._fields)):
        known = ", ".join(Reading._fields)
        raise error(f"there is no option {unknown[0]!r}. The reading options are {known}")
    return Reading(**options)
