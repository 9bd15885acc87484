"""Adaptive filters: QLMS and its family, as streaming modules."""

from qtorch.filters._affine import QAffineProjection
from qtorch.filters._analysis import step_limits, wiener
from qtorch.filters._base import AdaptiveFilter, DivergenceError
from qtorch.filters._lms import QLMS
from qtorch.filters._rls import QRLS

__all__ = [
    "QLMS",
    "QRLS",
    "AdaptiveFilter",
    "DivergenceError",
    "QAffineProjection",
    "step_limits",
    "wiener",
]
