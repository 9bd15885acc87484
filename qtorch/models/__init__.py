"""Ready-made quaternion networks for features, images, text, motion and knowledge graphs.

Their sizes count quaternions, so a width of 16 is 64 real features. Each can also build a baseline
to compare with: ``quaternion=False`` gives its *real twin*, a network of torch's layers at the same
real width, and :class:`QuatE` takes another ``algebra``.
"""

from qtorch.models._autoencoder import QAutoencoder
from qtorch.models._equivariant import EquivariantClassifier
from qtorch.models._language import QLanguageModel
from qtorch.models._mlp import QMLP
from qtorch.models._quate import QuatE
from qtorch.models._resnet import QResNet

__all__ = ["QMLP", "EquivariantClassifier", "QAutoencoder", "QLanguageModel", "QResNet", "QuatE"]
