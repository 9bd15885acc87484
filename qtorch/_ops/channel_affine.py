"""What the norms over feature maps share: operands, operators, and the affine map at their end."""

from dataclasses import replace

import torch
from torch import Tensor

from qtorch._core.constant import BASIS, Constant
from qtorch._core.dispatch import full_precision, is_plain
from qtorch._core.numerics import widen, widen_dtype
from qtorch._kernels.trust import Draw
from qtorch._ops.feature_maps import channels_last, rows_like, to_components
from qtorch._ops.fused import FusedOp, fused_operator

_NO_BIAS = Constant([0, 0, 0, 0])


def affine_operands(
    input: Tensor, weight: Tensor | None, bias: Tensor | None, matrices: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """A norm's operands for its kernels: none missing, and no half type but a bfloat16 map.

    A GPU's kernels read any half type and any strides, which saves the calls to cast and fill.
    """
    dtype, count = widen_dtype(input.dtype), input.shape[1]
    if input.is_cuda and is_plain(input):
        basis = BASIS.like(input.new_empty(0, dtype=dtype))
        unit = basis.expand(count, 4, 4) if matrices else basis[0, :1].expand(count, 1)
        bias = _NO_BIAS.like(basis).expand(count, 4) if bias is None else bias
        return input, unit if weight is None else weight, bias
    if bias is None:
        bias = input.new_zeros((count, 4), dtype=dtype)
    elif bias.dtype != dtype:
        bias = bias.to(dtype)
    if weight is None:
        weight = BASIS.like(bias).expand(count, 4, 4) if matrices else bias.new_ones(count, 1)
    elif weight.dtype != dtype:
        weight = weight.to(dtype)
    return input.to(dtype) if input.dtype == torch.float16 else input, weight, bias


def map_centred(input: Tensor, centred: Tensor, gain: Tensor, bias: Tensor) -> Tensor:
    """gain · centred + bias, for rows ``(n, C, 4)``, as a feature map like ``input``."""
    bias = widen(bias)
    if gain.ndim == 2:
        output = torch.addcmul(bias, centred, to_components(gain))
    else:
        with full_precision(input.device):
            output = (centred.transpose(0, 1) @ gain.mT).transpose(0, 1).contiguous() + bias
    return rows_like(input, output).to(input.dtype)


def with_operator(op: FusedOp, schema: str) -> FusedOp:
    """The op with an operator for compiled graphs. ``schema`` declares what follows the bias."""
    schema = f"Tensor input, Tensor weight, Tensor bias, {schema}"
    operator = fused_operator(op, op.forward.name, schema, channels_last)
    return replace(op, operator=operator, fewest_compiled=2**14)


def trial_operands(draw: Draw, *weight: int) -> tuple[Tensor, Tensor, Tensor]:
    """A map of several tiles, a weight with this shape for each channel, and a bias."""
    return draw(2, 6, 37, 4), draw(6, *weight, wide=True), draw(6, 4, wide=True)
