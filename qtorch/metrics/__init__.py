"""torchmetrics metrics: errors of quaternions ``(..., 4)``, and the ranks of true answers."""

from qtorch.metrics._errors import GeodesicError, PredictionGain, QuaternionMSE
from qtorch.metrics._known import KnownTriples
from qtorch.metrics._ranking import HitsAtK, MeanRank, MeanReciprocalRank

__all__ = [
    "GeodesicError",
    "HitsAtK",
    "KnownTriples",
    "MeanRank",
    "MeanReciprocalRank",
    "PredictionGain",
    "QuaternionMSE",
]
