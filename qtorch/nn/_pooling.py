"""Pooling and resampling layers.

They have no parameters, so each inherits its torch twin's arguments and only replaces ``forward``.
"""

from typing import Any

from torch import Tensor, nn

from qtorch._core.checks import check_quaternion, leading_dim
from qtorch.nn import functional
from qtorch.nn.functional._layout import componentwise


def _window(pool: Any) -> tuple[Any, ...]:
    return (
        pool.kernel_size,
        pool.stride,
        pool.padding,
        pool.dilation,
        pool.ceil_mode,
        pool.return_indices,
    )


class QMaxPool1d(nn.MaxPool1d):
    """The whole quaternion of largest modulus in each window of ``(batch, channels, L, 4)``."""

    def forward(self, input: Tensor) -> Any:
        return functional.max_pool1d(input, *_window(self))


class QMaxPool2d(nn.MaxPool2d):
    """The whole quaternion of largest modulus in each window of ``(batch, channels, H, W, 4)``."""

    def forward(self, input: Tensor) -> Any:
        return functional.max_pool2d(input, *_window(self))


class QMaxPool3d(nn.MaxPool3d):
    """The quaternion of largest modulus in each window of ``(batch, channels, D, H, W, 4)``."""

    def forward(self, input: Tensor) -> Any:
        return functional.max_pool3d(input, *_window(self))


class QAdaptiveMaxPool1d(nn.AdaptiveMaxPool1d):
    """Max pooling by modulus to a given size, of ``(batch, channels, L, 4)``."""

    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool1d(input, self.output_size, self.return_indices)


class QAdaptiveMaxPool2d(nn.AdaptiveMaxPool2d):
    """Max pooling by modulus to a given size, of ``(batch, channels, H, W, 4)``."""

    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool2d(input, self.output_size, self.return_indices)


class QAdaptiveMaxPool3d(nn.AdaptiveMaxPool3d):
    """Max pooling by modulus to a given size, of ``(batch, channels, D, H, W, 4)``."""

    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool3d(input, self.output_size, self.return_indices)


class QAvgPool1d(nn.AvgPool1d):
    """The mean of each window of ``(batch, channels, L, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 1)


class QAvgPool2d(nn.AvgPool2d):
    """The mean of each window of ``(batch, channels, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 2)


class QAvgPool3d(nn.AvgPool3d):
    """The mean of each window of ``(batch, channels, D, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 3)


class QAdaptiveAvgPool1d(nn.AdaptiveAvgPool1d):
    """Average pooling to a given size, of ``(batch, channels, L, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 1)


class QAdaptiveAvgPool2d(nn.AdaptiveAvgPool2d):
    """Average pooling to a given size, of ``(batch, channels, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 2)


class QAdaptiveAvgPool3d(nn.AdaptiveAvgPool3d):
    """Average pooling to a given size, of ``(batch, channels, D, H, W, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 3)


class QUpsample(nn.Upsample):
    """Resamples each component of ``(batch, channels, *spatial, 4)``."""

    def forward(self, input: Tensor) -> Tensor:
        options = self.size, self.scale_factor, self.mode, self.align_corners
        return functional.interpolate(input, *options, self.recompute_scale_factor)


class QFlatten(nn.Flatten):
    """Flattens a range of dimensions, which does not count the trailing 4."""

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        start = leading_dim("start_dim", self.start_dim, input.ndim - 1)
        return input.flatten(start, leading_dim("end_dim", self.end_dim, input.ndim - 1))
