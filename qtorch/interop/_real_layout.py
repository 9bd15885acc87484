"""Moving the trailing 4 into a real layer's channels, and back."""

from torch import Tensor, nn

from qtorch.interop._graphs import graph


def to_channels(x: Tensor, channels: int) -> Tensor:
    """Merge the trailing 4 into the channels, at that index of the real result."""
    return x.movedim(quaternion_dim(channels), -2).flatten(-2).movedim(-1, channels)


def from_channels(x: Tensor, channels: int) -> Tensor:
    return x.movedim(channels, -1).unflatten(-1, (-1, 4)).movedim(-2, quaternion_dim(channels))


def quaternion_dim(dim: int) -> int:
    """An index that does not count the trailing 4, as one that does."""
    return dim - 1 if dim < 0 else dim


def on_channels(layer: nn.Module, channels: int) -> nn.Module:
    """A real layer that takes each component for a channel."""
    return graph(
        lambda m, x: from_channels(m.layer(to_channels(x, channels)), channels), layer=layer
    )
