"""The eight products in one kernel, for matrices and for convolutions.

A bfloat16 ``a`` or ``input`` may meet a float32 weight and bias, which spares autocast's copies.
The gradient of ``b`` or ``weight`` is at least float32.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch._core.eight import Planes
from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, kernel

_Gradients = tuple[Tensor | None, Tensor | None]


def _backend(path: str) -> Backend:
    return Backend(f"cpu.tiled.{path}", dtypes=WITH_BFLOAT16, mixes_dtypes=True)


@kernel(cpu=_backend("matrices:product"))
def tiled_product(a: Tensor, b: Tensor, bias: Tensor | None, planes: Planes) -> Operands[Tensor]:
    """out[m, n] = Σₖ a[m, k] b[n, k] + bias[n]."""
    fit = _is_matrix(a) and _is_weight(b, a) and a.shape[1] == b.shape[1]
    return _with_bias(fit, a, b, bias)


@kernel(cpu=_backend("matrices:gradients"))
def tiled_gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, planes: Planes
) -> Operands[_Gradients]:
    """From that of the result: the gradient of ``a`` if ``b`` is given, and the reverse."""
    fit, reads = _is_matrix(g), [g]
    if a is not None:
        fit = fit and _is_matrix(a) and a.dtype == g.dtype and a.shape[0] == g.shape[0]
        reads.append(a)
    if b is not None:
        fit = fit and _is_weight(b, g) and b.shape[0] == g.shape[1]
        fit = fit and (a is None or a.shape[1] == b.shape[1])
        reads.append(b)
    return Operands(0, fit, reads)


@kernel(cpu=_backend("convolutions:convolve"))
def tiled_convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Operands[Tensor]:
    """Of stride 1 and one group, in up to three dimensions. The result is stored channels-last."""
    return _with_bias(_can_convolve(input, weight, padding, dilation), input, weight, bias)


@kernel(cpu=_backend("convolutions:gradients"))
def tiled_convolution_gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    needs: Sequence[bool],
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Operands[_Gradients]:
    """The gradients of the input and the weight, where ``needs`` asks for them."""
    fit = _can_convolve(input, weight, padding, dilation) and g.dtype == input.dtype
    if fit:
        places = output_extent(input.shape, weight.shape, padding, dilation)
        fit = g.shape == (input.shape[0], weight.shape[0], *places, 4)
    return Operands(0, fit, (g, input, weight))


def output_extent(
    input: Sequence[int], weight: Sequence[int], padding: Sequence[int], dilation: Sequence[int]
) -> list[int]:
    """A convolution's spatial sizes, from its operands' shapes."""
    axes = zip(input[2:-1], weight[2:-1], padding, dilation, strict=True)
    return [size + 2 * margin - gap * (taps - 1) for size, taps, margin, gap in axes]


def _is_matrix(tensor: Tensor, ndim: int = 3) -> bool:
    shape = tensor.shape
    return len(shape) == ndim and shape[-1] == 4 and 0 not in shape


def _is_weight(weight: Tensor, input: Tensor, ndim: int = 3) -> bool:
    dtypes = input.dtype, weight.dtype
    alike = dtypes[0] == dtypes[1] or dtypes == (torch.bfloat16, torch.float32)
    return alike and _is_matrix(weight, ndim)


def _can_convolve(
    input: Tensor, weight: Tensor, padding: Sequence[int], dilation: Sequence[int]
) -> bool:
    ndim = len(padding) + 3
    fit = 4 <= ndim <= 6 and _is_matrix(input, ndim) and _is_weight(weight, input, ndim)
    fit = fit and input.shape[1] == weight.shape[1]
    return fit and min(output_extent(input.shape, weight.shape, padding, dilation)) > 0


def _with_bias(fit: bool, input: Tensor, weight: Tensor, bias: Tensor | None) -> Operands[Tensor]:
    if bias is None:
        return Operands(0, fit, (input, weight))
    fit = fit and bias.shape == (weight.shape[0], 4) and bias.dtype == weight.dtype
    return Operands(0, fit, (input, weight, bias))
