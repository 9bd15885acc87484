"""What the norms over feature maps share: operands, operators, and the affine map at their end."""

from dataclasses import replace

import torch
from torch import Tensor

from qtorch._core.constant import BASIS
from qtorch._core.dispatch import full_precision, is_plain
from qtorch._core.numerics import widen, widen_dtype
from qtorch._kernels.tiles import trial_sizes
from qtorch._kernels.trust import Draw
from qtorch._ops.feature_maps import channels_last, rows_like, to_components
from qtorch._ops.fused import FusedOp, fused_operator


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


def with_operator(op: FusedOp, schema: str) -> FusedOp:
    """The op with an operator for compiled graphs. ``schema`` declares what follows the bias."""
    schema = f"Tensor input, Tensor weight, Tensor bias, {schema}"
    operator = fused_operator(op, op.forward.name, schema, channels_last)
    return replace(op, operator=operator, fewest_compiled=2**14)


def trial_operands(draw: Draw, input: Tensor, weight: Tensor, bias: Tensor) -> tuple[Tensor, ...]:
    """Operands like these, with two samples of several chunks each."""
    rows, width = trial_sizes(input.shape[1])
    # Whitening's tiles are smaller.
    maps = draw(input, 2, width, rows // (4 if weight.ndim == 3 else 1), 4)
    return maps, draw(weight, width, *weight.shape[1:]), draw(bias, width, 4)
