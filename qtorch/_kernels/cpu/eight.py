"""A matrix product and its gradients by the eight-product algorithm.

It takes the rows of ``a`` a block at a time, so that their planes take little memory.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from qtorch._core.eight import Planes
from qtorch._kernels.cpu.arrays import flat_array
from qtorch._kernels.cpu.planes import gather_array, spread_array
from qtorch._kernels.cpu.scratch import Stack, scratch

# Quaternions in a block, and the rows below which BLAS loses speed.
_BLOCK_SIZE, _FEWEST_ROWS = 2**19, 1024


def product(a: Tensor, b: Tensor, planes: Planes) -> Tensor:
    (m, k, _), n = a.shape, b.shape[0]
    out = a.new_empty(m, n, 4)
    a_values, out_values = flat_array(a), flat_array(out)
    with scratch() as memory:
        for start, stop in _blocks(m, n, k):
            rows = stop - start
            b_stack, a_stack, products = memory.stacks(a.dtype, (n, k), (rows, k), (rows, n))
            if start == 0:
                _, b_columns = _spread_matrix(b, planes, b_stack)
            spread_array(a_values[4 * k * start : 4 * k * stop], planes.a.array, a_stack.array)
            torch.bmm(a_stack.tensor, b_columns, out=products.tensor)
            block = out_values[4 * n * start : 4 * n * stop]
            gather_array(products.array, planes.result.array, block)
    return out


def gradients(g: Tensor, a: Tensor, b: Tensor, planes: Planes) -> tuple[Tensor, Tensor]:
    """Both gradients by the same algorithm transposed, which spreads ``g`` only once."""
    (m, k, _), n = a.shape, b.shape[0]
    grad_a, grad_b = a.new_empty(m, k, 4), a.new_empty(n, k, 4)
    a_values, g_values, grad_values = flat_array(a), flat_array(g), flat_array(grad_a)
    with scratch() as memory:
        for start, stop in _blocks(m, n, k):
            rows, in_a = stop - start, slice(4 * k * start, 4 * k * stop)
            # With one block, b's planes are done with before the sums are written over them.
            shapes = *[(n, k)] * (1 if rows == m else 2), (rows, k), (rows, n)
            *b_stacks, a_stack, g_stack = memory.stacks(a.dtype, *shapes)
            sums = b_stacks[-1]
            if start == 0:
                b_rows, _ = _spread_matrix(b, planes, b_stacks[0])
            block = g_values[4 * n * start : 4 * n * stop]
            spread_array(block, planes.result.array, g_stack.array)
            torch.bmm(g_stack.tensor, b_rows, out=a_stack.tensor)
            gather_array(a_stack.array, planes.a.array, grad_values[in_a])
            spread_array(a_values[in_a], planes.a.array, a_stack.array)
            sums.tensor.baddbmm_(g_stack.transposed, a_stack.tensor, beta=min(start, 1))
        gather_array(sums.array, planes.b.array, flat_array(grad_b))
    return grad_a, grad_b


def _blocks(m: int, n: int, k: int) -> Iterator[tuple[int, int]]:
    """Nearly equal ranges of rows, of which none is longer than the first."""
    count = max(m // max(_BLOCK_SIZE // max(n, k), _FEWEST_ROWS), 1)
    rows = -(-m // count)
    for start in range(0, m, rows):
        yield start, min(start + rows, m)


def _spread_matrix(b: Tensor, planes: Planes, stack: Stack) -> tuple[Tensor, Tensor]:
    """The planes of ``b`` and of its transpose, spread in the order in which it lies in memory."""
    if b.is_contiguous():
        spread_array(flat_array(b), planes.b.array, stack.array)
        return stack.tensor, stack.transposed
    spread_array(flat_array(b.transpose(0, 1)), planes.b.array, stack.array)
    columns = stack.tensor.view(stack.transposed.shape)
    return columns.mT, columns
