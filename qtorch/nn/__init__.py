"""Quaternion layers, losses, and adapters between real and quaternion tensors.

Most are the twin of a ``torch.nn`` module: the same name after a Q, and the same arguments. Sizes
count quaternions, and every tensor of quaternions has a last dimension of 4, ordered w, x, y, z.
Weights multiply their input from the left, by the Hamilton product ⊗.
"""

from qtorch.nn import equivariant, functional, init, utils
from qtorch.nn._activation import QDropout, QDropout1d, QDropout2d, QDropout3d, QModReLU
from qtorch.nn._adapters import QFromReal, QFromRGB, QModulus, QToReal, QToRGB
from qtorch.nn._attention import QMultiheadAttention
from qtorch.nn._batch_norm import QBatchNorm1d, QBatchNorm2d, QBatchNorm3d
from qtorch.nn._cells import QGRUCell, QLSTMCell, QRNNCell
from qtorch.nn._conv import (
    QConv1d,
    QConv2d,
    QConv3d,
    QConvTranspose1d,
    QConvTranspose2d,
    QConvTranspose3d,
)
from qtorch.nn._embedding import QEmbedding
from qtorch.nn._instance_norm import QInstanceNorm1d, QInstanceNorm2d, QInstanceNorm3d
from qtorch.nn._linear import QLinear, QRotationLinear, QWidelyLinear
from qtorch.nn._loss import QL1Loss, QMSELoss, QRotationLoss
from qtorch.nn._normalization import QGroupNorm, QLayerNorm, QRMSNorm
from qtorch.nn._padding import (
    QCircularPad1d,
    QCircularPad2d,
    QCircularPad3d,
    QPixelShuffle,
    QPixelUnshuffle,
    QReflectionPad1d,
    QReflectionPad2d,
    QReflectionPad3d,
    QReplicationPad1d,
    QReplicationPad2d,
    QReplicationPad3d,
    QZeroPad1d,
    QZeroPad2d,
    QZeroPad3d,
)
from qtorch.nn._pooling import (
    QAdaptiveAvgPool1d,
    QAdaptiveAvgPool2d,
    QAdaptiveAvgPool3d,
    QAdaptiveMaxPool1d,
    QAdaptiveMaxPool2d,
    QAdaptiveMaxPool3d,
    QAvgPool1d,
    QAvgPool2d,
    QAvgPool3d,
    QFlatten,
    QMaxPool1d,
    QMaxPool2d,
    QMaxPool3d,
    QUpsample,
)
from qtorch.nn._recurrent import QGRU, QLSTM, QRNN
from qtorch.nn._transformer import (
    QTransformer,
    QTransformerDecoder,
    QTransformerDecoderLayer,
    QTransformerEncoder,
    QTransformerEncoderLayer,
)

__all__ = [
    "QGRU",
    "QLSTM",
    "QRNN",
    "QAdaptiveAvgPool1d",
    "QAdaptiveAvgPool2d",
    "QAdaptiveAvgPool3d",
    "QAdaptiveMaxPool1d",
    "QAdaptiveMaxPool2d",
    "QAdaptiveMaxPool3d",
    "QAvgPool1d",
    "QAvgPool2d",
    "QAvgPool3d",
    "QBatchNorm1d",
    "QBatchNorm2d",
    "QBatchNorm3d",
    "QCircularPad1d",
    "QCircularPad2d",
    "QCircularPad3d",
    "QConv1d",
    "QConv2d",
    "QConv3d",
    "QConvTranspose1d",
    "QConvTranspose2d",
    "QConvTranspose3d",
    "QDropout",
    "QDropout1d",
    "QDropout2d",
    "QDropout3d",
    "QEmbedding",
    "QFlatten",
    "QFromRGB",
    "QFromReal",
    "QGRUCell",
    "QGroupNorm",
    "QInstanceNorm1d",
    "QInstanceNorm2d",
    "QInstanceNorm3d",
    "QL1Loss",
    "QLSTMCell",
    "QLayerNorm",
    "QLinear",
    "QMSELoss",
    "QMaxPool1d",
    "QMaxPool2d",
    "QMaxPool3d",
    "QModReLU",
    "QModulus",
    "QMultiheadAttention",
    "QPixelShuffle",
    "QPixelUnshuffle",
    "QRMSNorm",
    "QRNNCell",
    "QReflectionPad1d",
    "QReflectionPad2d",
    "QReflectionPad3d",
    "QReplicationPad1d",
    "QReplicationPad2d",
    "QReplicationPad3d",
    "QRotationLinear",
    "QRotationLoss",
    "QToRGB",
    "QToReal",
    "QTransformer",
    "QTransformerDecoder",
    "QTransformerDecoderLayer",
    "QTransformerEncoder",
    "QTransformerEncoderLayer",
    "QUpsample",
    "QWidelyLinear",
    "QZeroPad1d",
    "QZeroPad2d",
    "QZeroPad3d",
    "equivariant",
    "functional",
    "init",
    "utils",
]
