"""An adaptive filter as both its kernel and its torch ops see it: sizes, settings and state.

A rule holds one algorithm's settings and its own buffers, which are arrays inside the kernel.
Its first three fields are numbers, or tensors if their derivatives may be wanted.
"""

import math
from collections.abc import Callable, Collection
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

#: A filter has diverged if a step overshoots while the squared error is this many times the
#: largest squared target so far.
DIVERGENCE_RATIO = 1e12

#: QRLS treats a direction as unexcited when less than 1/this of a tap's energy is new in it.
MAX_CONDITION = 1e14
#: Keeps that bound finite for a tap that has never been excited, under a given regularization.
MIN_INFORMATION = 1e-74
#: QRLS stops forgetting once one silence has faded its memory to this fraction.
MIN_FADE = 1e-3

#: Affine projection adds this share to its Gram matrix's diagonal, above that of rounding.
GRAM_LOADING = 1e-14

#: A stream's level is the peak of ‖x‖² in this window of updates and the one before. Its state is
#: that level, the peak in this window alone, and the count of this window's updates.
LEVEL_WINDOW = 512
#: Stands in for the level in a filter that does not track it.
NO_LEVEL = np.zeros((0, 3))

#: An output's ceiling is its largest |d|² so far. The guard acts on a |y|² of over this many.
HEADROOM = 4.0
#: Weights that were given start with a ceiling of this times ‖w‖² ‖x‖², which trusts them.
PRESET_CEILING = 16.0
#: The ceiling before a tanh, once |e| is over 1. Beyond it the slope is too flat to learn by.
TANH_CEILING = 16.0
#: A tap surges if its |x|² is this many times all its past energy. If the error then dwarfs the
#: targets, automatic QRLS drops the tap's weights, as rounding might spoil an update of them.
MAX_SURGE = 1e12

#: No automatic setting divides by less, which keeps the quotient finite.
MIN_DIVISOR = 1e-250


def divisor_floor(largest: float) -> float:
    """The share of the largest |d|² that joins MIN_DIVISOR, to keep weights below ``largest``."""
    return min(largest / 32, 1e100) ** -2


class LMSRule(NamedTuple):
    step: Any
    eps: Any
    leak: Any
    normalized: bool
    #: The share of the level that joins the step's divisor.
    share: float
    level: Any


class RLSRule(NamedTuple):
    forgetting: Any
    regularization: Any
    #: If not zero, each tap's regularization is this share of the first |x|² that it holds.
    share: float
    factor: Any
    diagonal: Any
    energy: Any
    fade: Any


class AffineRule(NamedTuple):
    step: Any
    eps: Any
    #: The share of the level that joins ``eps``.
    share: float
    level: Any
    past_targets: Any
    past_paired: Any


Rule = LMSRule | RLSRule | AffineRule


def has_tensor_settings(rule: Rule) -> bool:
    return not type(rule[0]) is type(rule[1]) is type(rule[2]) is float


class FilterLayout(NamedTuple):
    """What fixes the shapes of a filter's state, and how its output follows from its weights."""

    #: ``(streams,)``, or ``()`` for a single filter.
    leading: tuple[int, ...]
    outputs: int
    inputs: int
    taps: int
    horizon: int
    #: How many regressors before the present one an update uses.
    lookback: int
    widely_linear: bool
    convention: str
    #: Whether the output passes through tanh.
    squashed: bool
    tracks_level: bool
    #: Whether outputs far beyond the targets are folded back. With a level, so are their weights.
    guarded: bool

    @property
    def streams(self) -> int:
        return self.leading[0] if self.leading else 1

    @property
    def weight_shape(self) -> tuple[int, ...]:
        """The shape of one stream's weight."""
        return (*([4] if self.widely_linear else []), self.outputs, self.inputs, self.taps, 4)


def state_shapes(layout: FilterLayout, rule: Rule) -> dict[str, tuple[int, ...]]:
    """The buffers that filtering reads and writes, with the shapes that it assumes."""
    algorithm: type = type(rule)
    return _state_shapes(layout, algorithm)


@lru_cache(256)
def _state_shapes(layout: FilterLayout, algorithm: type) -> dict[str, tuple[int, ...]]:
    shapes = {
        "weight": layout.weight_shape,
        "past_weights": (layout.horizon - 1, *layout.weight_shape),
        "delay_line": (layout.taps - 1 + layout.lookback, layout.inputs, 4),
        "peak": (),
    }
    if layout.tracks_level:
        shapes.update(level=(3,))
    if layout.guarded:
        shapes.update(ceilings=(layout.horizon, layout.outputs))
    if algorithm is RLSRule:
        copies, components = (4, 1) if layout.widely_linear else (1, 4)
        size = copies * layout.inputs * layout.taps
        shapes.update(factor=(size, components, size), diagonal=(size,), energy=(size,), fade=())
    elif algorithm is AffineRule:
        past = layout.lookback
        shapes.update(past_targets=(past, layout.outputs, 4), past_paired=(past,))
    return {name: layout.leading + shape for name, shape in shapes.items()}


def sample_work(layout: FilterLayout, rule: Rule) -> int:
    """About how many products of quaternions one sample of one stream takes."""
    size, order = math.prod(layout.weight_shape) // (4 * layout.outputs), layout.lookback + 1
    own = size * size if type(rule) is RLSRule else order * order * (size + order)
    return own + layout.outputs * order * (size + order)


def all_or_none(write: Callable[..., object], pairs: Collection[tuple[Any, Any]]) -> None:
    """``write(place, value)`` for each pair. If Ctrl-C comes meanwhile, finish, and then raise."""
    try:
        for pair in pairs:
            write(*pair)
    except BaseException:
        for pair in pairs:
            write(*pair)
        raise


class FilterFailure(Exception):
    """A sample was not finite, or made the filter diverge. The state has not changed."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index
