"""Modules, data modules and callbacks that train quaternion models with PyTorch Lightning.

The modules wrap a network or an adaptive filter with its loss, metrics and optimizer, and the data
modules read recordings, tables, arrays, images, text and graphs. All are built on
``pytorch_lightning``, not on the ``lightning`` package, and ``qtorch fit`` can build them from a
config.
"""

from qtorch._core.interrupts import importing

with importing(__name__, "pytorch_lightning"):
    from qtorch.lightning._callbacks import NewtonMonitor
    from qtorch.lightning._data.arrays import ArrayDataModule
    from qtorch.lightning._data.base import TensorDataModule
    from qtorch.lightning._data.graph import KnowledgeGraphDataModule
    from qtorch.lightning._data.hapt import HAPTDataModule
    from qtorch.lightning._data.images import CIFAR10DataModule, ImageDataModule
    from qtorch.lightning._data.recording import RecordingDataModule
    from qtorch.lightning._data.table import TableDataModule
    from qtorch.lightning._data.text import TextDataModule
    from qtorch.lightning._filter import AdaptiveFilterModule
    from qtorch.lightning._forecaster import Forecaster, ForecastNetwork
    from qtorch.lightning._links import LinkPredictor
    from qtorch.lightning._pruning import QuaternionPruning
    from qtorch.lightning._supervised import QuaternionClassifier, QuaternionRegressor

__all__ = [
    "AdaptiveFilterModule",
    "ArrayDataModule",
    "CIFAR10DataModule",
    "ForecastNetwork",
    "Forecaster",
    "HAPTDataModule",
    "ImageDataModule",
    "KnowledgeGraphDataModule",
    "LinkPredictor",
    "NewtonMonitor",
    "QuaternionClassifier",
    "QuaternionPruning",
    "QuaternionRegressor",
    "RecordingDataModule",
    "TableDataModule",
    "TensorDataModule",
    "TextDataModule",
]
