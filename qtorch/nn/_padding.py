"""Padding and pixel shuffling. torch's own layers would take the trailing 4 for the width.

They have no parameters, so each inherits its torch twin's arguments and only replaces ``forward``.
"""

from typing import Any, ClassVar

from torch import Tensor, nn

from qtorch.nn import functional
from qtorch.nn._docs import shared_doc


class Padding(nn.Module):
    _mode: ClassVar[str]
    padding: Any

    def forward(self, input: Tensor) -> Tensor:
        return functional.pad(input, self.padding, self._mode)


_PADDING = """
Pads {map}s {how}: the twin of {twin}.

{detail}
The trailing 4 is never padded, whereas torch's layer would take it for a spatial dimension.

Args:
    padding: the number of positions to add on every side, or one for each side, as
        ``({sides})``. {limit}

Shape:
    - input: ``(batch, channels, {sizes}, 4)``, or without the batch
    - output: ``(batch, channels, {out_sizes}, 4)``, larger by the padding

Example:
    >>> x = torch.tensor([1.0, 2, 3]).view(1, {row}, 1) * torch.ones(4)
    >>> qtorch.nn.{name}(({first_pair}))(x)[..., 0].flatten()
    tensor([{result}])
"""
_zero_doc = shared_doc(
    _PADDING,
    how="with zeros",
    detail="Each new position holds the zero quaternion.",
    limit="Negative numbers crop.",
    result="0., 0., 1., 2., 3., 0.",
)
_reflection_doc = shared_doc(
    _PADDING,
    how="by reflection",
    detail="The new positions mirror those inside each edge, without repeating the edge itself.",
    limit="Each must be below the size that it pads.",
    result="3., 2., 1., 2., 3., 2.",
)
_replication_doc = shared_doc(
    _PADDING,
    how="by repeating their edges",
    detail="Each new position holds the nearest quaternion of the input.",
    limit="Negative numbers crop.",
    result="1., 1., 1., 2., 3., 3.",
)
_circular_doc = shared_doc(
    _PADDING,
    how="by wrapping around",
    detail="The new positions continue from the opposite edge, as if the input were periodic.",
    limit="None may exceed the size that it pads.",
    result="2., 3., 1., 2., 3., 1.",
)


@_zero_doc
class QZeroPad1d(Padding, nn.ZeroPad1d):
    _mode = "constant"


@_zero_doc
class QZeroPad2d(Padding, nn.ZeroPad2d):
    _mode = "constant"


@_zero_doc
class QZeroPad3d(Padding, nn.ZeroPad3d):
    _mode = "constant"


@_reflection_doc
class QReflectionPad1d(Padding, nn.ReflectionPad1d):
    _mode = "reflect"


@_reflection_doc
class QReflectionPad2d(Padding, nn.ReflectionPad2d):
    _mode = "reflect"


@_reflection_doc
class QReflectionPad3d(Padding, nn.ReflectionPad3d):
    _mode = "reflect"


@_replication_doc
class QReplicationPad1d(Padding, nn.ReplicationPad1d):
    _mode = "replicate"


@_replication_doc
class QReplicationPad2d(Padding, nn.ReplicationPad2d):
    _mode = "replicate"


@_replication_doc
class QReplicationPad3d(Padding, nn.ReplicationPad3d):
    _mode = "replicate"


@_circular_doc
class QCircularPad1d(Padding, nn.CircularPad1d):
    _mode = "circular"


@_circular_doc
class QCircularPad2d(Padding, nn.CircularPad2d):
    _mode = "circular"


@_circular_doc
class QCircularPad3d(Padding, nn.CircularPad3d):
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
