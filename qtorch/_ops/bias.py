"""Adding a layer's bias."""

from torch import Tensor

from qtorch._core.compat import is_legacy_batched
from qtorch._core.dispatch import is_intercepted


def add_bias(fresh: Tensor, bias: Tensor | None) -> Tensor:
    """Add in place to a new product, unless a mode may hold it or a transform batch the bias."""
    if bias is None:
        return fresh
    return fresh + bias if is_intercepted() or is_legacy_batched(bias) else fresh.add_(bias)


def add_channel_bias(fresh: Tensor, bias: Tensor | None) -> Tensor:
    """:func:`add_bias` for a feature map ``(batch, channels, *spatial, 4)``."""
    return add_bias(fresh, None if bias is None else bias[:, *[None] * (fresh.ndim - 3)])
