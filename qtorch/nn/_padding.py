"""Padding and pixel shuffling. torch's own layers would take the trailing 4 for the width.

They have no parameters, so each inherits its torch twin's arguments and only replaces ``forward``.
"""

from typing import Any, ClassVar

from torch import Tensor, nn

from qtorch.nn import functional


class Padding(nn.Module):
    _mode: ClassVar[str]
    padding: Any

    def forward(self, input: Tensor) -> Tensor:
        return functional.pad(input, self.padding, self._mode)


class QZeroPad1d(Padding, nn.ZeroPad1d):
    """Pads sequences with zeros: the twin of :class:`torch.nn.ZeroPad1d`.

    Each new position holds the zero quaternion. The trailing 4 is never padded, whereas torch's
    layer would take it for the length.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right)``.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1) * torch.ones(4)
        >>> qtorch.nn.QZeroPad1d((2, 1))(x)[..., 0].flatten()
        tensor([0., 0., 1., 2., 3., 0.])
    """

    _mode = "constant"


class QZeroPad2d(Padding, nn.ZeroPad2d):
    """Pads images with zeros: the twin of :class:`torch.nn.ZeroPad2d`.

    Each new position holds the zero quaternion. The trailing 4 is never padded, whereas torch's
    layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom)``.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QZeroPad2d((0, 0, 1, 0))(x)[..., 0].flatten()
        tensor([0., 1., 2., 3.])
    """

    _mode = "constant"


class QZeroPad3d(Padding, nn.ZeroPad3d):
    """Pads volumes with zeros: the twin of :class:`torch.nn.ZeroPad3d`.

    Each new position holds the zero quaternion. The trailing 4 is never padded, whereas torch's
    layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom, front, back)``.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QZeroPad3d((0, 0, 0, 0, 0, 2))(x)[..., 0].flatten()
        tensor([1., 2., 3., 0., 0.])
    """

    _mode = "constant"


class QReflectionPad1d(Padding, nn.ReflectionPad1d):
    """Pads sequences by reflection: the twin of :class:`torch.nn.ReflectionPad1d`.

    The new positions mirror the quaternions inside each edge, without repeating the edge itself.
    The trailing 4 is never padded, whereas torch's layer would take it for the length.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right)``. Each must be below the size that it pads.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1) * torch.ones(4)
        >>> qtorch.nn.QReflectionPad1d((2, 1))(x)[..., 0].flatten()
        tensor([3., 2., 1., 2., 3., 2.])
    """

    _mode = "reflect"


class QReflectionPad2d(Padding, nn.ReflectionPad2d):
    """Pads images by reflection: the twin of :class:`torch.nn.ReflectionPad2d`.

    The new positions mirror the quaternions inside each edge, without repeating the edge itself.
    The trailing 4 is never padded, whereas torch's layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom)``. Each must be below the size that it pads.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QReflectionPad2d((0, 0, 1, 0))(x)[..., 0].flatten()
        tensor([2., 1., 2., 3.])
    """

    _mode = "reflect"


class QReflectionPad3d(Padding, nn.ReflectionPad3d):
    """Pads volumes by reflection: the twin of :class:`torch.nn.ReflectionPad3d`.

    The new positions mirror the quaternions inside each edge, without repeating the edge itself.
    The trailing 4 is never padded, whereas torch's layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom, front, back)``. Each must be below the size that it pads.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QReflectionPad3d((0, 0, 0, 0, 0, 2))(x)[..., 0].flatten()
        tensor([1., 2., 3., 2., 1.])
    """

    _mode = "reflect"


class QReplicationPad1d(Padding, nn.ReplicationPad1d):
    """Pads sequences by repeating their edges: the twin of :class:`torch.nn.ReplicationPad1d`.

    Each new position holds the nearest quaternion of the input. The trailing 4 is never padded,
    whereas torch's layer would take it for the length.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right)``.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1) * torch.ones(4)
        >>> qtorch.nn.QReplicationPad1d((2, 1))(x)[..., 0].flatten()
        tensor([1., 1., 1., 2., 3., 3.])
    """

    _mode = "replicate"


class QReplicationPad2d(Padding, nn.ReplicationPad2d):
    """Pads images by repeating their edges: the twin of :class:`torch.nn.ReplicationPad2d`.

    Each new position holds the nearest quaternion of the input. The trailing 4 is never padded,
    whereas torch's layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom)``.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QReplicationPad2d((0, 0, 1, 0))(x)[..., 0].flatten()
        tensor([1., 1., 2., 3.])
    """

    _mode = "replicate"


class QReplicationPad3d(Padding, nn.ReplicationPad3d):
    """Pads volumes by repeating their edges: the twin of :class:`torch.nn.ReplicationPad3d`.

    Each new position holds the nearest quaternion of the input. The trailing 4 is never padded,
    whereas torch's layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom, front, back)``.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QReplicationPad3d((0, 0, 0, 0, 0, 2))(x)[..., 0].flatten()
        tensor([1., 2., 3., 3., 3.])
    """

    _mode = "replicate"


class QCircularPad1d(Padding, nn.CircularPad1d):
    """Pads sequences by wrapping around: the twin of :class:`torch.nn.CircularPad1d`.

    The new positions continue from the opposite edge, as if the sequence were periodic. The
    trailing 4 is never padded, whereas torch's layer would take it for the length.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right)``. None may exceed the size that it pads.

    Shape:
        - input: ``(batch, channels, L, 4)``, or without the batch
        - output: ``(batch, channels, L_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1) * torch.ones(4)
        >>> qtorch.nn.QCircularPad1d((2, 1))(x)[..., 0].flatten()
        tensor([2., 3., 1., 2., 3., 1.])
    """

    _mode = "circular"


class QCircularPad2d(Padding, nn.CircularPad2d):
    """Pads images by wrapping around: the twin of :class:`torch.nn.CircularPad2d`.

    The new positions continue from the opposite edge, as if the image were periodic. The trailing 4
    is never padded, whereas torch's layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom)``. None may exceed the size that it pads.

    Shape:
        - input: ``(batch, channels, H, W, 4)``, or without the batch
        - output: ``(batch, channels, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QCircularPad2d((0, 0, 1, 0))(x)[..., 0].flatten()
        tensor([3., 1., 2., 3.])
    """

    _mode = "circular"


class QCircularPad3d(Padding, nn.CircularPad3d):
    """Pads volumes by wrapping around: the twin of :class:`torch.nn.CircularPad3d`.

    The new positions continue from the opposite edge, as if the volume were periodic. The trailing
    4 is never padded, whereas torch's layer would take it for the width.

    Args:
        padding: the number of positions to add on every side, or one for each side, as
            ``(left, right, top, bottom, front, back)``. None may exceed the size that it pads.

    Shape:
        - input: ``(batch, channels, D, H, W, 4)``, or without the batch
        - output: ``(batch, channels, D_out, H_out, W_out, 4)``, larger by the padding

    Example:
        >>> x = torch.tensor([1.0, 2, 3]).view(1, 3, 1, 1, 1) * torch.ones(4)
        >>> qtorch.nn.QCircularPad3d((0, 0, 0, 0, 0, 2))(x)[..., 0].flatten()
        tensor([1., 2., 3., 1., 2.])
    """

    _mode = "circular"


class QPixelShuffle(nn.PixelShuffle):
    """Trades channels for resolution: the twin of :class:`torch.nn.PixelShuffle`.

    Each r² channels become one channel with r times the height and width. Quaternions move whole::

        y[c, h · r + a, w · r + b] = x[c · r² + a · r + b, h, w]    for 0 ≤ a, b < r

    Args:
        upscale_factor: the factor r.

    Shape:
        - input: ``(*, C · r², H, W, 4)``
        - output: ``(*, C, H · r, W · r, 4)``

    Example:
        >>> x = torch.arange(4.0).view(4, 1, 1, 1).repeat(1, 1, 1, 4)  # one pixel, four channels
        >>> qtorch.nn.QPixelShuffle(2)(x)[..., 0]
        tensor([[[0., 1.],
                 [2., 3.]]])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.pixel_shuffle(input, self.upscale_factor)


class QPixelUnshuffle(nn.PixelUnshuffle):
    """Trades resolution for channels: the twin of :class:`torch.nn.PixelUnshuffle`.

    Each block of r×r pixels becomes r² channels of one pixel. It undoes :class:`QPixelShuffle`.

    Args:
        downscale_factor: the factor r, which must divide the height and the width.

    Shape:
        - input: ``(*, C, H · r, W · r, 4)``
        - output: ``(*, C · r², H, W, 4)``

    Example:
        >>> x = torch.randn(3, 10, 10, 4)
        >>> y = qtorch.nn.QPixelUnshuffle(2)(x)
        >>> y.shape, torch.equal(qtorch.nn.QPixelShuffle(2)(y), x)
        (torch.Size([12, 5, 5, 4]), True)
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.pixel_unshuffle(input, self.downscale_factor)
