"""A classifier of motion that does not depend on the sensors' orientation."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from qtorch._core.checks import check_count, check_range
from qtorch.models._checks import check_counts
from qtorch.models._twins import TwinModel
from qtorch.nn import QToReal, equivariant
from qtorch.nn.functional._checks import check_shape


class EquivariantClassifier(TwinModel):
    """Classifies time series of 3-D vectors, with logits that no rotation of a series changes.

    It suits a device that may be worn in any orientation. The rotation must be the same for all
    channels and times of one series.

    Each input channel gets a companion: its fluctuation about its mean over time, scaled to unit
    size, with the logarithm of that size as the real part. Blocks of ``Conv1d``, ``Product``,
    ``Norm`` and ``Gate`` from :mod:`qtorch.nn.equivariant` follow, whose outputs rotate with their
    inputs. A real linear layer then reads what does not rotate: the real parts and the vectors'
    lengths, averaged over time.

    Args:
        in_channels: the number of quaternions at each time: a pure one for each three-axis sensor.
        num_classes: the number of logits.
        widths: the number of quaternions in each block.
        kernel_size: the length of each convolution's window.
        stride: the factor by which each block shortens the series.
        dropout: the probability of dropping a feature before the last layer, in training.
        quaternion: False builds the real twin, a plain convolutional network of the same real width
            on the raw components. Its logits change when the input is rotated.

    Shape:
        - input: ``(batch, in_channels, time, 4)``, of any length
        - output: ``(batch, num_classes)``

    Example:
        >>> model = qtorch.models.EquivariantClassifier(2, 6).eval()
        >>> vectors, rotation = torch.randn(5, 2, 128, 3), qtorch.normalize(torch.randn(4))
        >>> rotated = qtorch.rotate(rotation, vectors)
        >>> torch.allclose(model(qtorch.pure(rotated)), model(qtorch.pure(vectors)), atol=1e-4)
        True
    """

    def __init__(
        self,
        in_channels: int,
        num_classes: int,
        widths: Sequence[int] = (16, 16, 16),
        *,
        kernel_size: int = 5,
        stride: int = 2,
        dropout: float = 0.0,
        quaternion: bool = True,
    ) -> None:
        super().__init__(quaternion)
        check_count("in_channels", in_channels, 1)
        check_count("num_classes", num_classes, 1)
        check_counts("widths", widths)
        check_count("kernel_size", kernel_size, 1)
        check_count("stride", stride, 1)
        check_range("dropout", dropout, 0, 1, "[]")
        self.in_channels, self.num_classes = in_channels, num_classes
        self._total_stride = stride ** len(widths)
        window = kernel_size, stride, kernel_size // 2
        if quaternion:
            self.stem = nn.Sequential(_WithFluctuations(), equivariant.Norm(2 * in_channels))
            block, inputs, features = _block, 2 * in_channels, 2 * widths[-1]
        else:
            self.stem = nn.Sequential(QToReal(1), nn.BatchNorm1d(4 * in_channels))
            block, inputs, features = _real_block, in_channels, 4 * widths[-1]
        sizes = zip((inputs, *widths), widths, strict=False)
        self.blocks = nn.Sequential(*(block(*pair, *window) for pair in sizes))
        self.invariants = equivariant.Invariants(widths[-1]) if quaternion else nn.Identity()
        self.dropout = nn.Dropout(dropout)
        self.head = nn.Linear(features, num_classes)
        self.reset_parameters()

    def forward(self, input: Tensor) -> Tensor:
        _check_series(input, self.in_channels, self._total_stride if self.training else 0)
        features = self.invariants(self.blocks(self.stem(input)))
        return self.head(self.dropout(features.mean(-1)))


def _check_series(input: Tensor, channels: int, total_stride: int) -> None:
    """Refuse a series that would leave the last norm a single value in training.

    That norm would refuse it too, but only after the earlier ones had updated their statistics.
    """
    if isinstance(input, torch.fx.Proxy):  # to_real is tracing
        return
    check_shape("input", input, "batch", channels, "time")
    fewest = total_stride + 1 if input.shape[0] == 1 else 1
    if input.shape[2] < fewest:
        raise ValueError(
            f"input must have a length of at least {fewest} for a batch of {input.shape[0]}, "
            f"got shape {tuple(input.shape)}"
        )


class _WithFluctuations(nn.Module):
    """Appends each channel's normalised fluctuation, so that faint motion is not drowned."""

    def forward(self, input: Tensor) -> Tensor:
        vectors = input[..., 1:].to(torch.promote_types(input.dtype, torch.float32))
        # Subtracting a sample makes a constant sensor exactly zero. Its mean alone would leave
        # rounding errors, which the scaling would magnify.
        change = vectors - vectors.narrow(2, 0, 1)
        change = change - change.mean(2, keepdim=True)
        size = (3 * change.square().mean((2, 3), keepdim=True) + 1e-8).sqrt()
        fluctuations = torch.cat([size.log().expand_as(input[..., :1]), change / size], -1)
        return torch.cat([input, fluctuations.to(input.dtype)], 1)


def _block(inputs: int, outputs: int, size: int, stride: int, padding: int) -> nn.Module:
    return nn.Sequential(
        equivariant.Conv1d(inputs, outputs, size, stride, padding, bias=False),
        equivariant.Product(outputs, bias=False),
        equivariant.Norm(outputs),
        equivariant.Gate(outputs),
    )


def _real_block(inputs: int, outputs: int, size: int, stride: int, padding: int) -> nn.Module:
    return nn.Sequential(
        nn.Conv1d(4 * inputs, 4 * outputs, size, stride, padding, bias=False),
        nn.BatchNorm1d(4 * outputs),
        nn.SiLU(),
    )
