"""Quaternion layers. Each takes its ``torch.nn`` twin's arguments, with sizes in quaternions."""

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
from qtorch.nn._linear import QLinear, QRotationLinear, QWidelyLinear
from qtorch.nn._loss import QL1Loss, QMSELoss, QRotationLoss
from qtorch.nn._normalization import QGroupNorm, QLayerNorm, QRMSNorm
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
from qtorch.nn._transformer import QTransformerEncoder, QTransformerEncoderLayer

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
    "QRMSNorm",
    "QRNNCell",
    "QRotationLinear",
    "QRotationLoss",
    "QToRGB",
    "QToReal",
    "QTransformerEncoder",
    "QTransformerEncoderLayer",
    "QUpsample",
    "QWidelyLinear",
    "equivariant",
    "functional",
    "init",
    "utils",
]
