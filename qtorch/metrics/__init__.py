"""Metrics for quaternion outputs, and for ranking the answers of a knowledge graph.

Each metric is a :class:`torchmetrics.Metric`: ``update`` adds a batch, ``compute`` gives the value
over all batches so far, and a call adds a batch and returns the value of that batch alone. Sums are
kept in float64, so the result does not depend on how the data is divided into batches or processes.
"""

from qtorch._core.interrupts import importing

with importing(__name__, "torchmetrics"):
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
