"""A matrix product and its gradients by eight of torch's real products each.

It takes the rows of ``a`` a block at a time, so that their planes take little memory.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from qtorch._core.eight import Planes
from qtorch._kernels.cpu.planes import gather_into, spread_into
from qtorch._kernels.cpu.scratch import scratch

# Quaternions in a block, and the rows below which BLAS loses speed.
_BLOCK_SIZE, _FEWEST_ROWS = 2**19, 1024


def product(a: Tensor, b: Tensor, planes: Planes) -> Tensor:
    (m, k, _), n = a.shape, b.shape[0]
    out = a.new_empty(m, n, 4)
    with scratch() as memory:
        for start, stop in _blocks(m, n, k):
            rows = stop - start
            b_stack, a_stack, products = memory.stacks(a.dtype, (n, k), (rows, k), (rows, n))
            if start == 0:
                b_columns = _spread_matrix(b, planes, b_stack).mT
            torch.bmm(spread_into(a_stack, a[start:stop], planes.a), b_columns, out=products)
            gather_into(out[start:stop], products, planes.result)
    return out


def gradients(g: Tensor, a: Tensor, b: Tensor, planes: Planes) -> tuple[Tensor, Tensor]:
    """Both gradients by the same algorithm transposed, which spreads ``g`` only once."""
    (m, k, _), n = a.shape, b.shape[0]
    grad_a = a.new_empty(m, k, 4)
    # Adding up blocks in bfloat16 would round each time.
    blocks = _blocks(m, n, k) if a.itemsize >= 4 else [(0, m)]
    with scratch() as memory:
        for start, stop in blocks:
            rows = stop - start
            # With one block, b's planes are done with before the sums are written over them.
            shapes = *[(n, k)] * (1 if rows == m else 2), (rows, k), (rows, n)
            *b_stacks, a_stack, g_stack = memory.stacks(a.dtype, *shapes)
            sums = b_stacks[-1]
            if start == 0:
                b_rows = _spread_matrix(b, planes, b_stacks[0])
            torch.bmm(spread_into(g_stack, g[start:stop], planes.result), b_rows, out=a_stack)
            gather_into(grad_a[start:stop], a_stack, planes.a)
            spread_into(a_stack, a[start:stop], planes.a)
            sums.baddbmm_(g_stack.mT, a_stack, beta=min(start, 1))
        return grad_a, gather_into(a.new_empty(n, k, 4), sums, planes.b)


def _blocks(m: int, n: int, k: int) -> Iterator[tuple[int, int]]:
    """Nearly equal ranges of rows, of which none is longer than the first."""
    count = max(m // max(_BLOCK_SIZE // max(n, k), _FEWEST_ROWS), 1)
    rows = -(-m // count)
    for start in range(0, m, rows):
        yield start, min(start + rows, m)


def _spread_matrix(b: Tensor, planes: Planes, stack: Tensor) -> Tensor:
    """The planes of ``b``, spread in the order in which it lies in memory."""
    if b.is_contiguous():
        return spread_into(stack, b, planes.b)
    return spread_into(stack, b.transpose(0, 1), planes.b).view(stack.mT.shape).mT
