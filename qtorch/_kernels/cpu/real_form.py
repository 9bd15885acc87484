"""A matrix's real form, and the adjoint of that map."""

# mypy: allow-untyped-defs, allow-untyped-decorators

import torch
from torch import Tensor

from qtorch._core.table import PRODUCTS, Product
from qtorch._kernels.cpu.arrays import NUMPY_DTYPES, array_at
from qtorch._kernels.cpu.jit import entry_point
from qtorch._kernels.cpu.quaternions import combine, dot, four, four_rows

_TABLES = {
    (product, dtype): product.table().transpose(2, 1, 0).ravel().astype(NUMPY_DTYPES[dtype])
    for product in PRODUCTS
    for dtype in (torch.float32, torch.float64)
}


def expand(b: Tensor, product: Product) -> Tensor:
    (n, k, _), b = b.shape, b.contiguous()
    out = b.new_empty(4 * n, 4 * k)
    _expand(b.data_ptr(), out.data_ptr(), n, 4 * k, _TABLES[product, b.dtype])
    return out


def fold(real: Tensor, product: Product) -> Tensor:
    (rows, columns), real = real.shape, real.contiguous()
    out = real.new_empty(rows // 4, columns // 4, 4)
    _fold(real.data_ptr(), out.data_ptr(), rows // 4, columns, _TABLES[product, real.dtype])
    return out


@entry_point
def _expand(q_address, out_address, count, width, weights):
    """out[n, c, 4k + d] = Σ weights[16c + 4e + d] q[n, 4k + e]."""
    q = array_at(q_address, (count, width), weights)
    out = array_at(out_address, (count, 4, width), weights)
    for n in range(len(q)):
        for c in range(4):
            block, source, row = four_rows(weights, 4 * c), q[n], out[n, c]
            for k in range(len(row) // 4):
                value = combine(four(source, 4 * k), block)
                row[4 * k], row[4 * k + 1], row[4 * k + 2], row[4 * k + 3] = value


@entry_point
def _fold(real_address, out_address, count, width, weights):
    """The adjoint of `_expand`: out[n, 4k + e] = Σ weights[16c + 4e + d] real[n, c, 4k + d]."""
    real = array_at(real_address, (count, 4, width), weights)
    out = array_at(out_address, (count, width), weights)
    for n in range(len(out)):
        row = out[n]
        row[:] = 0
        for c in range(4):
            (w, x, y, z), source = four_rows(weights, 4 * c), real[n, c]
            for k in range(len(row) // 4):
                value = four(source, 4 * k)
                row[4 * k] += dot(value, w)
                row[4 * k + 1] += dot(value, x)
                row[4 * k + 2] += dot(value, y)
                row[4 * k + 3] += dot(value, z)
