"""A factor of a product as the real matrix that acts on the other factor.

Plain torch ops serve everywhere. On a CPU, a large matrix takes a compiled kernel instead, and a
small one a lookup, which is two calls.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.dispatch import is_plain_cpu, is_traced, tracks_derivatives
from qtorch._core.table import PRODUCTS, Product
from qtorch._kernels.gate import FEWEST_QUATERNIONS, as_array, compiled

_BLOCKS = {p: Constant(p.table().transpose(1, 2, 0).reshape(4, 16)) for p in PRODUCTS}
_BY_ROWS = {p: p.table().transpose(2, 1, 0).copy() for p in PRODUCTS}


def real_form(b: Tensor, product: Product) -> Tensor:
    """``(..., n, k, 4)`` to ``(..., 4n, 4k)``: each entry as the matrix of a ↦ product(a, b)."""
    if b.ndim > 3 or is_traced():
        return _in_plain_ops(b, product)
    if not tracks_derivatives(b):
        return unrecorded_form(b, product)
    large = b.numel() >= 4 * FEWEST_QUATERNIONS and _is_ordinary(b)
    return _RealForm.apply(b, product) if large else _in_plain_ops(b, product)


def window_form(weight: Tensor, product: Product) -> Tensor:
    """``(n, k, *window, 4)`` to ``(4n, *window, 4k)``: :func:`real_form` at each place."""
    n, k, *window, _ = weight.shape
    taps = math.prod(window)
    if is_traced() or n * k * taps >= FEWEST_QUATERNIONS or not _is_ordinary(weight):
        real = real_form(weight.movedim(1, -2).reshape(n, taps * k, 4), product)
    else:
        lookup = _lookup(n, k, taps, product, weight.dtype)
        real = weight.flatten().index_select(0, lookup.sources).mul(lookup.signs)
    return real.view(4 * n, *window, 4 * k)


def unrecorded_form(b: Tensor, product: Product) -> Tensor:
    """:func:`real_form` of one matrix, where autograd is not recording."""
    n, k, _ = b.shape
    if not _is_ordinary(b):
        return _in_plain_ops(b, product)
    if n * k < FEWEST_QUATERNIONS:
        lookup = _lookup(n, k, 1, product, b.dtype)
        return b.take(lookup.sources).mul_(lookup.signs).view(4 * n, 4 * k)
    out = b.new_empty(4 * n, 4 * k)
    compiled("real_form").expand(as_array(b, n, -1), _BY_ROWS[product], as_array(out, n, 4, -1))
    return out


def unrecorded_fold(real: Tensor, product: Product) -> Tensor:
    """The adjoint of :func:`unrecorded_form`: ``b``'s gradient from its form's."""
    rows, columns = real.shape
    n, k = rows // 4, columns // 4
    if not _is_ordinary(real):
        return _fold_in_plain_ops(real, product)
    if n * k < FEWEST_QUATERNIONS:
        lookup = _lookup(n, k, 1, product, real.dtype)
        return real.take(lookup.copies).mul_(lookup.copy_signs).sum(0)
    out = real.new_empty(n, k, 4)
    compiled("real_form").fold(as_array(real, n, 4, -1), _BY_ROWS[product], as_array(out, n, -1))
    return out


def _is_ordinary(tensor: Tensor) -> bool:
    return tensor.itemsize >= 4 and is_plain_cpu(tensor)


def _in_plain_ops(b: Tensor, product: Product) -> Tensor:
    *batch, n, k, _ = b.shape
    blocks = b.reshape(-1, 4).mm(_BLOCKS[product].like(b)).view(*batch, n, k, 4, 4)
    return blocks.transpose(-3, -2).reshape(*batch, 4 * n, 4 * k)


def _fold_in_plain_ops(real: Tensor, product: Product) -> Tensor:
    n, k = real.shape[0] // 4, real.shape[1] // 4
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
    signed = (places.reshape(n, 1, taps * k, 4) @ _BY_ROWS[product]).ravel()
    sources = np.abs(signed).astype(np.int64) - 1
    copies = np.moveaxis(sources.argsort(stable=True).reshape(n, k * taps, 4, 4), -1, 0).copy()
    with torch.inference_mode(False):  # or autograd could not save them later
        signs, indices = torch.from_numpy(np.sign(signed)).to(dtype), torch.from_numpy(copies)
        return _Lookup(torch.from_numpy(sources), signs, indices, signs[indices])


class _RealForm(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, b: Tensor, product: Product) -> Tensor:
        ctx.product = product
        return unrecorded_form(b, product)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        fold = _fold_in_plain_ops if tracks_derivatives(g) else unrecorded_fold
        return fold(g, ctx.product), None

    @staticmethod
    def jvp(ctx: Any, db: Tensor, _: None) -> Tensor:
        return real_form(db, ctx.product)
