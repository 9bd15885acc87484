"""Adaptive filters for quaternion signals, as modules that learn sample by sample as they run.

There are three algorithms: quaternion least mean squares (:class:`QLMS`), quaternion recursive
least squares (:class:`QRLS`) and :class:`QAffineProjection`. :class:`AdaptiveFilter` describes the
interface that they share. :func:`wiener` and :func:`step_limits` compute the best fixed weights and
the stable step sizes from a whole signal.
"""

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
