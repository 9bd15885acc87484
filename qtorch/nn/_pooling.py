"""Pooling and resampling layers.

They have no parameters, so each inherits its torch twin's arguments and only replaces ``forward``.
"""

from typing import Any

from torch import Tensor, nn

from qtorch._core.checks import check_quaternion, leading_dim
from qtorch.nn import functional
from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._layout import componentwise


def _average_options(pool: Any) -> tuple[Any, ...]:
    return pool.kernel_size, pool.stride, pool.padding, pool.ceil_mode, pool.count_include_pad


def _max_pool_options(pool: Any) -> tuple[Any, ...]:
    return (
        pool.kernel_size,
        pool.stride,
        pool.padding,
        pool.dilation,
        pool.ceil_mode,
        pool.return_indices,
    )


_max_doc = shared_doc("""
Max pooling of {map}s by modulus: the twin of {twin}.

Each window gives its whole quaternion of largest modulus. A maximum of each component would instead
mix parts of different quaternions. Where moduli are equal but for rounding, as among unit
quaternions, rounding decides, so devices can differ. The other arguments are torch's.

Args:
    kernel_size: the size of a window.
    stride: the step between windows, by default ``kernel_size``.
    return_indices: whether to return the chosen positions too, as torch numbers them. There is one
        for each output quaternion, so they have no trailing 4.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, sized as in torch

Example:
    >>> x = torch.ones(1, {twos}, 4)
    >>> x[0, {origin}] = torch.tensor([0.0, -3, 0, 0])  # of modulus 3, where the others have 2
    >>> qtorch.nn.{name}(2)(x).flatten()
    tensor([ 0., -3.,  0.,  0.])
""")


@_max_doc
class QMaxPool1d(nn.MaxPool1d):
    def forward(self, input: Tensor) -> Any:
        return functional.max_pool1d(input, *_max_pool_options(self))


@_max_doc
class QMaxPool2d(nn.MaxPool2d):
    def forward(self, input: Tensor) -> Any:
        return functional.max_pool2d(input, *_max_pool_options(self))


@_max_doc
class QMaxPool3d(nn.MaxPool3d):
    def forward(self, input: Tensor) -> Any:
        return functional.max_pool3d(input, *_max_pool_options(self))


_adaptive_max_doc = shared_doc("""
Max pooling of {map}s to a set size: the twin of {twin}.

The windows are chosen to give ``output_size``, whatever the size of the {map}. Each gives its
whole quaternion of largest modulus.

Args:
    output_size: the output's {axes}, as in torch.
    return_indices: as in :class:`QMaxPool{d}`.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, as ``output_size`` says

Example:
    >>> x = torch.ones(1, {twos}, 4)
    >>> x[0, {origin}] = torch.tensor([0.0, -3, 0, 0])  # of modulus 3, where the others have 2
    >>> qtorch.nn.{name}(1)(x).flatten()
    tensor([ 0., -3.,  0.,  0.])
""")


@_adaptive_max_doc
class QAdaptiveMaxPool1d(nn.AdaptiveMaxPool1d):
    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool1d(input, self.output_size, self.return_indices)


@_adaptive_max_doc
class QAdaptiveMaxPool2d(nn.AdaptiveMaxPool2d):
    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool2d(input, self.output_size, self.return_indices)


@_adaptive_max_doc
class QAdaptiveMaxPool3d(nn.AdaptiveMaxPool3d):
    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool3d(input, self.output_size, self.return_indices)


_average_doc = shared_doc("""
Average pooling of {map}s: the twin of {twin}.

Each window gives the mean of its quaternions, component by component. The arguments are torch's.

Args:
    kernel_size: the size of a window.
    stride: the step between windows, by default ``kernel_size``.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, sized as in torch

Example:
    >>> x = torch.zeros(1, {twos}, 4)
    >>> x[0, {origin}] = {count} * torch.tensor([1.0, 2, 3, 4])
    >>> qtorch.nn.{name}(2)(x).flatten()
    tensor([1., 2., 3., 4.])
""")


@_average_doc
class QAvgPool1d(nn.AvgPool1d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.avg_pool1d(input, *_average_options(self))


@_average_doc
class QAvgPool2d(nn.AvgPool2d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.avg_pool2d(input, *_average_options(self), self.divisor_override)


@_average_doc
class QAvgPool3d(nn.AvgPool3d):
    def forward(self, input: Tensor) -> Tensor:
        return functional.avg_pool3d(input, *_average_options(self), self.divisor_override)


_adaptive_average_doc = shared_doc("""
Average pooling of {map}s to a set size: the twin of {twin}.

The windows are chosen to give ``output_size``, and each gives the mean of its quaternions.

Args:
    output_size: the output's {axes}, as in torch. A size of 1 averages the whole {map}.

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, as ``output_size`` says

Example:
    >>> x = torch.zeros(1, {twos}, 4)
    >>> x[0, {origin}] = {count} * torch.tensor([1.0, 2, 3, 4])
    >>> qtorch.nn.{name}(1)(x).flatten()
    tensor([1., 2., 3., 4.])
""")


@_adaptive_average_doc
class QAdaptiveAvgPool1d(nn.AdaptiveAvgPool1d):
    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 1)


@_adaptive_average_doc
class QAdaptiveAvgPool2d(nn.AdaptiveAvgPool2d):
    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 2)


@_adaptive_average_doc
class QAdaptiveAvgPool3d(nn.AdaptiveAvgPool3d):
    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 3)


class QUpsample(nn.Upsample):
    """Resizes a sequence, an image or a volume: the twin of :class:`torch.nn.Upsample`.

    Each of the four components is interpolated as torch would interpolate a real channel. So
    blending unit quaternions does not give unit quaternions. The other arguments are torch's.

    Args:
        size: the output's spatial size, without the trailing 4.
        scale_factor: what to multiply the spatial size by, if ``size`` is not given.
        mode: torch's name for the interpolation, such as ``"nearest"`` or ``"bilinear"``.

    Shape:
        - input: ``(batch, channels, *spatial, 4)``, with one to three spatial dimensions
        - output: the same, with the new spatial size

    Example:
        >>> x = torch.tensor([[[[2.0, 0, 0, 0], [0, 2, 0, 0]]]])
        >>> qtorch.nn.QUpsample(size=3, mode="linear", align_corners=True)(x)
        tensor([[[[2., 0., 0., 0.],
                  [1., 1., 0., 0.],
                  [0., 2., 0., 0.]]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        options = self.size, self.scale_factor, self.mode, self.align_corners
        return functional.interpolate(input, *options, self.recompute_scale_factor)


class QFlatten(nn.Flatten):
    """Merges a range of dimensions into one: the twin of :class:`torch.nn.Flatten`.

    The trailing 4 is neither counted nor merged, so the result can go to a :class:`QLinear`.

    Args:
        start_dim: the first dimension to merge.
        end_dim: the last one. The default, −1, is the dimension before the trailing 4.

    Shape:
        - input: ``(..., n_start, ..., n_end, ..., 4)``
        - output: ``(..., n_start · … · n_end, ..., 4)``

    Example:
        >>> qtorch.nn.QFlatten()(torch.randn(2, 3, 5, 5, 4)).shape
        torch.Size([2, 75, 4])
    """

    def forward(self, input: Tensor) -> Tensor:
        check_quaternion("input", input)
        start = leading_dim("start_dim", self.start_dim, input.ndim - 1)
        return input.flatten(start, leading_dim("end_dim", self.end_dim, input.ndim - 1))
