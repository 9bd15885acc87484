"""Warns when a setting that has units does not suit the size of a filter's input."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from torch import Tensor

from qtorch._core.compat import outside_transforms
from qtorch._core.dispatch import is_intercepted

# An input is too small once this many samples have passed without its peak growing by the factor.
# So one that fades in is not judged by its start.
_STEADY_SAMPLES, _GROWTH = 32, 4
# A stream that stays silent beside others must not slow every call.
_MOST_CALLS = 1000
_SAMPLES_AT_ONCE = 4096
# Noise may take a target past tanh's range, but not this far.
_LARGEST_SQUASHED = 100


class Suited(NamedTuple):
    """The range of a sample's peak energy, Σ|x|² over the inputs, that a setting suits."""

    #: As the user would write it.
    setting: str
    remedy: str
    lowest: float
    highest: float = math.inf


def suited_to_eps(eps: float, taps: int, widely_linear: bool) -> Suited | None:
    """``eps`` slows adaptation once it is a tenth of the largest regressor's ‖x‖²."""
    copies = taps * (4 if widely_linear else 1)
    return Suited(f"eps={eps:.3g}", 'eps="auto"', 10 * eps / copies) if eps else None


class SizeWatch:
    """Follows the start of each stream, over any number of calls, until it can judge its size."""

    def __init__(self, streams: int) -> None:
        self._peaks, self._steady = np.zeros(streams), np.zeros(streams)
        self._calls = 0
        self.finished = False

    def complaint(self, x: Tensor, suited: Suited) -> str | None:
        """Take in samples ``(..., T, in, 4)``, and say what is wrong with the setting, if known."""
        outside_transforms(partial(self._measure, lowest=suited.lowest), x)
        self._calls += 1
        small = self._peaks < suited.lowest
        stalled = small & (self._steady >= _STEADY_SAMPLES)
        unsuited = np.flatnonzero(stalled | (self._peaks > suited.highest))
        self.finished = not small.any() or self._calls >= _MOST_CALLS
        if not len(unsuited):
            return None
        stream = unsuited[0]
        where = f" in stream {stream}" if len(small) > 1 else ""
        effect = "slows or stops adaptation" if small[stream] else "is lost in rounding"
        size = math.sqrt(self._peaks[stream])
        return (
            f"{suited.setting} {effect} on an input of size {size:.1e}{where}. "
            f"Rescale the signal, or build the filter with {suited.remedy}"
        )

    def _measure(self, x: Tensor, lowest: float) -> None:
        for start in range(0, x.shape[-3], _SAMPLES_AT_ONCE):
            part = x[..., start : start + _SAMPLES_AT_ONCE, :, :].double()
            energy = part.square().sum((-2, -1)).nan_to_num(0, 0).reshape(len(self._peaks), -1)
            peaks = np.array(energy.amax(1).tolist())
            grown = (peaks > _GROWTH * self._peaks) | (peaks >= np.maximum(self._peaks, lowest))
            self._peaks[grown], self._steady[grown] = peaks[grown], 0
            if (self._peaks >= lowest).all():
                return
            self._steady += energy.count_nonzero(1).tolist()


def beyond_tanh(d: Tensor) -> str | None:
    """A complaint if the targets are far larger than a squashed output can be."""
    if not (d.isfinite() & (d.abs() > _LARGEST_SQUASHED)).any():
        return None
    return (
        f'activation="tanh" keeps outputs within ±1, but a target is beyond ±{_LARGEST_SQUASHED}. '
        "Rescale the targets, or build the filter with activation=None"
    )


def is_brief_silence(x: Tensor) -> bool:
    """Whether this is a short call of all zeros, from which the input's size cannot be judged."""
    brief = not is_intercepted() and x.is_cpu and x.numel() <= _SAMPLES_AT_ONCE
    return brief and not x.count_nonzero()
