"""An adaptive filter as both its kernel and its torch ops see it: sizes, settings and state.

A rule holds one algorithm's settings and its own buffers, which are arrays inside the kernel.
Its first three fields are numbers, or tensors if their derivatives may be wanted.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

#: A filter has diverged if a step overshoots while the squared error is this many times the
#: largest squared target so far.
DIVERGENCE_RATIO = 1e12

#: QRLS treats a direction as unexcited when less than 1/this of a tap's energy is new in it.
MAX_CONDITION = 1e14
#: Keeps that bound finite for a tap that has never been excited.
MIN_ENERGY = 1e-60
#: QRLS stops forgetting once one silence has faded its memory to this fraction.
MIN_FADE = 1e-3

#: Affine projection adds this share to its Gram matrix's diagonal, above that of rounding.
GRAM_LOADING = 1e-14

#: A stream's level is the peak of ‖x‖², which shrinks by this at each update that is not silent.
LEVEL_DECAY = 0.999
#: Stands in for the level in a filter that does not track it.
NO_LEVEL = np.zeros(0)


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
    #: The share of the first regressor's mean |x|² that joins the regularization.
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
        shapes.update(level=())
    if algorithm is RLSRule:
        copies, components = (4, 1) if layout.widely_linear else (1, 4)
        size = copies * layout.inputs * layout.taps
        shapes.update(factor=(size, components, size), diagonal=(size,), energy=(size,), fade=())
    elif algorithm is AffineRule:
        past = layout.lookback
        shapes.update(past_targets=(past, layout.outputs, 4), past_paired=(past,))
    return {name: layout.leading + shape for name, shape in shapes.items()}


class FilterFailure(Exception):
    """A sample was not finite, or made the filter diverge. The state has not changed."""

    def __init__(self, index: int) -> None:
        super().__init__(index)
        self.index = index
