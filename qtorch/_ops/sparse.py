"""A real sparse matrix times a dense one, with the matrix as its pattern and its values.

torch's own product has no forward mode, and its gradient of the matrix is dense on the way. Here a
sparse tensor exists only inside the Function, and autograd sees the values as a plain vector.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.dispatch import full_precision, is_plain, is_traced, tracks_derivatives

#: The values' gradient gathers this many numbers at a time on a CPU, so that they stay in cache.
_BLOCK = 2**17


class Pattern(NamedTuple):
    """Where the entries of an m×n matrix lie. In CSR the rows are pointers, in CSC the columns."""

    layout: torch.layout
    rows: Tensor
    columns: Tensor
    m: int
    n: int

    def transposed(self) -> "Pattern":
        swap = {torch.sparse_csr: torch.sparse_csc, torch.sparse_csc: torch.sparse_csr}
        return Pattern(swap.get(self.layout, self.layout), self.columns, self.rows, self.n, self.m)

    def coordinates(self) -> tuple[Tensor, Tensor]:
        """The row and the column of each entry."""
        if self.layout == torch.sparse_csc:
            columns, rows = self.transposed().coordinates()
            return rows, columns
        if self.layout == torch.sparse_coo:
            return self.rows, self.columns
        if is_traced():  # an exporter sees no entries in a sparse tensor, so never read their count
            numbers = torch.ones_like(self.columns).cumsum(0)
            return torch.searchsorted(self.rows, numbers) - 1, self.columns
        counts = self.rows.diff()
        return torch.repeat_interleave(counts, output_size=self.columns.shape[0]), self.columns


def sparse_product(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    """The ``(m, k)`` product with ``(n, k)``, in float32 or float64. Repeated entries add up."""
    if not is_plain(values, x) or x.is_meta:
        rows, columns = pattern.coordinates()
        terms = values.unsqueeze(1) * x.index_select(0, columns)
        return terms.new_zeros(pattern.m, x.shape[1]).index_add(0, rows, terms)
    if tracks_derivatives(values, x):
        return _SparseProduct.apply(pattern.rows, pattern.columns, values, x, pattern)
    return _eagerly(pattern, values, x)


def _eagerly(pattern: Pattern, values: Tensor, x: Tensor) -> Tensor:
    size, values = (pattern.m, pattern.n), values.detach().contiguous()
    options: dict[str, Any] = {"device": x.device, "check_invariants": False}
    if pattern.layout == torch.sparse_csr:
        matrix = torch.sparse_csr_tensor(pattern.rows, pattern.columns, values, size, **options)
    else:  # torch would sort a CSC matrix into CSR, which costs more than it saves
        indices = torch.stack(pattern.coordinates()).long()
        matrix = torch.sparse_coo_tensor(indices, values, size, **options)
    with full_precision(x.device):
        return torch.mm(matrix, x.contiguous())


def _sampled_product(pattern: Pattern, g: Tensor, x: Tensor) -> Tensor:
    """The entries of g xᵀ that lie on the pattern."""

    def entries(rows: Tensor, columns: Tensor) -> Tensor:
        return (g.index_select(0, rows) * x.index_select(0, columns)).sum(1)

    rows, columns = pattern.coordinates()
    if not (is_plain(g, x) and x.is_cpu) or tracks_derivatives(g, x):
        return entries(rows, columns)
    g, x = g.contiguous(), x.contiguous()
    count = _BLOCK // (x.shape[1] + 1) + 1
    return torch.cat(list(map(entries, rows.split(count), columns.split(count))))


class _SparseProduct(torch.autograd.Function):
    """y = A x. From g, backward gives g xᵀ on the pattern, and Aᵀ g."""

    @staticmethod
    def forward(
        ctx: Any, rows: Tensor, columns: Tensor, values: Tensor, x: Tensor, pattern: Pattern
    ) -> Tensor:
        # The indices are saved as tensors, so that autograd notices if they change in place.
        _, _, needs_values, needs_x, _ = ctx.needs_input_grad
        ctx.save_for_backward(
            rows, columns, values if needs_x else None, x if needs_values else None
        )
        ctx.save_for_forward(rows, columns, values, x)
        ctx.layout, ctx.size = pattern.layout, (pattern.m, pattern.n)
        return _eagerly(pattern, values, x)

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor | None, ...]:
        rows, columns, values, x = ctx.saved_tensors
        pattern = Pattern(ctx.layout, rows, columns, *ctx.size)
        grad_values = None if x is None else _sampled_product(pattern, g, x)
        grad_x = None if values is None else sparse_product(pattern.transposed(), values, g)
        return None, None, grad_values, grad_x, None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        rows, columns, values, x = ctx.saved_tensors
        pattern = Pattern(ctx.layout, rows, columns, *ctx.size)
        _, _, d_values, dx, _ = tangents
        return sparse_product(pattern, d_values, x) + sparse_product(pattern, values, dx)
