"""A factor of a product as the real matrix that acts on the other factor.

Plain torch ops work everywhere, and a kernel is faster. On a CPU, a small matrix is instead built
from cached indices and signs, in two calls. For a GPU the plain ops are pointwise, so that a
compiler can fuse them, and TF32 cannot round them.
"""

import math
from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.constant import Constant
from qtorch._core.dispatch import is_plain, is_traced, tracks_derivatives
from qtorch._core.numerics import widen
from qtorch._core.table import B_TIMES_A, PRODUCTS, Product
from qtorch._kernels.gate import Operands, can_cast, is_quaternion, kernel, numba, triton
from qtorch._ops.samples import Call, constant, declare_sample, variable

_BLOCKS = {p: Constant(p.table().transpose(1, 2, 0).reshape(4, 16)) for p in PRODUCTS}
# Row c of a quaternion's block is its components c xor d, times these.
_SIGNS = {p: tuple(map(Constant, p.table().sum(1).T)) for p in PRODUCTS}
_FLIPS = ((), (-1,), (-2,), (-2, -1))

# From this many quaternions on, a lookup's indices cost more than it saves.
_LOOKUP_LIMIT = 2**9


@kernel("expand", cpu=numba("real_form:expand"))
def expand_kernel(b: Tensor, product: Product) -> Operands[Tensor]:
    """``(n, k, 4)`` to ``(4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    return Operands(b.numel() // 4, b.ndim == 3 and is_quaternion(b), (b,))


@kernel("fold", cpu=numba("real_form:fold"))
def _fold(real: Tensor, product: Product) -> Operands[Tensor]:
    """The adjoint of :func:`expand_kernel`: ``(4n, 4k)`` to ``(n, k, 4)``."""
    shape = real.shape
    fit = len(shape) == 2 and shape[0] % 4 == shape[1] % 4 == 0
    return Operands(real.numel() // 16, fit, (real,))


@kernel("expand_window", cuda=triton("real_form:expand"))
def _expand_window(weight: Tensor, product: Product, dtype: torch.dtype) -> Operands[Tensor]:
    """``(n, k, *window, 4)`` to a channels-last ``(4n, 4k, *window)``, place by place."""
    fit = weight.ndim > 2 and is_quaternion(weight) and can_cast(weight, dtype)
    return Operands(weight.numel() // 4, fit, (weight,))


@kernel("fold_window", cuda=triton("real_form:fold"))
def _fold_window(real: Tensor, product: Product, dtype: torch.dtype) -> Operands[Tensor]:
    """The adjoint of :func:`_expand_window`."""
    fit = real.ndim > 1 and real.shape[0] % 4 == real.shape[1] % 4 == 0 and can_cast(real, dtype)
    return Operands(real.numel() // 16, fit, (real,))


def real_form(b: Tensor, product: Product) -> Tensor:
    """``(..., n, k, 4)`` to ``(..., 4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    if b.ndim > 3 or is_traced():
        return _in_plain_ops(b, product)
    if not tracks_derivatives(b):
        return unrecorded_form(b, product)
    by_kernel = expand_kernel.plan(b, product) if b.is_cpu else _has_kernel(b, product)
    return _RealForm.apply(b, product) if by_kernel else _in_plain_ops(b, product)


def window_form(weight: Tensor, product: Product) -> Tensor:
    """``(n, k, *window, 4)`` to a channels-last ``(4n, 4k, *window)``, place by place."""
    if not weight.is_cpu and _has_kernel(weight, product):
        by_function = tracks_derivatives(weight)
        return (_RealForm.apply if by_function else unrecorded_form)(weight, product)
    return _window_by_matrix(weight, product)


def _has_kernel(weight: Tensor, product: Product) -> bool:
    return _expand_window.plan(weight, product, weight.dtype) is not None


def _window_by_matrix(weight: Tensor, product: Product) -> Tensor:
    n, k, *window, _ = weight.shape
    taps = math.prod(window)
    if not _takes_lookup(weight, n * k * taps):
        real = real_form(weight.movedim(1, -2).reshape(n, taps * k, 4), product)
    else:
        lookup = _lookup(n, k, taps, product, weight.dtype)
        real = weight.flatten().index_select(0, lookup.sources).mul(lookup.signs)
    return real.view(4 * n, *window, 4 * k).movedim(-1, 1)


def fold_window(real: Tensor, product: Product, dtype: torch.dtype | None = None) -> Tensor:
    """The adjoint of :func:`window_form`. A kernel writes it in ``dtype``, which saves a cast."""
    if (weight := _fold_window(real, product, dtype or real.dtype)) is not None:
        return weight
    rows, columns, *window = real.shape
    matrix = real.movedim(1, -1).reshape(rows, math.prod(window) * columns)
    unrecorded = real.is_cpu and is_plain(real) and not tracks_derivatives(real)
    folded = (unrecorded_fold if unrecorded else _fold_in_plain_ops)(matrix, product)
    return folded.view(rows // 4, *window, columns // 4, 4).movedim(-2, 1)


def unrecorded_form(b: Tensor, product: Product) -> Tensor:
    """:func:`real_form` of one matrix, or a GPU's :func:`window_form`, with autograd off."""
    n, k, *window, _ = b.shape
    if _takes_lookup(b, n * k):
        lookup = _lookup(n, k, 1, product, b.dtype)
        return b.take(lookup.sources).mul_(lookup.signs).view(4 * n, 4 * k)
    real = expand_kernel(b, product) if b.is_cpu else _expand_window(b, product, b.dtype)
    if real is None:
        return (_window_by_matrix if window else _in_plain_ops)(b, product)
    return real


def unrecorded_fold(real: Tensor, product: Product) -> Tensor:
    """The adjoint of :func:`unrecorded_form`: ``b``'s gradient from its form's."""
    if not real.is_cpu:
        return fold_window(real, product)
    rows, columns = real.shape
    n, k = rows // 4, columns // 4
    if _takes_lookup(real, n * k):
        lookup = _lookup(n, k, 1, product, real.dtype)
        return real.take(lookup.copies).mul_(lookup.copy_signs).sum(0)
    folded = _fold(real, product)
    return _fold_in_plain_ops(real, product) if folded is None else folded


class PlannedForm(NamedTuple):
    """The real form of weights of one signature, where nothing is recorded."""

    #: Takes the weight, and gives its form in the dtype of the product.
    expand: Callable[[Tensor], Tensor]
    #: Takes that form's gradient as a product or a convolution has just left it.
    fold: Callable[[Tensor], Tensor]


def plan_form(weight: Tensor, product: Product, dtype: torch.dtype) -> PlannedForm | None:
    if weight.is_cpu:
        return PlannedForm(
            lambda weight: _window_by_matrix(weight.to(dtype), product),
            partial(fold_window, product=product),
        )
    if (expand := _expand_window.plan(weight, product, dtype)) is None:
        return None
    (n, k, *window, _), own = weight.shape, weight.dtype
    like = weight.new_empty(4 * n, *window, 4 * k, dtype=dtype).movedim(-1, 1)
    planned, strides = _fold_window.plan(like, product, own), like.stride()

    def fold(real: Tensor) -> Tensor:
        if planned is None or real.dtype is not dtype or real.stride() != strides:
            return fold_window(real, product, own)
        return planned(real, product, own)

    return PlannedForm(lambda weight: expand(weight, product, dtype), fold)


def _takes_lookup(tensor: Tensor, quaternions: int) -> bool:
    # A tracer's sizes may be symbolic, and a comparison would make them static.
    small = type(quaternions) is int and not is_compiling() and quaternions < _LOOKUP_LIMIT
    return small and tensor.itemsize >= 4 and tensor.is_cpu and is_plain(tensor)


def _in_plain_ops(b: Tensor, product: Product) -> Tensor:
    *batch, n, k, _ = b.shape
    if not b.is_cpu:
        rows = [_exchanged(b, c) * _SIGNS[product][c].like(b) for c in range(4)]
        return torch.stack(rows, -3).reshape(*batch, 4 * n, 4 * k)
    blocks = b.reshape(-1, 4).mm(_BLOCKS[product].like(b)).view(*batch, n, k, 4, 4)
    return blocks.transpose(-3, -2).reshape(*batch, 4 * n, 4 * k)


def _exchanged(q: Tensor, c: int) -> Tensor:
    """Component d of the result is component c xor d. An index's gradient would need atomics."""
    return q.reshape(*q.shape[:-1], 2, 2).flip(_FLIPS[c]).reshape(q.shape) if c else q


def _fold_in_plain_ops(real: Tensor, product: Product) -> Tensor:
    n, k = real.shape[0] // 4, real.shape[1] // 4
    if not real.is_cpu:
        rows, signs = widen(real).reshape(n, 4, k, 4).unbind(1), _SIGNS[product]
        w, x, y, z = (_exchanged(row * signs[c].like(row), c) for c, row in enumerate(rows))
        return (w + x + y + z).to(real.dtype)
    blocks = real.reshape(n, 4, k, 4).transpose(1, 2).reshape(-1, 16)
    return blocks.mm(_BLOCKS[product].like(real).t()).view(n, k, 4)


class _Lookup(NamedTuple):
    #: For each entry of the flat real form: its place in the flat weight, and its sign.
    sources: Tensor
    signs: Tensor
    #: ``(4, n, k · taps, 4)``: each component's four places in the flat real form, and their signs.
    copies: Tensor
    copy_signs: Tensor


@lru_cache(64)
def _lookup(n: int, k: int, taps: int, product: Product, dtype: torch.dtype) -> _Lookup:
    places = np.arange(1, 4 * n * k * taps + 1).reshape(n, k, taps, 4).swapaxes(1, 2)
    signed = (places.reshape(n, 1, taps * k, 4) @ product.table().transpose(2, 1, 0)).ravel()
    sources = np.abs(signed).astype(np.int64) - 1
    copies = np.moveaxis(sources.argsort(stable=True).reshape(n, k * taps, 4, 4), -1, 0).copy()
    with torch.inference_mode(False):  # or autograd could not save them later
        signs, indices = torch.from_numpy(np.sign(signed)).to(dtype), torch.from_numpy(copies)
        return _Lookup(torch.from_numpy(sources), signs, indices, signs[indices])


class _RealForm(torch.autograd.Function):
    """The real form of a matrix, or of a convolution's weight."""

    @staticmethod
    def forward(ctx: Any, b: Tensor, product: Product) -> Tensor:
        ctx.product = product
        return unrecorded_form(b, product)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        if g.ndim > 2:
            return fold_window(g, ctx.product), None
        fold = _fold_in_plain_ops if tracks_derivatives(g) else unrecorded_fold
        return fold(g, ctx.product), None

    @staticmethod
    def jvp(ctx: Any, db: Tensor, _: None) -> Tensor:
        return (real_form if db.ndim == 3 else window_form)(db, ctx.product)


def _cast_form(weight: Tensor, product: Product, dtype: torch.dtype | None = None) -> Tensor:
    form = _expand_window(weight, product, dtype or weight.dtype)
    return window_form(weight, product) if form is None else form


# Both trials run with and without a cast, on a width that is even if the call's is.


def _trial(weight: Tensor, product: Product, dtype: torch.dtype) -> Iterator[Call]:
    for own in dict.fromkeys((weight.dtype, dtype)):
        yield constant(3, 70 + weight.shape[1] % 2, 3, 4, like=own), product, dtype


def _trial_of_fold(real: Tensor, product: Product, dtype: torch.dtype) -> Iterator[Call]:
    for own in dict.fromkeys((dtype, real.dtype)):
        yield constant(12, 280 + real.shape[1] % 8, 3, like=real), product, own


declare_sample(
    "the real form",
    _cast_form,
    [expand_kernel, _expand_window],
    [(variable(20, 26, 4), B_TIMES_A)],
    _trial,
)
declare_sample(
    "the real form's gradient",
    fold_window,
    [_fold, _fold_window],
    [(constant(80, 104), B_TIMES_A)],
    _trial_of_fold,
)
