"""The eight-product algorithm on the CPU, where no derivative is being recorded.

It takes the rows of ``a`` a block at a time, so that their planes take little memory.
"""

import torch
from torch import Tensor

from qtorch._core.eight import Planes, gather_into, spread_into
from qtorch._core.kernels import takes_kernels
from qtorch._core.scratch import scratch

# Quaternions in a block, and the rows below which BLAS loses speed.
_BLOCK_SIZE, _FEWEST_ROWS = 2**19, 1024


def fits(a: Tensor, b: Tensor) -> bool:
    """Whether these operands of out[m, n] = Σₖ a[m, k] b[n, k] can go this way."""
    return a.ndim == 3 and a.is_contiguous() and takes_kernels(a, b)


def product(a: Tensor, b: Tensor, planes: Planes) -> Tensor:
    (m, k, _), n = a.shape, b.shape[0]
    rows, out = _block_rows(m, n, k), a.new_empty(m, n, 4)
    with scratch(a.dtype, (8, n, k), (8 * rows * k,), (8 * rows * n,)) as buffers:
        b_planes, a_buffer, out_buffer = buffers
        b_planes = _spread_matrix(b, planes, b_planes).mT
        for start in range(0, m, rows):
            block = a[start : start + rows]
            a_planes = spread_into(_sized(a_buffer, len(block), k), block, planes.a)
            products = torch.bmm(a_planes, b_planes, out=_sized(out_buffer, len(block), n))
            gather_into(out[start : start + rows], products, planes.result)
    return out


def gradients(g: Tensor, a: Tensor, b: Tensor, planes: Planes) -> tuple[Tensor, Tensor]:
    """Both gradients by the same algorithm transposed, which spreads ``g`` only once."""
    (m, k, _), n = a.shape, b.shape[0]
    rows, grad_a, grad_b = _block_rows(m, n, k), a.new_empty(m, k, 4), a.new_empty(n, k, 4)
    # With one block, b's planes are done with before the sums are written, so they share memory.
    copies = 1 if rows == m else 2
    with scratch(a.dtype, (copies, 8, n, k), (8 * rows * k,), (8 * rows * n,)) as buffers:
        b_buffers, a_buffer, g_buffer = buffers
        b_planes, sums = _spread_matrix(b, planes, b_buffers[0]), b_buffers[-1]
        for start in range(0, m, rows):
            block = slice(start, start + rows)
            count = min(rows, m - start)
            g_planes = spread_into(_sized(g_buffer, count, n), g[block], planes.result)
            a_planes = _sized(a_buffer, count, k)
            gather_into(grad_a[block], torch.bmm(g_planes, b_planes, out=a_planes), planes.a)
            spread_into(a_planes, a[block], planes.a)
            sums.baddbmm_(g_planes.mT, a_planes, beta=min(start, 1))
        gather_into(grad_b, sums, planes.b)
    return grad_a, grad_b


def _block_rows(m: int, n: int, k: int) -> int:
    blocks = max(m // max(_BLOCK_SIZE // max(n, k), _FEWEST_ROWS), 1)
    return -(-m // blocks)


def _sized(buffer: Tensor, rows: int, columns: int) -> Tensor:
    return buffer.as_strided((8, rows, columns), (rows * columns, columns, 1))


def _spread_matrix(b: Tensor, planes: Planes, buffer: Tensor) -> Tensor:
    if b.is_contiguous():
        return spread_into(buffer, b, planes.b)
    n, k, _ = b.shape
    return spread_into(buffer.view(8, k, n), b.transpose(0, 1), planes.b).mT
