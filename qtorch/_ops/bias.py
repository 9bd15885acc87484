"""Adding a layer's bias, and casting it with the weight."""

import torch
from torch import Tensor

from qtorch._core.compat import is_legacy_batched
from qtorch._core.dispatch import is_intercepted


def add_bias(fresh: Tensor, bias: Tensor | None) -> Tensor:
    """Add the bias to a new product: in place, unless a mode may keep it or the bias is batched."""
    if bias is None:
        return fresh
    return fresh + bias if is_intercepted() or is_legacy_batched(bias) else fresh.add_(bias)


def narrowed(
    weight: Tensor, bias: Tensor | None, dtype: torch.dtype
) -> tuple[Tensor, Tensor | None]:
    """The weight and the bias in the input's dtype. Under autocast they arrive uncast."""
    if weight.dtype == dtype:
        return weight, bias
    return weight.to(dtype), None if bias is None else bias.to(dtype)
