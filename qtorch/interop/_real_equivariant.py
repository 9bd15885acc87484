"""The real forms of the equivariant layers. Real and vector parts keep weights of their own."""

from typing import Any

import torch
from torch import Tensor, nn

from qtorch._ops.equivariant.product import plain_product
from qtorch.interop._graphs import graph, quaternion_dim
from qtorch.interop._real_norms import with_own_scaling
from qtorch.interop._real_weights import twin_of
from qtorch.interop._wrappers import packaged
from qtorch.nn.equivariant._product import FLOOR


def mixing(layer: Any) -> nn.Module:
    """A dense layer or a convolution, as two of torch's."""
    is_conv = hasattr(layer, "kernel_size")
    names = ("in_channels", "out_channels") if is_conv else ("in_features", "out_features")
    sizes, twins = {name: getattr(layer, name) for name in names}, {}
    for part, bias in (("real", layer.bias), ("vector", None)):
        twin = twin_of(layer, nn.Conv1d if is_conv else nn.Linear, bias=bias is not None, **sizes)
        for name, value in (("weight", getattr(layer, f"{part}_weight")), ("bias", bias)):
            if value is not None:
                setattr(twin, name, nn.Parameter(value.squeeze(-1), value.requires_grad))
        twins[part] = twin

    def formula(m: Any, x: Tensor) -> Tensor:
        vector = [m.vector(x.select(-1, component)) for component in (1, 2, 3)]
        return torch.stack([m.real(x.select(-1, 0)), *vector], -1)

    return graph(formula, sized=False, **twins)


def product(layer: Any) -> nn.Module:
    """Its two factors stay equivariant layers here. ``to_real`` rewrites them next."""
    dim = quaternion_dim(layer.dim)

    def formula(m: Any, x: Tensor) -> Tensor:
        rows = x.movedim(dim, -2)
        return plain_product(rows, m.left(rows), m.right(rows), FLOOR, -1)[0].movedim(-2, dim)

    return graph(formula, left=layer.left, right=layer.right)


def _length(rows: Tensor, eps: float) -> Tensor:
    return (rows.narrow(-1, 1, 3).square().sum(-1, True) + eps).sqrt()


def gate(layer: Any) -> nn.Module:
    dim = quaternion_dim(layer.dim)

    def formula(m: Any, x: Tensor) -> Tensor:
        rows = x.movedim(dim, -2)
        score = rows.narrow(-1, 0, 1) + m.weight * _length(rows, layer.eps) + m.bias
        return (score.sigmoid() * torch.cat([score, rows.narrow(-1, 1, 3)], -1)).movedim(-2, dim)

    return graph(formula, weight=layer.weight, bias=layer.bias)


def invariants(layer: Any) -> nn.Module:
    dim = quaternion_dim(layer.dim)
    return graph(
        lambda _, x: torch.cat([x.narrow(-1, 0, 1), _length(x, layer.eps)], dim).squeeze(-1)
    )


def norm(layer: Any) -> nn.Module:
    statistics = None
    if layer.running_mean is not None:
        mean = nn.functional.pad(layer.running_mean[:, None], (0, 3))
        statistics = (
            mean,
            torch.stack([layer.running_var, *[layer.running_power] * 3], -1).flatten(),
        )
    kind = packaged().EquivariantNorm
    return with_own_scaling(kind, layer, quaternion_dim(layer.dim), statistics)
