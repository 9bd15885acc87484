"""The real forms of our norms.

Ours take a mean for each component and one variance for all four. torch's take either both for
each component or both for all four, so the input is centred first, or the statistics are copied.
"""

from typing import Any

import torch
from torch import Tensor, nn

from qtorch.interop._graphs import NoRealFormError, from_channels, graph, on_channels, to_channels
from qtorch.interop._real_weights import filled, twin_of
from qtorch.nn import QRMSNorm, functional


def _for_each_component(gain: Tensor) -> Tensor:
    return gain.reshape(-1).repeat_interleave(4)


def _channel_twin(layer: Any, kind: type, **given: Any) -> Any:
    # Older versions of torch have no norm over channels with a gain and no bias.
    if layer.weight is not None and layer.bias is None:
        layer.bias = nn.Parameter(layer.weight.new_zeros(len(layer.weight), 4), False)
    return filled(twin_of(layer, kind, **given), layer, _for_each_component)


def trailing_norm(layer: Any) -> nn.Module:
    """torch's layer norm is ours on values whose quaternion mean is zero."""
    shape, is_rms = [*layer.normalized_shape, 4], isinstance(layer, QRMSNorm)
    twin = twin_of(layer, nn.RMSNorm if is_rms else nn.LayerNorm, normalized_shape=shape)
    for name, _ in list(twin.named_parameters()):
        value = getattr(layer, name)
        setattr(twin, name, nn.Parameter(value.expand(shape).contiguous(), value.requires_grad))
    dims = list(range(-len(shape), -1))
    return twin if is_rms else graph(lambda m, x: m.layer(x - x.mean(dims, True)), layer=twin)


def _by_groups(twin: Any, x: Tensor, groups: int) -> Tensor:
    members = x.unflatten(1, (groups, -1)).flatten(2, -2)
    centred = (members - members.mean(2, True)).reshape_as(x)
    return from_channels(twin(to_channels(centred, 1)), 1)


def _group_for_each_channel(layer: Any) -> nn.Module:
    count = layer.num_features
    return _channel_twin(layer, nn.GroupNorm, num_groups=count, num_channels=4 * count)


def group_norm(layer: Any) -> nn.Module:
    twin = _channel_twin(layer, nn.GroupNorm)
    return graph(lambda m, x: _by_groups(m.layer, x, layer.num_groups), layer=twin)


def batch_norm(spatial: int, layer: Any) -> nn.Module:
    count = layer.num_features
    if layer.whiten:
        return _whitening(layer)
    if layer.running_mean is not None:
        return on_channels(_tracking(getattr(nn, f"BatchNorm{spatial}d"), layer), 1)
    return graph(  # the whole batch as one sample
        lambda m, x: (
            _by_groups(m.layer, x.transpose(0, 1).unsqueeze(0), count).squeeze(0).transpose(0, 1)
        ),
        layer=_group_for_each_channel(layer),
    )


def instance_norm(spatial: int, layer: Any) -> nn.Module:
    count = layer.num_features
    if layer.track_running_stats:
        return on_channels(_tracking(getattr(nn, f"InstanceNorm{spatial}d"), layer), -1 - spatial)

    def formula(m: Any, x: Tensor) -> Tensor:
        batch = x.unsqueeze(0).flatten(0, -3 - spatial)  # whether or not it had one
        return _by_groups(m.layer, batch, count).reshape_as(x)

    return graph(formula, layer=_group_for_each_channel(layer))


def _tracking(kind: Any, layer: Any) -> nn.Module:
    twin = _channel_twin(layer, kind, track_running_stats=True)
    twin.running_mean = layer.running_mean.flatten()
    twin.running_var = _for_each_component(layer.running_var)
    twin.num_batches_tracked = layer.num_batches_tracked
    twin.track_running_stats = layer.track_running_stats
    return twin


def _whitening(layer: Any) -> nn.Module:
    """With its statistics fixed, it is a 4×4 matrix and an offset for each channel."""
    if layer.running_mean is None:
        raise NoRealFormError("it whitens by each batch's own statistics")
    mean = layer.running_mean
    basis = torch.eye(4, dtype=mean.dtype, device=mean.device)[:, None].expand(4, len(mean), 4)
    options = {"eps": layer.eps, "whiten": True}
    images = functional.batch_norm(basis, 0 * mean, layer.running_var, layer.weight, **options)

    def formula(m: Any, x: Tensor) -> Tensor:
        centred = (x.movedim(1, -2) - m.mean).unsqueeze(-2)
        return ((centred * m.matrix).sum(-1) + m.bias).movedim(-2, 1)

    bias = torch.zeros_like(mean) if layer.bias is None else layer.bias.detach()
    return graph(formula, mean=mean, matrix=images.permute(1, 2, 0).contiguous(), bias=bias)
