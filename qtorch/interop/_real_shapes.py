"""The real forms of our layers that pool, drop, gate or rearrange."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from qtorch.interop._graphs import graph, on_channels, quaternion_dim


def _torch_twin(layer: nn.Module) -> Any:
    """The torch layer that this one subclasses, with the same settings."""
    twin = copy.copy(layer)
    twin.__class__ = next(c for c in type(layer).__mro__ if c.__module__.startswith("torch.nn"))
    return twin


def componentwise(channels: int, layer: Any) -> nn.Module:
    return on_channels(_torch_twin(layer), channels)


def pixel_shuffle(layer: Any) -> nn.Module:
    return graph(lambda m, x: m.layer(x.movedim(-1, 0)).movedim(0, -1), layer=_torch_twin(layer))


def zero_padding(layer: Any) -> nn.Module:
    return graph(lambda _, x: nn.functional.pad(x, [0, 0, *layer.padding]))


def flatten(layer: Any) -> nn.Module:
    return nn.Flatten(quaternion_dim(layer.start_dim), quaternion_dim(layer.end_dim))


def max_pool(spatial: int, layer: Any) -> nn.Module:
    twin = _torch_twin(layer)
    twin.return_indices = True

    def formula(m: Any, x: Tensor) -> Any:
        wide = x.to(torch.promote_types(x.dtype, torch.float32))
        places = m.layer(torch.linalg.vector_norm(wide, dim=-1))[1]
        rows = places.flatten(-spatial).unsqueeze(-1)
        picked = torch.take_along_dim(x.flatten(-1 - spatial, -2), rows, -2)
        output = picked.unflatten(-2, [places.size(dim) for dim in range(-spatial, 0)])
        return (output, places) if layer.return_indices else output

    return graph(formula, layer=twin)


def dropout(spatial: int, layer: Any) -> nn.Module:
    def formula(m: Any, x: Tensor) -> Tensor:
        one_per_draw = x
        for dim in range(-1 - spatial, 0):
            one_per_draw = one_per_draw.narrow(dim, 0, 1)
        return x * m.layer(torch.ones_like(one_per_draw))

    return graph(formula, layer=nn.Dropout(layer.p))


def mod_relu(layer: Any) -> nn.Module:
    dim = quaternion_dim(layer.dim)

    def shrunk(x: Tensor, bias: Tensor) -> Tensor:
        modulus = torch.linalg.vector_norm(x, dim=-1, keepdim=True)
        return x / modulus.masked_fill(modulus == 0, 1.0) * torch.relu(modulus + bias)

    if layer.num_parameters == 1:
        return graph(lambda m, x: shrunk(x, m.bias.squeeze(0)), bias=layer.bias)
    return graph(lambda m, x: shrunk(x.movedim(dim, -2), m.bias).movedim(-2, dim), bias=layer.bias)


def modulus(_: Any) -> nn.Module:
    return graph(lambda _, x: torch.linalg.vector_norm(x, dim=-1))


def from_real(layer: Any) -> nn.Module:
    def formula(_: Any, x: Tensor) -> Tensor:
        x = x.movedim(layer.dim, -1)
        blocks = layer.layout == "blocks"
        x = x.unflatten(-1, (4, -1)).transpose(-1, -2) if blocks else x.unflatten(-1, (-1, 4))
        return x.movedim(-2, quaternion_dim(layer.dim))

    return graph(formula)


def to_real(layer: Any) -> nn.Module:
    def formula(_: Any, x: Tensor) -> Tensor:
        x = x.movedim(quaternion_dim(layer.dim), -2)
        x = x.transpose(-1, -2) if layer.layout == "blocks" else x
        return x.flatten(-2).movedim(-1, layer.dim)

    return graph(formula)


def from_rgb(_: Any) -> nn.Module:
    return graph(lambda _, x: nn.functional.pad(x.movedim(-3, -1), [1, 0]).unsqueeze(-4))


def to_rgb(_: Any) -> nn.Module:
    return graph(lambda _, x: x.select(-4, 0).narrow(-1, 1, 3).movedim(-1, -3).contiguous())
