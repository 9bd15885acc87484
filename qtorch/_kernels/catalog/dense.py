"""Whole matrix products and convolutions, each in one kernel.

A half-precision ``a`` or ``input`` may meet a float32 weight and bias, which spares autocast's
copies. The gradient of ``b`` or ``weight`` is at least float32.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core.eight import Planes
from qtorch._core.table import Product
from qtorch._kernels.gate import WITH_BFLOAT16, Backend, Operands, kernel, triton

_Gradients = tuple[Tensor | None, Tensor | None]
_UNDER_AUTOCAST = (torch.bfloat16, torch.float32), (torch.float16, torch.float32)


def _backend(path: str) -> Backend:
    return Backend(f"cpu.{path}", dtypes=WITH_BFLOAT16, mixes_dtypes=True)


@kernel(
    cpu=_backend("direct:product"), cuda=triton("few_rows:product", "few rows", mixes_dtypes=True)
)
def direct_product(a: Tensor, b: Tensor, bias: Tensor | None, product: Product) -> Operands[Tensor]:
    """out[m, n] = Σₖ product(a[m, k], b[n, k]) + bias[n]."""
    return _product(a, b, bias)


@kernel(cpu=_backend("direct:gradients"))
def direct_gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, product: Product
) -> Operands[tuple[Tensor | None, Tensor | None, Tensor]]:
    """The gradient of ``a`` if ``b`` is given, that of ``b`` if ``a`` is, and the bias's."""
    return _gradients(g, a, b)


@kernel(cpu=_backend("tiled.matrices:product"))
def tiled_product(a: Tensor, b: Tensor, bias: Tensor | None, planes: Planes) -> Operands[Tensor]:
    """:func:`direct_product` by eight real products."""
    return _product(a, b, bias)


@kernel(cpu=Backend("cpu.tiled.matrices:stacked_product", fewest=2**12))
def stacked_product(a: Tensor, b: Tensor, planes: Planes) -> Operands[Tensor]:
    """:func:`tiled_product` of each pair of matrices in two stacks."""
    fit = _is_filled(a.shape, 4) and _is_filled(b.shape, 4) and a.shape[::2] == b.shape[::2]
    return Operands(a.numel() // 4 * b.shape[1] if fit else 0, fit, (a, b))


@kernel(cpu=_backend("tiled.matrices:gradients"))
def tiled_gradients(
    g: Tensor, a: Tensor | None, b: Tensor | None, planes: Planes
) -> Operands[_Gradients]:
    """The first two of :func:`direct_gradients`, by eight real products each."""
    return _gradients(g, a, b)


@kernel(cpu=_backend("tiled.convolutions:convolve"))
def tiled_convolution(
    input: Tensor,
    weight: Tensor,
    bias: Tensor | None,
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Operands[Tensor]:
    """A convolution of stride 1 and one group, in one to three dimensions, stored channels-last."""
    return _with_bias(_can_convolve(input, weight, padding, dilation), input, weight, bias)


@kernel(cpu=_backend("tiled.convolutions:gradients"))
def tiled_convolution_gradients(
    g: Tensor,
    input: Tensor,
    weight: Tensor,
    needs: Sequence[bool],
    padding: Sequence[int],
    dilation: Sequence[int],
) -> Operands[_Gradients]:
    """The gradients of the input and the weight, where ``needs`` asks for them."""
    fit = _can_convolve(input, weight, padding, dilation) and _dtypes_agree(input, weight)
    if fit:
        places = output_extent(input.shape, weight.shape, padding, dilation)
        fit = g.dtype == input.dtype and g.shape == (input.shape[0], weight.shape[0], *places, 4)
    return Operands(0, fit, (g, input, weight))


def output_extent(
    input: Sequence[int], weight: Sequence[int], padding: Sequence[int], dilation: Sequence[int]
) -> list[int]:
    """A convolution's spatial sizes, from its operands' shapes."""
    axes = zip(input[2:-1], weight[2:-1], padding, dilation, strict=True)
    return [size + 2 * margin - gap * (taps - 1) for size, taps, margin, gap in axes]


def _product(a: Tensor, b: Tensor, bias: Tensor | None) -> Operands[Tensor]:
    shape = b.shape
    fit = _is_filled(shape, 3) and _is_filled(a.shape, 3) and a.shape[1] == shape[1]
    return _with_bias(fit, a, b, bias)


def _gradients(g: Tensor, a: Tensor | None, b: Tensor | None) -> Operands[Any]:
    other, shape, reads = b if a is None else a, g.shape, [g]
    if other is None or not (_is_filled(shape, 3) and _is_filled(other.shape, 3)):
        return Operands(0, False, reads)
    k, fit = other.shape[1], True
    if a is not None:
        fit = a.shape[0] == shape[0] and a.dtype == g.dtype
        reads.append(a)
    if b is not None:
        fit = fit and b.shape == (shape[1], k, 4) and _dtypes_agree(g, b)
        reads.append(b)
    return Operands(0, fit, reads)


def _is_filled(shape: torch.Size, ndim: int) -> bool:
    return len(shape) == ndim and shape[-1] == 4 and 0 not in shape


def _dtypes_agree(input: Tensor, weight: Tensor) -> bool:
    return input.dtype == weight.dtype or (input.dtype, weight.dtype) in _UNDER_AUTOCAST


def _can_convolve(
    input: Tensor, weight: Tensor, padding: Sequence[int], dilation: Sequence[int]
) -> bool:
    ndim, shapes = len(padding) + 3, (input.shape, weight.shape)
    fit = 4 <= ndim <= 6 and _is_filled(shapes[0], ndim) and _is_filled(shapes[1], ndim)
    return (
        fit and shapes[0][1] == shapes[1][1] and min(output_extent(*shapes, padding, dilation)) > 0
    )


def _with_bias(fit: bool, input: Tensor, weight: Tensor, bias: Tensor | None) -> Operands[Tensor]:
    fit, work = fit and _dtypes_agree(input, weight), weight.numel() // 4
    if bias is None:
        return Operands(work, fit, (input, weight))
    fit = fit and bias.shape == (weight.shape[0], 4) and bias.dtype == weight.dtype
    return Operands(work, fit, (input, weight, bias))
