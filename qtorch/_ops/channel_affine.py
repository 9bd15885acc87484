"""What the norms over feature maps share: operands, operators, and the affine map at their end."""

from dataclasses import replace

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import widen_dtype
from qtorch._ops.feature_maps import channels_last, rows_like, to_components
from qtorch._ops.fused import FusedOp, fused_operator


def affine_operands(
    input: Tensor, weight: Tensor | None, bias: Tensor | None, matrices: bool = False
) -> tuple[Tensor, Tensor, Tensor]:
    """A norm's operands as its kernels take them: none missing, and only a bfloat16 map narrow."""
    dtype, count = widen_dtype(input.dtype), input.shape[1]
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
    if gain.ndim == 2:
        output = torch.addcmul(bias, centred, to_components(gain))
    else:
        with full_precision(input.device):
            output = (centred.transpose(0, 1) @ gain.mT).transpose(0, 1).contiguous() + bias
    return rows_like(input, output).to(input.dtype)


def with_operator(op: FusedOp, schema: str) -> FusedOp:
    """The op, taking its kernels in compiled graphs too. ``schema`` is of what follows the bias."""
    schema = f"Tensor input, Tensor weight, Tensor bias, {schema}"
    operator = fused_operator(op, op.forward.name, schema, channels_last)
    return replace(op, operator=operator, fewest_compiled=2**14)
