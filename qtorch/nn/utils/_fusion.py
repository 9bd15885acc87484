"""Folding a batch norm into the layer before it."""

import copy

import torch
from torch import Tensor, nn

from qtorch._core.numerics import widen
from qtorch.nn._base import WeightedLayer
from qtorch.nn._batch_norm import QuaternionBatchNorm
from qtorch.nn._linear import QRotationLinear, QWidelyLinear
from qtorch.nn.utils._checks import AnyModule, is_stored


@torch.no_grad()
def fuse_batch_norm(layer: AnyModule, norm: nn.Module) -> AnyModule:
    """Fold a batch norm into the layer before it, so that inference runs one layer instead of two.

    This is :func:`torch.nn.utils.fuse_conv_bn_eval` and its dense counterpart for quaternions. In
    evaluation, a norm scales each channel by a real gain g and shifts it, so for each output::

        g = norm.weight / √(norm.running_var + norm.eps)
        weight ← g · weight
        bias ← g · (bias − norm.running_mean) + norm.bias

    Args:
        layer: a :class:`~qtorch.nn.QLinear`, a :class:`~qtorch.nn.QWidelyLinear` or any quaternion
            convolution. If it is pruned or parametrized, make that permanent first.
        norm: a quaternion batch norm over the layer's output features, with running statistics and
            in evaluation mode. It must not whiten, which no quaternion weight could reproduce.

    Returns:
        A copy of ``layer``, always with a bias, that computes ``norm(layer(x))``.

    Example:
        >>> layer, norm = qtorch.nn.QConv1d(2, 3, 5), qtorch.nn.QBatchNorm1d(3)
        >>> x = torch.randn(8, 2, 9, 4)
        >>> _ = norm(layer(3 * x + 1))  # a training call moves the running statistics
        >>> fused = qtorch.nn.utils.fuse_batch_norm(layer, norm.eval())
        >>> torch.allclose(fused(x), norm(layer(x)), atol=1e-5)
        True
    """
    if not isinstance(layer, WeightedLayer) or isinstance(layer, QRotationLinear):
        raise TypeError(
            f"layer must be a QLinear, a QWidelyLinear or a convolution, got {type(layer).__name__}"
        )
    if not isinstance(norm, QuaternionBatchNorm):
        raise TypeError(f"norm must be a quaternion batch norm, got {type(norm).__name__}")
    if norm.whiten:
        raise ValueError("a whitening norm mixes components in a way that no quaternion weight can")
    if norm.training or norm.running_mean is None or norm.running_var is None:
        raise ValueError("norm must track running statistics, and be in evaluation mode")
    if not is_stored(layer, "weight") or not (layer.bias is None or is_stored(layer, "bias")):
        raise ValueError("layer is pruned or parametrized. Make that permanent first")
    outputs = getattr(layer, "out_features", None) or layer.out_channels
    if outputs != norm.num_features:
        raise ValueError(f"norm must have layer's {outputs} features, got {norm.num_features}")

    gain = (widen(norm.running_var) + norm.eps).rsqrt()[:, None]
    gain = gain if norm.weight is None else gain * norm.weight
    bias = gain * ((0 if layer.bias is None else layer.bias) - widen(norm.running_mean))
    bias = bias if norm.bias is None else bias + norm.bias
    fused = copy.deepcopy(layer)
    weight: Tensor = fused.weight
    if getattr(layer, "transposed", False):  # (groups · in, out, *kernel, 4)
        weight = weight.unflatten(0, (layer.groups, -1))
        weight.mul_(gain.view(len(weight), 1, -1, *[1] * (weight.ndim - 3)))
    else:
        weight = weight.movedim(1, 0) if isinstance(layer, QWidelyLinear) else weight
        weight.mul_(gain.view(-1, *[1] * (weight.ndim - 1)))
    fused.bias = nn.Parameter(bias.to(weight.dtype), fused.weight.requires_grad)
    return fused
