"""What lets one class build either a quaternion network or its real twin."""

import math
from typing import Any

from torch import nn

import qtorch.nn
from qtorch._core.checks import check_option

_ACTIVATIONS = {"gelu": nn.GELU, "relu": nn.ReLU, "silu": nn.SiLU, "tanh": nn.Tanh}
#: The keyword arguments that count features, in layers where other arguments come before them.
_WIDTHS = {"dim_feedforward", "embedding_dim", "num_channels"}


def twin_layer(name: str, *sizes: float, quaternion: bool, **options: Any) -> nn.Module:
    """The quaternion twin of the layer that torch calls ``name``, or torch's at its real width.

    ``sizes``, and the options in ``_WIDTHS``, count quaternions. A colour's 3/4 is three real
    channels, or one quaternion. The models, the doctor and the experiments all build twins by this.
    """

    def width(size: float) -> int:
        return math.ceil(size) if quaternion else round(4 * size)

    kind = getattr(qtorch.nn, f"Q{name}") if quaternion else getattr(nn, name)
    options |= {key: width(options[key]) for key in _WIDTHS & options.keys()}
    return kind(*map(width, sizes), **options)


class TwinModel(nn.Module):
    """A network of quaternion layers, or of torch's layers at the same real width."""

    def __init__(self, quaternion: bool) -> None:
        super().__init__()
        check_option("quaternion", quaternion, (True, False))
        self.quaternion = quaternion

    def reset_parameters(self) -> None:
        """Draw new weights and forget any running statistics.

        torch's dense, attention and 2-D convolution layers get the variance of quaternion ones.
        """
        for module in self.modules():
            if module is not self and hasattr(module, "reset_parameters"):
                module.reset_parameters()  # type: ignore[operator]
            _match_quaternion_start(module)

    def _layer(self, name: str, *sizes: float, **options: Any) -> nn.Module:
        return twin_layer(name, *sizes, quaternion=self.quaternion, **options)

    def _to_real(self, dim: int) -> nn.Module:
        return qtorch.nn.QToReal(dim) if self.quaternion else nn.Identity()


def split_activation(name: str) -> nn.Module:
    """An activation that acts on each component, and so serves both twins."""
    check_option("activation", name, tuple(_ACTIVATIONS))
    return _ACTIVATIONS[name]()


def _match_quaternion_start(layer: nn.Module) -> None:
    """Give a torch layer our layers' initial variance. torch's default has a third of it."""
    if isinstance(layer, nn.MultiheadAttention):
        nn.init.xavier_normal_(layer.in_proj_weight)
        nn.init.zeros_(layer.in_proj_bias)
    elif isinstance(layer, (nn.Linear, nn.Conv2d, nn.ConvTranspose2d)):
        fan_in = math.prod(layer.weight.shape[1:])
        if isinstance(layer, nn.ConvTranspose2d):
            fan_in = layer.in_channels * math.prod(layer.kernel_size) // math.prod(layer.stride)
        nn.init.normal_(layer.weight, std=1 / math.sqrt(fan_in))
        if layer.bias is not None:
            nn.init.zeros_(layer.bias)
