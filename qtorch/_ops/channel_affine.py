"""What the norms over feature maps share: operands, kernels, and the affine map at their end."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision, is_plain
from qtorch._core.numerics import widen, widen_dtype
from qtorch._kernels.gate import Operands, kernel, numba, triton
from qtorch._kernels.tiles import trial_sizes
from qtorch._ops.feature_maps import channels_last, rows_like, to_components
from qtorch._ops.fused import FusedOp, Results
from qtorch._ops.samples import Call, variable

_Shapes = Sequence[tuple[int, ...]]


def affine_operands(
    input: Tensor, weight: Tensor | None, bias: Tensor | None, matrices: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """A norm's operands for its kernels: none missing, and no half type but a bfloat16 map.

    A GPU's kernels read any half type, which saves the calls to cast.
    """
    casts = input.is_cpu or not is_plain(input)
    if not (casts or weight is None or bias is None):
        return input, weight, bias
    dtype, count = widen_dtype(input.dtype), input.shape[1]
    if bias is None:
        bias = input.new_zeros((count, 4), dtype=dtype)
    elif bias.dtype != dtype:
        bias = bias.to(dtype)
    if weight is None:
        weight = BASIS.like(bias).expand(count, 4, 4) if matrices else bias.new_ones(count, 1)
    elif weight.dtype != dtype:
        weight = weight.to(dtype)
    return input.to(dtype) if casts and input.dtype == torch.float16 else input, weight, bias


def map_centred(input: Tensor, centred: Tensor, gain: Tensor, bias: Tensor) -> Tensor:
    """gain · centred + bias, for rows ``(n, C, 4)``, as a feature map like ``input``."""
    bias = widen(bias)
    if gain.ndim == 2:
        output = torch.addcmul(bias, centred, to_components(gain))
    else:
        with full_precision(input.device):
            output = (centred.transpose(0, 1) @ gain.mT).transpose(0, 1).contiguous() + bias
    return rows_like(input, output).to(input.dtype)


def map_empty(input: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    """The norm of a map with no entries, and so no statistics. Every gradient is zero."""
    return (input + weight.sum() + bias.sum()).to(input.dtype)


def channel_norm(
    path: str,
    backward: str,
    *,
    operands: int,
    plain: Callable[..., Results],
    shapes: Callable[..., _Shapes],
    schema: str,
) -> FusedOp:
    """A norm of ``(batch, channels, *spatial, 4)``, with its two kernels and its operator.

    Maps may have any layout, and new ones are channels-last. Other tensors have the map's dtype, or
    float32 beside a half type, though a GPU also reads them in half types.

    Args:
        path: ``"module:function"`` in either device's ``channels``. It names the kernel too.
        backward: the function in that module for the gradients.
        operands: 3, or 5 if the mean and the spread are given, and so have gradients.
        plain: the op in plain ops.
        shapes: from the number of channels, the map and the options, to the shapes of the weight,
            the bias, the mean and the spread.
        schema: that of the arguments after the bias.
    """
    (module, name), count = path.split(":"), operands - 1

    @kernel(
        name,
        cpu=numba(f"channels.{path}", mixes_dtypes=True),
        cuda=triton(f"channels.{path}", mixes_dtypes=True),
    )
    def forward(input: Tensor, *others: Any) -> Operands[Results]:
        given, expected = others[:count], shapes(_channels(input), input, *others[count:])
        return Operands(input.numel() // 4, _fit(input, given, expected[:count]), (input, *given))

    @kernel(
        f"{name}_gradients",
        cpu=numba(f"channels.{module}:{backward}", mixes_dtypes=True),
        cuda=triton(f"channels.{module}:{backward}", mixes_dtypes=True),
    )
    def gradients(g: Tensor, statistics: Results, input: Tensor, *others: Any) -> Operands[Results]:
        given = *others[:count], *statistics
        fit = _fit(input, given, shapes(_channels(input), input, *others[count:]))
        fit = fit and g.shape == input.shape and g.dtype == input.dtype
        return Operands(input.numel() // 4, fit, (input, g, *given))

    return FusedOp(
        operands=operands,
        plain=plain,
        forward=forward,
        gradients=gradients,
        schema=f"Tensor input, Tensor weight, Tensor bias, {schema}",
        stored=channels_last,
        fewest_compiled=2**14,
    )


def _channels(input: Tensor) -> int:
    """A map's number of channels. Anything else gives -1, which no operand's size equals."""
    shape = input.shape
    return shape[1] if len(shape) > 2 and shape[-1] == 4 else -1


def _fit(input: Tensor, others: Sequence[Tensor], shapes: _Shapes) -> bool:
    dtype, fit = widen_dtype(input.dtype), len(others) == len(shapes)
    for tensor, shape in zip(others, shapes, strict=False):
        own = tensor.dtype if input.is_cpu else widen_dtype(tensor.dtype)
        fit = fit and tensor.shape == shape and own == dtype
    return fit


def sample_operands(width: int, *gain: int) -> Call:
    """A map that is just large enough for a CPU's kernels, a weight and a bias."""
    return variable(3, width, 4, -(-45 // width), 4), variable(width, *gain), variable(width, 4)


def trial_operands(input: Tensor, weight: Tensor, bias: Tensor) -> tuple[int, Call]:
    """A width, and operands of it like these, with two samples of several chunks each."""
    rows, width = trial_sizes(input.shape[1])
    # Whitening's tiles are smaller.
    maps = variable(2, width, rows // (4 if weight.ndim == 3 else 1), 4, like=input)
    gain = variable(width, *weight.shape[1:], like=weight)
    return width, (maps, gain, variable(width, 4, like=bias))
