"""The activation and the dropouts that treat a quaternion as a whole."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_quaternion, check_range
from qtorch._ops.feature_maps import to_components
from qtorch._ops.mod_relu import mod_relu as shift_moduli
from qtorch.algebra._elementary import real_factor
from qtorch.nn.functional._layout import check_map, named


def mod_relu(input: Tensor, bias: Tensor | float) -> Tensor:
    """relu(|q| + b) q / |q|, and 0 at 0. The real ``bias`` broadcasts with |q|."""
    check_quaternion("input", input)
    return shift_moduli(input, real_factor("bias", bias, "input", input))


def dropout(input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False) -> Tensor:
    """Zero whole quaternions with probability ``p``, and scale the others by 1 / (1 − p)."""
    check_quaternion("input", input)
    return _drop(input, 0, p, training, inplace)


def _channel_dropout(spatial: int) -> Callable[..., Tensor]:
    def channel_dropout(
        input: Tensor, p: float = 0.5, training: bool = True, inplace: bool = False
    ) -> Tensor:
        """Zero whole channels of ``(batch, channels, *spatial, 4)`` with probability ``p``."""
        check_map(input, spatial)
        return _drop(input, spatial, p, training, inplace)

    return named(channel_dropout, f"dropout{spatial}d")


def _drop(input: Tensor, spatial: int, p: float, training: bool, inplace: bool) -> Tensor:
    """One draw serves the components and the last ``spatial`` dimensions before them."""
    check_range("p", p, 0, 1, "[]")
    if not training or p == 0:
        return input
    one_a_draw: Any = (..., *[slice(1)] * (spatial + 1))
    mask = torch.nn.functional.dropout(torch.ones_like(input[one_a_draw]), p)
    mask = to_components(mask) if spatial else mask
    return input.mul_(mask) if inplace else input * mask


dropout1d, dropout2d, dropout3d = (_channel_dropout(n) for n in (1, 2, 3))
