"""Ready networks. Sizes count quaternions, and most can build their real twin for comparison."""

from qtorch.models._autoencoder import QAutoencoder
from qtorch.models._equivariant import EquivariantClassifier
from qtorch.models._language import QLanguageModel
from qtorch.models._mlp import QMLP
from qtorch.models._quate import QuatE
from qtorch.models._resnet import QResNet

__all__ = ["QMLP", "EquivariantClassifier", "QAutoencoder", "QLanguageModel", "QResNet", "QuatE"]
