"""Convolutions, with the arguments of their twins in :mod:`torch.nn.functional`."""

from torch import Tensor

from qtorch.nn._docs import shared_doc
from qtorch.nn.functional._conv_plan import convolution
from qtorch.nn.functional._geometry import Size, per_dimension


def _transposed_convolution(
    spatial: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Size,
    padding: Size,
    output_padding: Size,
    groups: int,
    dilation: Size,
    algorithm: str,
) -> Tensor:
    # Checked here, since `convolution` accepts a string for the first and None for the second.
    padding = per_dimension("padding", padding, spatial, 0)
    output_padding = per_dimension("output_padding", output_padding, spatial, 0)
    return convolution(
        spatial, input, weight, bias, stride, padding, dilation, groups, algorithm, output_padding
    )


_conv_doc = shared_doc("""
Convolve {map}s of quaternions: the twin of {twin}.

:class:`qtorch.nn.QConv{d}` gives the formula. As in torch, the kernel is not flipped. The output is
stored channels-last: flatten it with ``reshape``, not ``view``.

Args:
    input: the {map}s x.
    weight: the kernels, which multiply from the left.
    bias: a quaternion to add to each output channel.
    stride: the step between windows. Like ``padding`` and ``dilation``, it is one integer, or one
        for each spatial dimension.
    padding: how many zeros to add on each side, or ``"valid"`` for none, or ``"same"`` to keep the
        input's size, which needs a stride of 1.
    dilation: the step between the elements of a window.
    groups, algorithm: as in :class:`qtorch.nn.QConv{d}`.

Shape:
    - input: ``(batch, in_channels, {sizes}, 4)``, or without the batch
    - weight: ``(out_channels, in_channels / groups, *kernel_size, 4)``
    - bias: ``(out_channels, 4)``
    - output: ``(batch, out_channels, {out_sizes}, 4)``, sized as in torch

Example:
    A kernel as large as the {map} gives one sum of products:

    >>> x, weight = torch.randn(1, {twos}, 4), torch.randn(1, 1, {twos}, 4)
    >>> y = qtorch.nn.functional.{name}(x, weight)
    >>> torch.allclose(y.flatten(), qtorch.mul(weight, x).reshape({count}, 4).sum(0), atol=1e-5)
    True
""")


@_conv_doc
def conv1d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    algorithm: str = "auto",
) -> Tensor:
    return convolution(1, input, weight, bias, stride, padding, dilation, groups, algorithm)


@_conv_doc
def conv2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    algorithm: str = "auto",
) -> Tensor:
    return convolution(2, input, weight, bias, stride, padding, dilation, groups, algorithm)


@_conv_doc
def conv3d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size | str = 0,
    dilation: Size = 1,
    groups: int = 1,
    *,
    algorithm: str = "auto",
) -> Tensor:
    return convolution(3, input, weight, bias, stride, padding, dilation, groups, algorithm)


_transposed_doc = shared_doc("""
Transposed convolution of {map}s: the twin of {twin}.

:class:`qtorch.nn.QConvTranspose{d}` gives the formula. The weight is not conjugated, so the adjoint
of :func:`conv{d}` is this function with ``qtorch.conj(weight)``.

Args:
    input: the {map}s.
    weight: the kernels, which multiply from the left.
    bias: a quaternion to add to each output channel.
    stride: how far apart neighbouring inputs land in the output. Like the other sizes, it is one
        integer, or one for each spatial dimension.
    padding: how much to crop from each side of the output. It cannot be a string.
    output_padding: how much to extend the output at the end of each spatial dimension.
    groups, dilation, algorithm: as in :func:`conv{d}`.

Shape:
    - input: ``(batch, in_channels, {sizes}, 4)``, or without the batch
    - weight: ``(in_channels, out_channels / groups, *kernel_size, 4)``
    - bias: ``(out_channels, 4)``
    - output: ``(batch, out_channels, {out_sizes}, 4)``, sized as in torch

Example:
    >>> from qtorch.nn.functional import conv{d}, {name}
    >>> x, weight = torch.randn(2, {twos}, 4, requires_grad=True), torch.randn(3, 2, {twos}, 4)
    >>> y = conv{d}(x, weight)
    >>> (y.square().sum() / 2).backward()
    >>> torch.allclose({name}(y, qtorch.conj(weight)), x.grad, atol=1e-3)
    True
""")


@_transposed_doc
def conv_transpose1d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size = 0,
    output_padding: Size = 0,
    groups: int = 1,
    dilation: Size = 1,
    *,
    algorithm: str = "auto",
) -> Tensor:
    return _transposed_convolution(
        1, input, weight, bias, stride, padding, output_padding, groups, dilation, algorithm
    )


@_transposed_doc
def conv_transpose2d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size = 0,
    output_padding: Size = 0,
    groups: int = 1,
    dilation: Size = 1,
    *,
    algorithm: str = "auto",
) -> Tensor:
    return _transposed_convolution(
        2, input, weight, bias, stride, padding, output_padding, groups, dilation, algorithm
    )


@_transposed_doc
def conv_transpose3d(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None = None,
    stride: Size = 1,
    padding: Size = 0,
    output_padding: Size = 0,
    groups: int = 1,
    dilation: Size = 1,
    *,
    algorithm: str = "auto",
) -> Tensor:
    return _transposed_convolution(
        3, input, weight, bias, stride, padding, output_padding, groups, dilation, algorithm
    )
