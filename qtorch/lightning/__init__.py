"""Lightning modules, data modules and callbacks."""

from qtorch.lightning._callbacks import NewtonMonitor
from qtorch.lightning._data import RecordingDataModule, TensorDataModule
from qtorch.lightning._filter import AdaptiveFilterModule
from qtorch.lightning._forecaster import Forecaster, ForecastNetwork
from qtorch.lightning._pruning import QuaternionPruning
from qtorch.lightning._supervised import QuaternionClassifier, QuaternionRegressor

__all__ = [
    "AdaptiveFilterModule",
    "ForecastNetwork",
    "Forecaster",
    "NewtonMonitor",
    "QuaternionClassifier",
    "QuaternionPruning",
    "QuaternionRegressor",
    "RecordingDataModule",
    "TensorDataModule",
]
