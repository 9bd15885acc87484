"""The interface of a forecasting method, and the two simplest: last value and least squares.

A method works on a scaled signal. Its *lead* is how many samples ahead it forecasts. The horizon
is the longest lead.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import torch
from torch import Tensor

from qtorch.data._sensors import windows_of
from qtorch.data._series import Signal
from qtorch.forecast._progress import Advance, unreported

#: Windows, and the readings that they should forecast, with NaN for those that are no targets.
Pairs = tuple[Tensor, Tensor]

# About how many numbers of the windows are copied at once.
_PIECE = 1 << 19


class Method(ABC):
    """Forecasts ``lead`` samples ahead from the latest ``taps``."""

    def __init__(self, taps: int, lead: int) -> None:
        self.taps, self.lead = taps, lead

    @property
    def settings(self) -> str:
        """What was chosen for it, in words."""
        return ""

    @abstractmethod
    def run(self, signal: Signal, advance: Advance = unreported) -> Tensor:
        """``(T + lead, sensors, 4)``: row t forecasts sample t. Rows with no past are zero."""

    def for_lead(self, lead: int, known: Signal) -> Self:
        """The same method for another lead, with any fixed weights refitted to ``known``."""
        return type(self)(self.taps, lead)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, which ``restored`` takes."""
        return {}

    @classmethod
    def restored(cls, taps: int, lead: int, sensors: int, state: dict[str, Any]) -> Self:
        return cls(taps, lead, **state)


class LastValue(Method):
    def run(self, signal: Signal, advance: Advance = unreported) -> Tensor:
        samples = signal.samples
        advance(len(samples))
        return torch.cat([samples.new_zeros(self.lead, *samples.shape[1:]), samples])


class WindowMethod(Method):
    """A method that does not adapt: each forecast is one fixed function of its window."""

    @abstractmethod
    def predict(self, windows: Tensor) -> Tensor: ...

    @torch.no_grad()
    def run(self, signal: Signal, advance: Advance = unreported) -> Tensor:
        samples = signal.samples
        forecasts = samples.new_zeros(len(samples) + self.lead, *samples.shape[1:])
        windows, later = windows_of(samples, self.taps), forecasts[self.taps + self.lead - 1 :]
        advance(self.taps - 1)
        for rows in pieces(windows):
            later[rows] = self.predict(windows[rows])
            advance(len(later[rows]))
        return forecasts


class LeastSquares(WindowMethod):
    """Each channel as a real linear function of all the window's channels, plus a constant."""

    def __init__(self, taps: int, lead: int, weight: Tensor) -> None:
        super().__init__(taps, lead)
        self.weight = weight

    @classmethod
    def fitted(cls, taps: int, lead: int, known: Signal) -> Self:
        windows, targets = pairs_of(known, taps, lead)
        return cls(taps, lead, affine_fit(windows, targets))

    def predict(self, windows: Tensor) -> Tensor:
        return affine(windows, self.weight)

    def for_lead(self, lead: int, known: Signal) -> Self:
        return self.fitted(self.taps, lead, known)

    def state(self) -> dict[str, Any]:
        return {"weight": self.weight}


def pairs_of(signal: Signal, taps: int, lead: int) -> Pairs:
    reach = taps + lead - 1
    return windows_of(signal.samples[:-lead], taps), signal.targets(reach)[reach:]


def by_gaps(values: Tensor) -> Iterator[tuple[Tensor | None, list[int]]]:
    """The columns of ``(n, m)`` that are NaN in the same rows, with their other rows if not all."""
    known, left = ~values.isnan(), list(range(values.shape[1]))
    while left:
        rows = known[:, left[0]]
        columns = [column for column in left if torch.equal(known[:, column], rows)]
        yield None if rows.all() else rows, columns
        left = [column for column in left if column not in columns]


def pieces(rows: Tensor) -> Iterator[slice]:
    """Slices of ``rows`` that are cheap to copy. A copy of all the windows would be large."""
    step = max(_PIECE // rows[0].numel(), 4 * rows[0].numel())
    return (slice(start, start + step) for start in range(0, len(rows), step))


def affine(windows: Tensor, weight: Tensor) -> Tensor:
    return torch.addmm(weight[-1], windows.flatten(1), weight[:-1]).unflatten(1, (-1, 4))


def affine_fit(windows: Tensor, targets: Tensor) -> Tensor:
    """The least-squares weight of :func:`affine`, of least norm. A NaN target is left out.

    A QR factor is updated slice by slice, since a smooth signal's taps are too nearly collinear for
    the normal equations.
    """
    size, targets = windows[0].numel() + 1, targets.flatten(1)
    tolerance = torch.finfo(windows.dtype).eps * max(len(windows), size)
    weight = windows.new_zeros(size, targets.shape[1])
    for known, columns in by_gaps(targets):
        factors: list[Tensor] = []
        for rows in pieces(windows):
            x = windows[rows].flatten(1)
            block = torch.cat([x, x.new_ones(len(x), 1), targets[rows, columns]], 1)
            block = block if known is None else block[known[rows]]
            factors = [torch.linalg.qr(torch.cat([*factors, block]), mode="r").R]
        x, y = factors[0][:, :size], factors[0][:, size:]
        weight[:, columns] = torch.linalg.lstsq(x, y, tolerance, driver="gelsd").solution
    return weight
