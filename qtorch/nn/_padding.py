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
    """Pads ``(batch, channels, L, 4)`` with zeros.

    ``padding`` is that of :class:`torch.nn.ZeroPad1d`.

    >>> qtorch.nn.QZeroPad1d(1)(torch.randn(2, 3, 5, 4)).shape
    torch.Size([2, 3, 7, 4])
    """

    _mode = "constant"


class QZeroPad2d(Padding, nn.ZeroPad2d):
    """Pads ``(batch, channels, H, W, 4)`` with zeros.

    ``padding`` is that of :class:`torch.nn.ZeroPad2d`.

    >>> qtorch.nn.QZeroPad2d(1)(torch.randn(2, 3, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 4])
    """

    _mode = "constant"


class QZeroPad3d(Padding, nn.ZeroPad3d):
    """Pads ``(batch, channels, D, H, W, 4)`` with zeros.

    ``padding`` is that of :class:`torch.nn.ZeroPad3d`.

    >>> qtorch.nn.QZeroPad3d(1)(torch.randn(2, 3, 5, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 7, 4])
    """

    _mode = "constant"


class QReflectionPad1d(Padding, nn.ReflectionPad1d):
    """Pads ``(batch, channels, L, 4)`` with its mirror image.

    ``padding`` is that of :class:`torch.nn.ReflectionPad1d`.

    >>> qtorch.nn.QReflectionPad1d(1)(torch.randn(2, 3, 5, 4)).shape
    torch.Size([2, 3, 7, 4])
    """

    _mode = "reflect"


class QReflectionPad2d(Padding, nn.ReflectionPad2d):
    """Pads ``(batch, channels, H, W, 4)`` with its mirror image.

    ``padding`` is that of :class:`torch.nn.ReflectionPad2d`.

    >>> qtorch.nn.QReflectionPad2d(1)(torch.randn(2, 3, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 4])
    """

    _mode = "reflect"


class QReflectionPad3d(Padding, nn.ReflectionPad3d):
    """Pads ``(batch, channels, D, H, W, 4)`` with its mirror image.

    ``padding`` is that of :class:`torch.nn.ReflectionPad3d`.

    >>> qtorch.nn.QReflectionPad3d(1)(torch.randn(2, 3, 5, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 7, 4])
    """

    _mode = "reflect"


class QReplicationPad1d(Padding, nn.ReplicationPad1d):
    """Pads ``(batch, channels, L, 4)`` by repeating its edges.

    ``padding`` is that of :class:`torch.nn.ReplicationPad1d`.

    >>> qtorch.nn.QReplicationPad1d(1)(torch.randn(2, 3, 5, 4)).shape
    torch.Size([2, 3, 7, 4])
    """

    _mode = "replicate"


class QReplicationPad2d(Padding, nn.ReplicationPad2d):
    """Pads ``(batch, channels, H, W, 4)`` by repeating its edges.

    ``padding`` is that of :class:`torch.nn.ReplicationPad2d`.

    >>> qtorch.nn.QReplicationPad2d(1)(torch.randn(2, 3, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 4])
    """

    _mode = "replicate"


class QReplicationPad3d(Padding, nn.ReplicationPad3d):
    """Pads ``(batch, channels, D, H, W, 4)`` by repeating its edges.

    ``padding`` is that of :class:`torch.nn.ReplicationPad3d`.

    >>> qtorch.nn.QReplicationPad3d(1)(torch.randn(2, 3, 5, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 7, 4])
    """

    _mode = "replicate"


class QCircularPad1d(Padding, nn.CircularPad1d):
    """Pads ``(batch, channels, L, 4)`` with its other end.

    ``padding`` is that of :class:`torch.nn.CircularPad1d`.

    >>> qtorch.nn.QCircularPad1d(1)(torch.randn(2, 3, 5, 4)).shape
    torch.Size([2, 3, 7, 4])
    """

    _mode = "circular"


class QCircularPad2d(Padding, nn.CircularPad2d):
    """Pads ``(batch, channels, H, W, 4)`` with its other end.

    ``padding`` is that of :class:`torch.nn.CircularPad2d`.

    >>> qtorch.nn.QCircularPad2d(1)(torch.randn(2, 3, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 4])
    """

    _mode = "circular"


class QCircularPad3d(Padding, nn.CircularPad3d):
    """Pads ``(batch, channels, D, H, W, 4)`` with its other end.

    ``padding`` is that of :class:`torch.nn.CircularPad3d`.

    >>> qtorch.nn.QCircularPad3d(1)(torch.randn(2, 3, 5, 5, 5, 4)).shape
    torch.Size([2, 3, 7, 7, 7, 4])
    """

    _mode = "circular"


class QPixelShuffle(nn.PixelShuffle):
    """The twin of :class:`torch.nn.PixelShuffle`, for an ``upscale_factor`` of r.

    Shape:
        - input: ``(*, C · r², H, W, 4)``
        - output: ``(*, C, H · r, W · r, 4)``

    >>> qtorch.nn.QPixelShuffle(2)(torch.randn(2, 12, 5, 5, 4)).shape
    torch.Size([2, 3, 10, 10, 4])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.pixel_shuffle(input, self.upscale_factor)


class QPixelUnshuffle(nn.PixelUnshuffle):
    """The twin of :class:`torch.nn.PixelUnshuffle`, for a ``downscale_factor`` of r.

    Shape:
        - input: ``(*, C, H · r, W · r, 4)``
        - output: ``(*, C · r², H, W, 4)``

    >>> qtorch.nn.QPixelUnshuffle(2)(torch.randn(2, 3, 10, 10, 4)).shape
    torch.Size([2, 12, 5, 5, 4])
    """

    def forward(self, input: Tensor) -> Tensor:
        return functional.pixel_unshuffle(input, self.downscale_factor)
