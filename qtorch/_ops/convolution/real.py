"""torch's real convolution and its gradients, kept clear of two faults of oneDNN in torch 2.13.

Both spoil the weight gradient of a dilated convolution. In bfloat16 on channels-last storage it is
wrong or crashes at many sizes, so it is computed in float32. In float32 it is wrong with a stride
and a padding of 15 or more, so wide padding is done in a separate step.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.compat import in_func_transform
from qtorch._core.dispatch import full_precision, tracks_derivatives
from qtorch._ops.algorithm import Needs
from qtorch._ops.convolution.algorithm import Geometry


def must_pad_apart(input: Tensor, geometry: Geometry) -> bool:
    stride, padding, dilation = (max(sizes) for sizes in geometry[:3])
    return dilation > 1 and stride > 1 and padding > 8 and input.is_cpu


def risks_weight_gradient(input: Tensor, geometry: Geometry) -> bool:
    return input.dtype == torch.bfloat16 and input.is_cpu and max(geometry.dilation) > 1


def real_convolution(
    input: Tensor, weight: Tensor, bias: Tensor | None, geometry: Geometry
) -> Tensor:
    # Whether autograd will call oneDNN's backward itself.
    recorded = in_func_transform() or tracks_derivatives(weight)
    if recorded and risks_weight_gradient(input, geometry):
        bias = None if bias is None else bias.float()
        with full_precision(input.device):
            return torch.convolution(input.float(), weight.float(), bias, *geometry).to(input.dtype)
    return torch.convolution(input, weight, bias, *geometry)


def real_gradients(
    g: Tensor, input: Tensor, weight: Tensor, needs: Needs, geometry: Geometry
) -> Sequence[Tensor]:
    """The gradients of the input and of the weight, where they are needed."""

    def backward(operands: Sequence[Tensor], *wanted: bool) -> list[Tensor]:
        return torch.ops.aten.convolution_backward(*operands, None, *geometry, [*wanted, False])

    operands = g, input, weight
    # Where a graph is recorded, the input's gradient has a weight gradient of its own.
    widens = needs[0] and torch.is_grad_enabled(), needs[1]
    if not (risks_weight_gradient(input, geometry) and any(widens)):
        return backward(operands, *needs)
    with full_precision(input.device):
        wide = backward([t.float() for t in operands], *widens)
    grads = [t.to(input.dtype) if widened else t for t, widened in zip(wide, widens, strict=False)]
    if needs[0] and not widens[0]:
        grads[0] = backward(operands, True, False)[0]
    return grads
