"""Parts of the small comparisons' networks, whose configs give widths in real channels."""

from typing import Any

from torch import Tensor, nn

import qtorch
from qtorch.models._twins import twin_layer


class Family:
    """Makes quaternion or real layers. Sizes count real channels, four to a quaternion."""

    def __init__(self, quaternion: bool) -> None:
        self.quaternion = quaternion

    def __call__(self, name: str, *channels: int, **options: Any) -> nn.Module:
        """The layer that ``torch.nn`` calls ``name``, or its twin in ``qtorch.nn``."""
        if self.quaternion and any(count % 4 for count in channels):
            raise ValueError(f"a quaternion layer needs widths that 4 divides, got {channels}")
        sizes = (count / 4 for count in channels)
        return twin_layer(name, *sizes, quaternion=self.quaternion, **options)

    def entry(self, vectors: int, dim: int = 1) -> tuple[nn.Module, int]:
        """The first layer for pure quaternions along ``dim``, and the channels that it gives."""
        return (nn.Identity(), 4 * vectors) if self.quaternion else (_Vectors(dim), 3 * vectors)

    def unit(
        self, dims: int, inputs: int, outputs: int, kernel_size: int, stride: int = 1
    ) -> nn.Module:
        """A convolution, a batch norm and a ReLU."""
        options = {"kernel_size": kernel_size, "stride": stride, "padding": kernel_size // 2}
        convolution = self(f"Conv{dims}d", inputs, outputs, bias=False, **options)
        return nn.Sequential(convolution, self(f"BatchNorm{dims}d", outputs), nn.ReLU())

    def head(self, dims: int, channels: int, classes: int) -> nn.Module:
        """Real logits from the mean over all positions."""
        pool = self(f"AdaptiveAvgPool{dims}d", output_size=1)
        return nn.Sequential(pool, nn.Flatten(), nn.Linear(channels, classes))


class _Vectors(nn.Module):
    """Gives a real network the three components of each pure quaternion as channels."""

    def __init__(self, dim: int) -> None:
        super().__init__()
        self.dim = dim

    def forward(self, input: Tensor) -> Tensor:
        return qtorch.imag(input).movedim(-1, self.dim + 1).flatten(self.dim, self.dim + 1)
