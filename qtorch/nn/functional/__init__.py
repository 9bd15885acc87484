"""The layers of :mod:`qtorch.nn` as functions, which take their weights as arguments.

Names and arguments follow :mod:`torch.nn.functional`. A tensor of quaternions has one more
dimension, a trailing 4 ordered w, x, y, z, which sizes and channel counts leave out. Weights
multiply from the left, and pooling and dropout keep each quaternion whole.
"""

from qtorch.nn.functional._activation import dropout, dropout1d, dropout2d, dropout3d, mod_relu
from qtorch.nn.functional._attention import scaled_dot_product_attention
from qtorch.nn.functional._batch_norm import batch_norm
from qtorch.nn.functional._conv import (
    conv1d,
    conv2d,
    conv3d,
    conv_transpose1d,
    conv_transpose2d,
    conv_transpose3d,
)
from qtorch.nn.functional._embedding import embedding
from qtorch.nn.functional._group_norm import group_norm
from qtorch.nn.functional._instance_norm import instance_norm
from qtorch.nn.functional._linear import linear, rotation_linear, widely_linear
from qtorch.nn.functional._loss import l1_loss, mse_loss, rotation_loss
from qtorch.nn.functional._normalization import layer_norm, rms_norm
from qtorch.nn.functional._padding import pad, pixel_shuffle, pixel_unshuffle
from qtorch.nn.functional._pooling import (
    adaptive_avg_pool1d,
    adaptive_avg_pool2d,
    adaptive_avg_pool3d,
    adaptive_max_pool1d,
    adaptive_max_pool2d,
    adaptive_max_pool3d,
    avg_pool1d,
    avg_pool2d,
    avg_pool3d,
    interpolate,
    max_pool1d,
    max_pool2d,
    max_pool3d,
)

__all__ = [
    "adaptive_avg_pool1d",
    "adaptive_avg_pool2d",
    "adaptive_avg_pool3d",
    "adaptive_max_pool1d",
    "adaptive_max_pool2d",
    "adaptive_max_pool3d",
    "avg_pool1d",
    "avg_pool2d",
    "avg_pool3d",
    "batch_norm",
    "conv1d",
    "conv2d",
    "conv3d",
    "conv_transpose1d",
    "conv_transpose2d",
    "conv_transpose3d",
    "dropout",
    "dropout1d",
    "dropout2d",
    "dropout3d",
    "embedding",
    "group_norm",
    "instance_norm",
    "interpolate",
    "l1_loss",
    "layer_norm",
    "linear",
    "max_pool1d",
    "max_pool2d",
    "max_pool3d",
    "mod_relu",
    "mse_loss",
    "pad",
    "pixel_shuffle",
    "pixel_unshuffle",
    "rms_norm",
    "rotation_linear",
    "rotation_loss",
    "scaled_dot_product_attention",
    "widely_linear",
]
