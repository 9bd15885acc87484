"""Each algorithm's settings and own state, in the form that both compute paths read.

The state has a leading dimension of streams. It is arrays for the kernels and tensors for torch.
"""

from typing import Any, NamedTuple

#: A filter has diverged once an overshooting step meets an error this many times the largest
#: target so far. Both are squared.
DIVERGENCE_RATIO = 1e12

#: QRLS treats a direction as unexcited when less than 1/this of a tap's energy is new in it.
MAX_CONDITION = 1e14
#: Keeps that bound finite for a tap that has never been excited.
MIN_ENERGY = 1e-60
#: QRLS stops forgetting once one silence has faded its memory to this fraction.
MIN_FADE = 1e-3

#: Affine projection adds this share to its Gram matrix's diagonal, above that of rounding.
GRAM_LOADING = 1e-14


class LMSRule(NamedTuple):
    step: Any
    normalized: bool
    eps: float
    leak: float


class RLSRule(NamedTuple):
    forgetting: float
    factor: Any
    diagonal: Any
    energy: Any
    fade: Any


class AffineRule(NamedTuple):
    step: Any
    eps: float
    past_targets: Any
    past_paired: Any


Rule = LMSRule | RLSRule | AffineRule


class Stream(NamedTuple):
    """The state that every filter has."""

    weight: Any
    past_weights: Any
    delay_line: Any
    peak: Any
