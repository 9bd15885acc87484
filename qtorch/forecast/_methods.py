"""The interface of a forecasting method, and the two simplest: last value and least squares.

A method works on a scaled signal ``(T, sensors, 4)``. Its *lead* is how many samples ahead it
forecasts. The horizon is the longest lead.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from qtorch.data._sensors import windows_of
from qtorch.forecast._progress import Advance, unreported

#: Windows, and the samples that they should forecast.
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
    def run(self, signal: Tensor, advance: Advance = unreported) -> Tensor:
        """``(T + lead, sensors, 4)``: row t forecasts sample t. Rows with no past are zero."""

    def for_lead(self, lead: int, known: Tensor) -> Self:
        """The same method for another lead, with any fixed weights refitted to ``known``."""
        return type(self)(self.taps, lead)

    def state(self) -> dict[str, Any]:
        """Tensors and plain values, which ``restored`` takes."""
        return {}

    @classmethod
    def restored(cls, taps: int, lead: int, sensors: int, state: dict[str, Any]) -> Self:
        return cls(taps, lead, **state)


class LastValue(Method):
    def run(self, signal: Tensor, advance: Advance = unreported) -> Tensor:
        advance(len(signal))
        return torch.cat([signal.new_zeros(self.lead, *signal.shape[1:]), signal])


class WindowMethod(Method):
    """A method that does not adapt: each forecast is one fixed function of its window."""

    @abstractmethod
    def predict(self, windows: Tensor) -> Tensor: ...

    @torch.no_grad()
    def run(self, signal: Tensor, advance: Advance = unreported) -> Tensor:
        forecasts = signal.new_zeros(len(signal) + self.lead, *signal.shape[1:])
        windows, later = windows_of(signal, self.taps), forecasts[self.taps + self.lead - 1 :]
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
    def fitted(cls, taps: int, lead: int, known: Tensor) -> Self:
        windows, targets = pairs_of(known, taps, lead)
        return cls(taps, lead, affine_fit(windows, targets.__getitem__))

    def predict(self, windows: Tensor) -> Tensor:
        return affine(windows, self.weight)

    def for_lead(self, lead: int, known: Tensor) -> Self:
        return self.fitted(self.taps, lead, known)

    def state(self) -> dict[str, Any]:
        return {"weight": self.weight}


def pairs_of(signal: Tensor, taps: int, lead: int) -> Pairs:
    return windows_of(signal[:-lead], taps), signal[taps + lead - 1 :]


def pieces(rows: Tensor) -> Iterator[slice]:
    """Slices of ``rows`` that are cheap to copy. A copy of all the windows would be large."""
    step = max(_PIECE // rows[0].numel(), 4 * rows[0].numel())
    return (slice(start, start + step) for start in range(0, len(rows), step))


def affine(windows: Tensor, weight: Tensor) -> Tensor:
    return torch.addmm(weight[-1], windows.flatten(1), weight[:-1]).unflatten(1, (-1, 4))


def affine_fit(windows: Tensor, targets: Callable[[slice], Tensor]) -> Tensor:
    """The least-squares weight of :func:`affine`, of least norm.

    ``targets(rows)`` gives the targets of a slice of the windows. A QR factor is updated slice by
    slice, since a smooth signal's taps are too nearly collinear for the normal equations.
    """
    size = windows[0].numel() + 1
    factors: list[Tensor] = []
    for rows in pieces(windows):
        x = windows[rows].flatten(1)
        block = torch.cat([x, x.new_ones(len(x), 1), targets(rows).flatten(1)], 1)
        factors = [torch.linalg.qr(torch.cat([*factors, block]), mode="r").R]
    tolerance = torch.finfo(windows.dtype).eps * max(len(windows), size)
    return torch.linalg.lstsq(
        factors[0][:, :size], factors[0][:, size:], tolerance, driver="gelsd"
    ).solution
