"""A product of two matrices through one factor's real form, which then serves its gradients too.

These run inside a Function, where the number of calls decides a small layer's speed. ``kept`` is
the factor that is used as it lies, ``(m, k, 4)``, and ``expanded`` the other, ``(n, k, 4)``.
"""

from torch import Tensor

from qtorch._core.table import Product
from qtorch.linalg._expansion import unrecorded_fold, unrecorded_form


def product(kept: Tensor, expanded: Tensor, product: Product) -> tuple[Tensor, Tensor]:
    """The result ``(m, n, 4)``, and the real form."""
    (m, k, _), real = kept.shape, unrecorded_form(expanded, product)
    return kept.reshape(m, 4 * k).mm(real.t()).view(m, expanded.shape[0], 4), real


def gradients(
    g: Tensor, kept: Tensor | None, real: Tensor | None, product: Product
) -> tuple[Tensor | None, Tensor | None]:
    """The gradients of ``kept``, if ``real`` is given, and of ``expanded``, if ``kept`` is."""
    m, n, _ = g.shape
    rows, grad_kept, grad_expanded = g.reshape(m, 4 * n), None, None
    if real is not None:
        grad_kept = rows.mm(real).view(m, real.shape[1] // 4, 4)
    if kept is not None:
        grad_expanded = unrecorded_fold(rows.t().mm(kept.reshape(m, 4 * kept.shape[1])), product)
    return grad_kept, grad_expanded
