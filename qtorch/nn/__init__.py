"""Quaternion layers. Each takes its ``torch.nn`` twin's arguments, with sizes in quaternions."""

from qtorch.nn import functional, init
from qtorch.nn._activation import QModReLU, QDropout, QDropout1d, QDropout2d, QDropout3d
from qtorch.nn._adapters import QFromReal, QToReal, QModulus, QFromRGB, QToRGB
from qtorch.nn._attention import QMultiheadAttention
from qtorch.nn._cells import QRNNCell, QLSTMCell, QGRUCell
from qtorch.nn._conv import (
    QConv1d,
    QConv2d,
    QConv3d,
    QConvTranspose1d,
    QConvTranspose2d,
    QConvTranspose3d,
)
from qtorch.nn._embedding import QEmbedding
from qtorch.nn._linear import QLinear, QWidelyLinear, QRotationLinear
from qtorch.nn._loss import QMSELoss, QL1Loss, QRotationLoss
from qtorch.nn._normalization import (
    QBatchNorm1d,
    QBatchNorm2d,
    QBatchNorm3d,
    QLayerNorm,
    QRMSNorm,
    QGroupNorm,
)
from qtorch.nn._pooling import (
    QMaxPool1d,
    QMaxPool2d,
    QMaxPool3d,
    QAdaptiveMaxPool1d,
    QAdaptiveMaxPool2d,
    QAdaptiveMaxPool3d,
    QAvgPool1d,
    QAvgPool2d,
    QAvgPool3d,
    QAdaptiveAvgPool1d,
    QAdaptiveAvgPool2d,
    QAdaptiveAvgPool3d,
    QUpsample,
    QFlatten,
)
from qtorch.nn._recurrent import QRNN, QLSTM, QGRU
from qtorch.nn._transformer import QTransformerEncoderLayer, QTransformerEncoder

__all__ = [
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
    "QGRU",
    "QGRUCell",
    "QGroupNorm",
    "QL1Loss",
    "QLSTM",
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
    "QRNN",
    "QRNNCell",
    "QRotationLinear",
    "QRotationLoss",
    "QToRGB",
    "QToReal",
    "QTransformerEncoder",
    "QTransformerEncoderLayer",
    "QUpsample",
    "QWidelyLinear",
    "functional",
    "init",
]
