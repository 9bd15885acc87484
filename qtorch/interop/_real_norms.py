"""The real forms of our norms.

Ours take a mean for each component and one variance for all four. torch's take either both for
each component or both for all four, so the input is centred first. A norm that depends on the
mode becomes one of the wrappers.
"""

from typing import Any

import torch
from torch import Tensor, nn

from qtorch.interop._graphs import from_channels, graph, to_channels
from qtorch.interop._real_weights import filled, twin_of
from qtorch.interop._wrappers import packaged
from qtorch.nn import QRMSNorm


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
    if layer.running_mean is not None or layer.synchronize:
        twin = _tracking(getattr(nn, f"BatchNorm{spatial}d"), layer)
        return packaged().BatchNorm(twin, 1, layer.synchronize, layer.process_group)
    return graph(  # the whole batch as one sample
        lambda m, x: (
            _by_groups(m.layer, x.transpose(0, 1).unsqueeze(0), count).squeeze(0).transpose(0, 1)
        ),
        layer=_group_for_each_channel(layer),
    )


def instance_norm(spatial: int, layer: Any) -> nn.Module:
    count = layer.num_features
    if layer.track_running_stats:
        twin = _tracking(getattr(nn, f"InstanceNorm{spatial}d"), layer)
        return packaged().InstanceNorm(twin, -2 - spatial)

    def formula(m: Any, x: Tensor) -> Tensor:
        batch = x.unsqueeze(0).flatten(0, -3 - spatial)  # whether or not it had one
        return _by_groups(m.layer, batch, count).reshape_as(x)

    return graph(formula, layer=_group_for_each_channel(layer))


def _tracking(kind: Any, layer: Any) -> nn.Module:
    twin = _channel_twin(layer, kind)
    if layer.running_mean is None:
        return twin
    return _with_statistics(twin, layer, layer.running_mean, _for_each_component(layer.running_var))


def _with_statistics(twin: nn.Module, layer: Any, mean: Tensor, variance: Tensor) -> nn.Module:
    twin.running_mean, twin.running_var = mean.flatten(), variance
    twin.num_batches_tracked = layer.num_batches_tracked
    return twin


def with_own_scaling(
    kind: Any, layer: Any, dim: int, statistics: tuple[Tensor, Tensor] | None
) -> nn.Module:
    """A wrapper with the layer's parameters, and a norm of torch's for the rest of its state."""
    twin = twin_of(layer, nn.BatchNorm1d, affine=False)
    twin = twin if statistics is None else _with_statistics(twin, layer, *statistics)
    wrapper: nn.Module = kind(twin, dim, layer.synchronize, layer.process_group)
    for name in ("weight", "vector_weight", "bias"):
        if hasattr(layer, name):
            value = getattr(layer, name)
            own = None if value is None else nn.Parameter(value.data, value.requires_grad)
            wrapper.register_parameter(name, own)
    return wrapper


def _whitening(layer: Any) -> nn.Module:
    mean, covariance = layer.running_mean, layer.running_var
    statistics = None if mean is None else (mean, torch.ones_like(mean).flatten())
    wrapper = with_own_scaling(packaged().WhiteningNorm, layer, 1, statistics)
    wrapper.register_buffer("running_covariance", covariance)
    return wrapper
