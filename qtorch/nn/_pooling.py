"""Pooling and resampling layers.

They have no parameters, so each inherits its torch twin's arguments and only replaces ``forward``.
"""

from typing import Any

from torch import Tensor, nn

from qtorch._core.checks import check_quaternion, leading_dim
from qtorch.nn import functional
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


class QMaxPool1d(nn.MaxPool1d):
    """Max pooling of sequences by modulus: the twin of :class:`torch.nn.MaxPool1d`.

    Each window along the length gives its whole quaternion of largest modulus, as in
    :class:`QMaxPool2d`. The other arguments are torch's.

    Args:
        kernel_size: the size of a window.
        stride: the step between windows, by default ``kernel_size``.
        return_indices: whether to return the chosen positions too, as torch numbers them. There is
            one for each output quaternion, so they have no trailing 4.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, sized as in torch

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]])
        >>> qtorch.nn.QMaxPool1d(2)(x.view(1, 4, 4))  # the moduli are 3, 4, 2 and 1
        tensor([[[ 0., -4.,  0.,  0.],
                 [ 1.,  1.,  1.,  1.]]])
    """

    def forward(self, input: Tensor) -> Any:
        return functional.max_pool1d(input, *_max_pool_options(self))


class QMaxPool2d(nn.MaxPool2d):
    """Max pooling of images by modulus: the twin of :class:`torch.nn.MaxPool2d`.

    Each window gives its whole quaternion of largest modulus. A maximum of each component would
    instead mix parts of different quaternions. Where moduli are equal but for rounding, as among
    unit quaternions, rounding decides, so devices can differ. The other arguments are torch's.

    Args:
        kernel_size: the size of a window.
        stride: the step between windows, by default ``kernel_size``.
        return_indices: whether to return the chosen positions too, as torch numbers them. There is
            one for each output quaternion, so they have no trailing 4.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, sized as in torch

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]])
        >>> qtorch.nn.QMaxPool2d(2)(x.view(1, 2, 2, 4))  # the moduli are 3, 4, 2 and 1
        tensor([[[[ 0., -4.,  0.,  0.]]]])
    """

    def forward(self, input: Tensor) -> Any:
        return functional.max_pool2d(input, *_max_pool_options(self))


class QMaxPool3d(nn.MaxPool3d):
    """Max pooling of volumes by modulus: the twin of :class:`torch.nn.MaxPool3d`.

    Each window along depth, height and width gives its whole quaternion of largest modulus, as in
    :class:`QMaxPool2d`. The other arguments are torch's.

    Args:
        kernel_size: the size of a window.
        stride: the step between windows, by default ``kernel_size``.
        return_indices: whether to return the chosen positions too, as torch numbers them. There is
            one for each output quaternion, so they have no trailing 4.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, sized as in torch

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]])
        >>> qtorch.nn.QMaxPool3d((2, 1, 2))(x.view(1, 2, 1, 2, 4))  # the moduli are 3, 4, 2 and 1
        tensor([[[[[ 0., -4.,  0.,  0.]]]]])
    """

    def forward(self, input: Tensor) -> Any:
        return functional.max_pool3d(input, *_max_pool_options(self))


class QAdaptiveMaxPool1d(nn.AdaptiveMaxPool1d):
    """Max pooling of sequences to a set size: the twin of :class:`torch.nn.AdaptiveMaxPool1d`.

    The windows are chosen to give ``output_size``, whatever the size of the sequence. Each gives
    its whole quaternion of largest modulus, as in :class:`QMaxPool2d`.

    Args:
        output_size: the output's length.
        return_indices: whether to return the chosen positions too, as torch numbers them. There is
            one for each output quaternion, so they have no trailing 4.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, as ``output_size`` says

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]])
        >>> qtorch.nn.QAdaptiveMaxPool1d(2)(x.view(1, 4, 4))  # the moduli are 3, 4, 2 and 1
        tensor([[[ 0., -4.,  0.,  0.],
                 [ 1.,  1.,  1.,  1.]]])
    """

    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool1d(input, self.output_size, self.return_indices)


class QAdaptiveMaxPool2d(nn.AdaptiveMaxPool2d):
    """Max pooling of images to a set size: the twin of :class:`torch.nn.AdaptiveMaxPool2d`.

    The windows are chosen to give ``output_size``, whatever the size of the image. Each gives its
    whole quaternion of largest modulus, as in :class:`QMaxPool2d`.

    Args:
        output_size: the output's height and width, or one number for both. None keeps a size.
        return_indices: whether to return the chosen positions too, as torch numbers them. There is
            one for each output quaternion, so they have no trailing 4.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, as ``output_size`` says

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]])
        >>> qtorch.nn.QAdaptiveMaxPool2d(1)(x.view(1, 2, 2, 4))  # the moduli are 3, 4, 2 and 1
        tensor([[[[ 0., -4.,  0.,  0.]]]])
    """

    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool2d(input, self.output_size, self.return_indices)


class QAdaptiveMaxPool3d(nn.AdaptiveMaxPool3d):
    """Max pooling of volumes to a set size: the twin of :class:`torch.nn.AdaptiveMaxPool3d`.

    The windows are chosen to give ``output_size``, whatever the size of the volume. Each gives its
    whole quaternion of largest modulus, as in :class:`QMaxPool2d`.

    Args:
        output_size: the output's depth, height and width, or one number for all. None keeps a size.
        return_indices: whether to return the chosen positions too, as torch numbers them. There is
            one for each output quaternion, so they have no trailing 4.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, as ``output_size`` says

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 1, 1, 1], [0, 0, 1, 0]])
        >>> qtorch.nn.QAdaptiveMaxPool3d(1)(x.view(1, 2, 1, 2, 4))  # the moduli are 3, 4, 2 and 1
        tensor([[[[[ 0., -4.,  0.,  0.]]]]])
    """

    def forward(self, input: Tensor) -> Any:
        return functional.adaptive_max_pool3d(input, self.output_size, self.return_indices)


class QAvgPool1d(nn.AvgPool1d):
    """Average pooling of sequences: the twin of :class:`torch.nn.AvgPool1d`.

    Each window gives the mean of its quaternions, which is the mean of each component. The other
    arguments are torch's.

    Args:
        kernel_size: the size of a window.
        stride: the step between windows, by default ``kernel_size``.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, sized as in torch

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 0, 2, 0], [0, 0, 2, 4]])
        >>> qtorch.nn.QAvgPool1d(2)(x.view(1, 4, 4))
        tensor([[[ 1.5000, -2.0000,  0.0000,  0.0000],
                 [ 0.5000,  0.0000,  2.0000,  2.0000]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.avg_pool1d(input, *_average_options(self))


class QAvgPool2d(nn.AvgPool2d):
    """Average pooling of images: the twin of :class:`torch.nn.AvgPool2d`.

    Each window gives the mean of its quaternions, which is the mean of each component. The other
    arguments are torch's.

    Args:
        kernel_size: the size of a window.
        stride: the step between windows, by default ``kernel_size``.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, sized as in torch

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 0, 2, 0], [0, 0, 2, 4]])
        >>> qtorch.nn.QAvgPool2d(2)(x.view(1, 2, 2, 4))
        tensor([[[[ 1., -1.,  1.,  1.]]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.avg_pool2d(input, *_average_options(self), self.divisor_override)


class QAvgPool3d(nn.AvgPool3d):
    """Average pooling of volumes: the twin of :class:`torch.nn.AvgPool3d`.

    Each window gives the mean of its quaternions, which is the mean of each component. The other
    arguments are torch's.

    Args:
        kernel_size: the size of a window.
        stride: the step between windows, by default ``kernel_size``.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, sized as in torch

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 0, 2, 0], [0, 0, 2, 4]])
        >>> qtorch.nn.QAvgPool3d((2, 1, 2))(x.view(1, 2, 1, 2, 4))
        tensor([[[[[ 1., -1.,  1.,  1.]]]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.avg_pool3d(input, *_average_options(self), self.divisor_override)


class QAdaptiveAvgPool1d(nn.AdaptiveAvgPool1d):
    """Average pooling of sequences to a set size: the twin of :class:`torch.nn.AdaptiveAvgPool1d`.

    The windows are chosen to give ``output_size``, and each gives the mean of its quaternions. A
    size of 1 averages the whole sequence.

    Args:
        output_size: the output's length.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, as ``output_size`` says

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 0, 2, 0], [0, 0, 2, 4]])
        >>> qtorch.nn.QAdaptiveAvgPool1d(2)(x.view(1, 4, 4))
        tensor([[[ 1.5000, -2.0000,  0.0000,  0.0000],
                 [ 0.5000,  0.0000,  2.0000,  2.0000]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 1)


class QAdaptiveAvgPool2d(nn.AdaptiveAvgPool2d):
    """Average pooling of images to a set size: the twin of :class:`torch.nn.AdaptiveAvgPool2d`.

    The windows are chosen to give ``output_size``, and each gives the mean of its quaternions. A
    size of 1 averages the whole image.

    Args:
        output_size: the output's height and width, or one number for both. None keeps a size.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, as ``output_size`` says

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 0, 2, 0], [0, 0, 2, 4]])
        >>> qtorch.nn.QAdaptiveAvgPool2d(1)(x.view(1, 2, 2, 4))
        tensor([[[[ 1., -1.,  1.,  1.]]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return componentwise(super().forward, input, 2)


class QAdaptiveAvgPool3d(nn.AdaptiveAvgPool3d):
    """Average pooling of volumes to a set size: the twin of :class:`torch.nn.AdaptiveAvgPool3d`.

    The windows are chosen to give ``output_size``, and each gives the mean of its quaternions. A
    size of 1 averages the whole volume.

    Args:
        output_size: the output's depth, height and width, or one number for all. None keeps a size.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, as ``output_size`` says

    Example:
        >>> x = torch.tensor([[3.0, 0, 0, 0], [0, -4, 0, 0], [1, 0, 2, 0], [0, 0, 2, 4]])
        >>> qtorch.nn.QAdaptiveAvgPool3d(1)(x.view(1, 2, 1, 2, 4))
        tensor([[[[[ 1., -1.,  1.,  1.]]]]])
    """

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
