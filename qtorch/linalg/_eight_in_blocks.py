"""The eight-product algorithm on the CPU, where no derivative is being recorded.

It takes the rows of ``a`` a block at a time, so that their planes take little memory.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from qtorch._core.eight import Planes
from qtorch._kernels.cpu.scratch import Stack, scratch
from qtorch._kernels.gate import as_array, compiled, takes_kernels

# Quaternions in a block, and the rows below which BLAS loses speed.
_BLOCK_SIZE, _FEWEST_ROWS = 2**19, 1024


def fits(a: Tensor, b: Tensor) -> bool:
    """Whether these operands of out[m, n] = Σₖ a[m, k] b[n, k] can go this way."""
    return a.ndim == 3 and a.is_contiguous() and takes_kernels(a, b)


def product(a: Tensor, b: Tensor, planes: Planes) -> Tensor:
    (m, k, _), n, kernels = a.shape, b.shape[0], compiled("planes")
    out = a.new_empty(m, n, 4)
    a_values, out_values = as_array(a, -1), as_array(out, -1)
    with scratch() as memory:
        for start, stop in _blocks(m, n, k):
            rows = stop - start
            b_stack, a_stack, products = memory.stacks(a.dtype, (n, k), (rows, k), (rows, n))
            if start == 0:
                _, b_columns = _spread_matrix(b, planes, b_stack)
            kernels.spread(a_values[4 * k * start : 4 * k * stop], planes.a.array, a_stack.array)
            torch.bmm(a_stack.tensor, b_columns, out=products.tensor)
            block = out_values[4 * n * start : 4 * n * stop]
            kernels.gather_stack(products.array, planes.result.array, block)
    return out


def gradients(g: Tensor, a: Tensor, b: Tensor, planes: Planes) -> tuple[Tensor, Tensor]:
    """Both gradients by the same algorithm transposed, which spreads ``g`` only once."""
    (m, k, _), n, kernels = a.shape, b.shape[0], compiled("planes")
    grad_a, grad_b = a.new_empty(m, k, 4), a.new_empty(n, k, 4)
    a_values, g_values, grad_values = as_array(a, -1), as_array(g, -1), as_array(grad_a, -1)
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
            kernels.spread(block, planes.result.array, g_stack.array)
            torch.bmm(g_stack.tensor, b_rows, out=a_stack.tensor)
            kernels.gather_stack(a_stack.array, planes.a.array, grad_values[in_a])
            kernels.spread(a_values[in_a], planes.a.array, a_stack.array)
            sums.tensor.baddbmm_(g_stack.transposed, a_stack.tensor, beta=min(start, 1))
        kernels.gather_stack(sums.array, planes.b.array, as_array(grad_b, -1))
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
        compiled("planes").spread(as_array(b, -1), planes.b.array, stack.array)
        return stack.tensor, stack.transposed
    compiled("planes").spread(as_array(b.transpose(0, 1), -1), planes.b.array, stack.array)
    columns = stack.tensor.view(stack.transposed.shape)
    return columns.mT, columns
