"""How any convolution is run: checked, padded, and planned once for each layout."""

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
from qtorch.nn.functional._geometry import Size, cached_plan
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
