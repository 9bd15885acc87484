"""The residual image classifier."""

from collections.abc import Sequence

from torch import Tensor, nn

from qtorch._core.checks import check_count, check_range
from qtorch.models._checks import check_counts, check_images
from qtorch.models._twins import TwinModel, split_activation
from qtorch.nn import QFromReal, QFromRGB


class QResNet(TwinModel):
    """A residual network that classifies real images. Its defaults suit 32×32 pixels.

    A *unit* is a 3×3 quaternion convolution, a batch norm and an activation. Each stage is one unit
    that changes the width, a max pooling that halves the sides, and residual blocks that compute
    x + unit(unit(x)). A real linear layer takes the mean over the last stage's positions to logits.

    A colour enters as the quaternion R i + G j + B k. Any other number of channels is padded with
    zeros to a multiple of four, and each four make a quaternion.

    Args:
        num_classes: the number of logits.
        in_channels: the images' real channels: 3 for colour, 1 for grey.
        widths: the number of quaternion channels in each stage. Add stages for larger images.
        blocks: the number of residual blocks in every stage, or one number for each.
        activation: ``"relu"``, ``"gelu"``, ``"silu"`` or ``"tanh"``. It acts on each component.
        dropout: the probability of dropping an input of the last layer in training.
        quaternion: False builds the real twin, of torch's layers at the same real width.

    Shape:
        - input: ``(batch, in_channels, H, W)``, of any height and width
        - output: ``(batch, num_classes)``

    Example:
        >>> from qtorch.models import QResNet
        >>> model, twin = QResNet(10), QResNet(10, quaternion=False)
        >>> model(torch.rand(2, 3, 8, 12)).shape
        torch.Size([2, 10])
        >>> ours, real = (sum(p.numel() for p in m.parameters()) for m in (model, twin))
        >>> round(real / ours)
        4
    """

    def __init__(
        self,
        num_classes: int,
        in_channels: int = 3,
        widths: Sequence[int] = (16, 32, 40),
        blocks: int | Sequence[int] = 1,
        *,
        activation: str = "relu",
        dropout: float = 0.0,
        quaternion: bool = True,
    ) -> None:
        super().__init__(quaternion)
        check_count("num_classes", num_classes, 1)
        check_count("in_channels", in_channels, 1)
        check_counts("widths", widths)
        check_range("dropout", dropout, 0, 1, "[]")
        self.num_classes, self.in_channels = num_classes, in_channels
        self.entry = _entry(in_channels) if quaternion else nn.Identity()

        def unit(inputs: float, outputs: int) -> nn.Sequential:
            return nn.Sequential(
                self._layer("Conv2d", inputs, outputs, kernel_size=3, padding=1, bias=False),
                self._layer("BatchNorm2d", outputs),
                split_activation(activation),
            )

        self.stages, inputs = nn.Sequential(), in_channels / 4
        for width, count in zip(widths, _per_stage(blocks, len(widths)), strict=True):
            # Pooling halves the sides, because only a stride of 1 has a fast convolution.
            pool = self._layer("MaxPool2d", kernel_size=2, ceil_mode=True)
            residuals = [_Residual(unit(width, width), unit(width, width)) for _ in range(count)]
            self.stages.append(nn.Sequential(unit(inputs, width), pool, *residuals))
            inputs = width
        self.to_real, self.dropout = self._to_real(1), nn.Dropout(dropout)
        self.head = nn.Linear(4 * widths[-1], num_classes)
        self.reset_parameters()

    def forward(self, images: Tensor) -> Tensor:
        check_images("images", images, self.in_channels)
        features = self.to_real(self.stages(self.entry(images)))
        return self.head(self.dropout(features.mean((2, 3))))


class _Residual(nn.Module):
    def __init__(self, *layers: nn.Module) -> None:
        super().__init__()
        self.branch = nn.Sequential(*layers)

    def forward(self, input: Tensor) -> Tensor:
        return input + self.branch(input)


def _entry(channels: int) -> nn.Module:
    """The layer that reads real channels as quaternions."""
    if channels == 3:
        return QFromRGB()
    return nn.Sequential(nn.ZeroPad3d((0, 0, 0, 0, -channels % 4, 0)), QFromReal(1))


def _per_stage(blocks: int | Sequence[int], stages: int) -> Sequence[int]:
    if not isinstance(blocks, Sequence):
        check_count("blocks", blocks)
        return [blocks] * stages
    check_counts("blocks", blocks, 0)
    if len(blocks) != stages:
        raise ValueError(f"blocks must have a number for each of the {stages} widths, got {blocks}")
    return blocks
