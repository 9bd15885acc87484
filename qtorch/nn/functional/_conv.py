"""Convolutions, with the arguments of their twins in :mod:`torch.nn.functional`."""

from functools import partial
from typing import Any

from torch import Tensor

from qtorch._core.checks import check_option
from qtorch._core.dispatch import autocast_state
from qtorch._core.tf32 import convolution_switch_is_on
from qtorch._kernels.plans import Plans
from qtorch._ops.algorithm import Layer
from qtorch._ops.convolution import Geometry, convolve, plan_convolution
from qtorch.nn.functional._checks import check_shape
from qtorch.nn.functional._geometry import Size, cached_plan, per_dimension
from qtorch.nn.functional._layout import check_map
from qtorch.nn.functional._linear import can_plan, operands
from qtorch.nn.functional._padding import pad_map

CONV_ALGORITHMS = ("auto", "eight", "expand_weight")


def convolution(
    spatial: int,
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    stride: Size,
    padding: Size | str,
    dilation: Size,
    groups: int,
    algorithm: str,
    output_padding: Size | None = None,
    padding_mode: str = "zeros",
) -> Tensor:
    """A convolution over ``spatial`` dimensions, transposed if ``output_padding`` is given."""
    settings = stride, padding, dilation, groups, output_padding, padding_mode
    # As one tuple they are quicker to look up. 1.0 equals 1, so their types go with them.
    options = (
        spatial,
        algorithm,
        settings,
        type(stride),
        type(padding),
        type(dilation),
        type(groups),
    )
    if (plan := _PLANS.find(input, weight, bias, options)) is not None:
        return plan(input, weight, bias)
    geometry, margins, *checked = _checked(spatial, input, weight, bias, algorithm, *settings)
    return _arranged(partial(_as_images, geometry, algorithm), margins, padding_mode, *checked)


def _checked(
    spatial: int, input: Tensor, weight: Tensor, bias: Tensor | None, algorithm: str, *settings: Any
) -> tuple[Any, ...]:
    """The geometry, the margins to pad beforehand, and the operands as autocast leaves them."""
    groups, transposed = settings[3], settings[4] is not None
    roles = ("in", "out / groups") if transposed else ("out", "in / groups")
    check_shape("weight", weight, *roles, *["kernel"] * spatial)
    check_option("algorithm", algorithm, CONV_ALGORITHMS)
    rows, columns, *kernel, _ = weight.shape
    geometry, margins = cached_plan(rows, tuple(kernel), *settings)
    outputs, inputs = (columns * groups, rows) if transposed else (rows, columns * groups)
    check_map(input, spatial, inputs)
    return geometry, margins, *operands(input, weight, bias, outputs)


def _arranged(
    layer: Layer, margins: tuple[int, ...], mode: str, input: Tensor, weight: Tensor, bias: Any
) -> Tensor:
    """Hand ``layer`` a padded batch."""
    batched = input.ndim == weight.ndim
    input = input if batched else input.unsqueeze(0)
    if margins:
        input = pad_map(input, margins, "constant" if mode == "zeros" else mode)
    output = layer(input, weight, bias)
    return output if batched else output.squeeze(0)


def _as_images(
    geometry: Geometry, algorithm: str, input: Tensor, weight: Tensor, bias: Tensor | None
) -> Tensor:
    if input.ndim > 4:
        return convolve(input, weight, bias, geometry, algorithm)
    # The geometry of one dimension is that of an image of height 1.
    return convolve(input.unsqueeze(2), weight.unsqueeze(2), bias, geometry, algorithm).squeeze(2)


def _plan(input: Tensor, weight: Tensor, bias: Tensor | None, options: Any) -> Layer | None:
    spatial, algorithm, settings, *_ = options
    geometry, margins, cast, *others = _checked(spatial, input, weight, bias, algorithm, *settings)
    if not can_plan(input, (weight, bias), others):
        return None
    mode, dtype = settings[-1], cast.dtype
    general: Layer = partial(_as_images, geometry, algorithm)
    if margins or input.ndim < weight.ndim:
        layer: Layer = partial(_arranged, general, margins, mode)
    else:
        layer = plan_convolution(cast, weight, geometry, algorithm, general)
    return layer if cast is input else lambda input, *others: layer(input.to(dtype), *others)


_PLANS = Plans(_plan, lambda: (autocast_state(), convolution_switch_is_on()))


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
    """Convolve sequences of quaternions: the twin of :func:`torch.nn.functional.conv1d`.

    With the default settings, output channel o at time t is::

        y[o, t] = Σ_c Σ_k weight[o, c, k] ⊗ x[c, t + k] + bias[o]

    Here ⊗ is the Hamilton product, c runs over the input channels and k over the kernel.

    Args:
        input: the sequences x.
        weight: the kernels, which multiply from the left.
        bias: a quaternion to add to each output channel.
        stride, padding, dilation, groups, algorithm: as in :func:`conv2d`.

    Shape:
        - input: ``(batch, in_channels, L, 4)``, or without the batch
        - weight: ``(out_channels, in_channels / groups, kL, 4)``
        - bias: ``(out_channels, 4)``
        - output: ``(batch, out_channels, L_out, 4)``, with torch's output sizes

    Example:
        The kernel (−1, 1) takes the differences of neighbours:

        >>> x = torch.tensor([[[1.0, 1, 1, 1], [2, 3, 4, 5], [4, 4, 8, 8]]])
        >>> weight = torch.tensor([[[[-1.0, 0, 0, 0], [1, 0, 0, 0]]]])
        >>> qtorch.nn.functional.conv1d(x, weight)
        tensor([[[1., 2., 3., 4.],
                 [2., 1., 4., 3.]]])
    """
    return convolution(1, input, weight, bias, stride, padding, dilation, groups, algorithm)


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
    """Convolve images of quaternions: the twin of :func:`torch.nn.functional.conv2d`.

    As in torch, the kernel is not flipped. With the default settings, output channel o is::

        y[o, h, w] = Σ_c Σ_m,n weight[o, c, m, n] ⊗ x[c, h + m, w + n] + bias[o]

    Here ⊗ is the Hamilton product, c runs over the input channels and (m, n) over the kernel.
    Channels count quaternions. The output is stored channels-last, which the next layer reads
    without a copy: flatten it with ``reshape``, not ``view``.

    Args:
        input: the images x.
        weight: the kernels, which multiply from the left.
        bias: a quaternion to add to each output channel.
        stride: the step between windows. Like ``padding`` and ``dilation``, it is one integer, or
            one for each spatial dimension.
        padding: how many zeros to add on each side, or ``"valid"`` for none, or ``"same"`` to keep
            the input's size, which needs a stride of 1.
        dilation: the step between the elements of a window.
        groups: the number of blocks of channels that are convolved separately. A quaternion's
            components always stay together.
        algorithm: ``"eight"`` takes eight real convolutions of the quaternion layer's size, and
            ``"expand_weight"`` one with each weight written as a 4×4 real matrix. ``"auto"``
            chooses for you. The results agree up to rounding.

    Shape:
        - input: ``(batch, in_channels, H, W, 4)``, or without the batch
        - weight: ``(out_channels, in_channels / groups, kH, kW, 4)``
        - bias: ``(out_channels, 4)``
        - output: ``(batch, out_channels, H_out, W_out, 4)``, with torch's output sizes

    Example:
        A 2×2 kernel of i over an image of j sums four products i ⊗ j = k:

        >>> _, i, j, _ = torch.eye(4)
        >>> y = qtorch.nn.functional.conv2d(j.repeat(1, 2, 2, 1), i.repeat(1, 1, 2, 2, 1))
        >>> y.round().int()
        tensor([[[[0, 0, 0, 4]]]], dtype=torch.int32)
    """
    return convolution(2, input, weight, bias, stride, padding, dilation, groups, algorithm)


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
    """Convolve volumes of quaternions: the twin of :func:`torch.nn.functional.conv3d`.

    With the default settings, output channel o at the position p = (d, h, w) is::

        y[o, p] = Σ_c Σ_k weight[o, c, k] ⊗ x[c, p + k] + bias[o]

    Here ⊗ is the Hamilton product, c runs over the input channels and k over the kernel's offsets.

    Args:
        input: the volumes x.
        weight: the kernels, which multiply from the left.
        bias: a quaternion to add to each output channel.
        stride, padding, dilation, groups, algorithm: as in :func:`conv2d`.

    Shape:
        - input: ``(batch, in_channels, D, H, W, 4)``, or without the batch
        - weight: ``(out_channels, in_channels / groups, kD, kH, kW, 4)``
        - bias: ``(out_channels, 4)``
        - output: ``(batch, out_channels, D_out, H_out, W_out, 4)``, with torch's output sizes

    Example:
        A kernel as large as the volume gives one sum of products:

        >>> x, weight = torch.randn(1, 2, 2, 2, 4), torch.randn(1, 1, 2, 2, 2, 4)
        >>> y = qtorch.nn.functional.conv3d(x, weight)
        >>> torch.allclose(y.flatten(), qtorch.mul(weight, x).reshape(8, 4).sum(0), atol=1e-5)
        True
    """
    return convolution(3, input, weight, bias, stride, padding, dilation, groups, algorithm)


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
    """Transposed 1d convolution: the twin of :func:`torch.nn.functional.conv_transpose1d`.

    The input of channel c at time t adds ``weight[c, o, k] ⊗ x[c, t]`` to output channel o at
    time t · stride + k · dilation − padding, for each offset k in the kernel. ⊗ is the Hamilton
    product.

    Args:
        input: the sequences x.
        weight: the kernels, which multiply from the left and are not conjugated.
        bias: a quaternion to add to each output channel.
        stride, padding, output_padding, groups, dilation, algorithm: as in
            :func:`conv_transpose2d`.

    Shape:
        - input: ``(batch, in_channels, L, 4)``, or without the batch
        - weight: ``(in_channels, out_channels / groups, kL, 4)``
        - bias: ``(out_channels, 4)``
        - output: ``(batch, out_channels, L_out, 4)``, with torch's output sizes

    Example:
        One quaternion stamps a copy of itself for each weight, here 1 and 2:

        >>> x = torch.tensor([[[1.0, 2, 3, 4]]])
        >>> weight = torch.tensor([[[[1.0, 0, 0, 0], [2, 0, 0, 0]]]])
        >>> qtorch.nn.functional.conv_transpose1d(x, weight)
        tensor([[[1., 2., 3., 4.],
                 [2., 4., 6., 8.]]])
    """
    return _transposed_convolution(
        1, input, weight, bias, stride, padding, output_padding, groups, dilation, algorithm
    )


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
    """Transposed convolution of images: the twin of :func:`torch.nn.functional.conv_transpose2d`.

    Each pixel adds a copy of the kernel, multiplied by its value, to the output. For each input
    channel c, output channel o, position p = (h, w) and offset k in the kernel::

        y[o, p · stride + k · dilation − padding] += weight[c, o, k] ⊗ x[c, p]

    Here ⊗ is the Hamilton product. The weight is not conjugated, so the adjoint of :func:`conv2d`
    is this function with ``qtorch.conj(weight)``.

    Args:
        input: the images x.
        weight: the kernels, which multiply from the left.
        bias: a quaternion to add to each output channel.
        stride: how far apart neighbouring inputs land in the output. Like the other sizes, it is
            one integer, or one for each spatial dimension.
        padding: how much to crop from each side of the output. It cannot be a string.
        output_padding: how much to extend the output at the end of each spatial dimension.
        groups, dilation, algorithm: as in :func:`conv2d`.

    Shape:
        - input: ``(batch, in_channels, H, W, 4)``, or without the batch
        - weight: ``(in_channels, out_channels / groups, kH, kW, 4)``
        - bias: ``(out_channels, 4)``
        - output: ``(batch, out_channels, H_out, W_out, 4)``, with torch's output sizes

    Example:
        With the conjugate weight, it gives the gradient of a convolution's input:

        >>> from qtorch.nn.functional import conv2d, conv_transpose2d
        >>> x, weight = torch.randn(2, 5, 5, 4, requires_grad=True), torch.randn(3, 2, 3, 3, 4)
        >>> upstream = torch.randn(3, 3, 3, 4)
        >>> conv2d(x, weight).backward(upstream)
        >>> torch.allclose(conv_transpose2d(upstream, qtorch.conj(weight)), x.grad, atol=1e-4)
        True
    """
    return _transposed_convolution(
        2, input, weight, bias, stride, padding, output_padding, groups, dilation, algorithm
    )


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
    """Transposed convolution of volumes: the twin of :func:`torch.nn.functional.conv_transpose3d`.

    The input of channel c at p = (d, h, w) adds ``weight[c, o, k] ⊗ x[c, p]`` to output channel o
    at p · stride + k · dilation − padding, for each offset k in the kernel. ⊗ is the Hamilton
    product.

    Args:
        input: the volumes x.
        weight: the kernels, which multiply from the left and are not conjugated.
        bias: a quaternion to add to each output channel.
        stride, padding, output_padding, groups, dilation, algorithm: as in
            :func:`conv_transpose2d`.

    Shape:
        - input: ``(batch, in_channels, D, H, W, 4)``, or without the batch
        - weight: ``(in_channels, out_channels / groups, kD, kH, kW, 4)``
        - bias: ``(out_channels, 4)``
        - output: ``(batch, out_channels, D_out, H_out, W_out, 4)``, with torch's output sizes

    Example:
        A kernel and a stride of 2 double each side:

        >>> x, weight = torch.randn(1, 2, 3, 4, 5, 4), torch.randn(2, 7, 2, 2, 2, 4)
        >>> qtorch.nn.functional.conv_transpose3d(x, weight, stride=2).shape
        torch.Size([1, 7, 6, 8, 10, 4])
    """
    return _transposed_convolution(
        3, input, weight, bias, stride, padding, output_padding, groups, dilation, algorithm
    )
