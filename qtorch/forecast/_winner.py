"""The method that a comparison keeps, with all that it needs to forecast other samples."""

import itertools
import math
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch.data._seen import Stretch
from qtorch.data._sensors import components
from qtorch.data._series import Signal
from qtorch.forecast._band import MEMORY, band, latest
from qtorch.forecast._filters import Filter
from qtorch.forecast._methods import LastValue, LeastSquares, Method
from qtorch.forecast._network import Network

#: Each method's class, by its name.
KINDS: dict[str, type[Method]] = {
    "last_value": LastValue,
    "least_squares": LeastSquares,
    "qlms": Filter,
    "wl_qlms": Filter,
    "qrls": Filter,
    "network": Network,
}

#: Leads shorter than the horizon run on only this many of the latest rows, to bound their cost.
RECENT_ROWS = 100_000

# The ratio of each lead to the one before, beyond the first few.
_GROWTH = 1.25


@dataclass(frozen=True)
class Setup:
    """How a recording is read and scaled, and what is asked of it."""

    channels: list[str]
    sensor_sizes: list[int]
    #: Of each component, sensor after sensor.
    mean: list[float]
    scale: list[float]
    taps: int
    horizon: int
    #: The logger's codes for a gap.
    missing: list[float]
    #: The clock's column, if it was chosen by name.
    clock: str | None = None

    @property
    def first_target(self) -> int:
        """The first row that has a whole window ``horizon`` samples before it."""
        return self.taps + self.horizon - 1

    def truth(self, signal: Signal, lead: int) -> Tensor:
        """``(T, channels)``, with NaN at gaps and where the window would span a hole."""
        return self.of_channels(signal.targets(self.taps + lead - 1))

    def of_channels(self, samples: Tensor) -> Tensor:
        """``(T, sensors, 4)`` as ``(T, channels)``, without the real parts that only pad."""
        return samples.flatten(1)[:, components(self.sensor_sizes)]

    def moments(self) -> Tensor:
        """Each channel's mean and scale, ``(2, channels)``."""
        return self.of_channels(torch.tensor([self.mean, self.scale], dtype=torch.float64))


class Lead(NamedTuple):
    """The best method's state for one lead, as a run left it."""

    lead: int
    state: dict[str, Any]
    #: The latest scaled errors ``(n, channels)``, which set the band.
    errors: Tensor


class Outlook(NamedTuple):
    """One lead's scaled forecasts of the samples past the recording's end, and their band."""

    #: ``(lead, channels)``.
    values: Tensor
    half_width: Tensor
    #: The share of the scored values that lay in the band.
    held: float


@dataclass(frozen=True)
class Winner:
    setup: Setup
    name: str
    #: In rising order, up to the horizon.
    leads: list[Lead]
    #: The network's state at the horizon, whether or not it won. Release 0.2.0 stored it apart.
    network: dict[str, Any] | None
    #: What it was fitted to or has adapted to. Earlier releases did not store that.
    fitted: list[Stretch] = field(default_factory=list)

    def method(self, lead: Lead) -> Method:
        sensors = len(self.setup.sensor_sizes)
        return KINDS[self.name].restored(self.setup.taps, lead.lead, sensors, lead.state)

    def stored(self) -> dict[str, Any]:
        leads = [lead._asdict() for lead in self.leads]
        return {
            "setup": asdict(self.setup),
            "name": self.name,
            "leads": leads,
            "network": self.network,
            "fitted": self.fitted,
        }

    @classmethod
    def restored(cls, stored: dict[str, Any]) -> "Winner":
        leads = [Lead(**lead) for lead in stored["leads"]]
        later = stored.get("network"), stored.get("fitted", [])
        winner = cls(Setup(**stored["setup"]), stored["name"], leads, *later)
        winner.method(leads[-1])  # fails now if it is damaged
        return winner


def leads_to(horizon: int) -> list[int]:
    """Every short lead and then ever fewer, so that the cost grows with the horizon's logarithm."""
    leads = [1]
    while leads[-1] < horizon:
        leads.append(min(max(leads[-1] + 1, math.floor(leads[-1] * _GROWTH)), horizon))
    return leads


def rows_needed(taps: int, leads: list[int]) -> int:
    """How many of the last rows the future's windows hold. Between leads, they end earlier."""
    return taps - 1 + max(lead - before for before, lead in itertools.pairwise([0, *leads]))


def look_ahead(
    method: Method,
    forecasts: Tensor,
    truth: Tensor,
    first_scored: int,
    earlier: Tensor | None = None,
) -> tuple[Lead, Outlook]:
    """What to store of a method after a run, and what it forecasts past the end of ``truth``.

    The band starts from the ``earlier`` errors: by default, those before ``first_scored``.
    """
    first = method.taps + method.lead - 1
    errors, split = truth[first:] - forecasts[first : len(truth)], max(first_scored - first, 0)
    earlier = errors[:split] if earlier is None else earlier
    kept = latest(torch.cat([earlier, errors[split:]]), MEMORY)
    outlook = Outlook(forecasts[len(truth) :].clone(), *band(earlier, errors[split:], method.lead))
    return Lead(method.lead, method.state(), kept), outlook
