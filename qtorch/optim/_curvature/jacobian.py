"""The Jacobian of some residuals by the unknowns: its products, and the matrix itself."""

from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from qtorch._core.dispatch import full_precision
from qtorch.optim._curvature.backward import Gradients
from qtorch.optim._curvature.by_samples import jacobian_by_samples
from qtorch.optim._curvature.dense_layers import DenseLayer, find_dense_layers
from qtorch.optim._curvature.matrices import unit_vectors
from qtorch.optim._curvature.operator import Curvature, checked_finite
from qtorch.optim._vector import concatenated, dot, norm, random_signs

#: The most entries of a Jacobian that is stored, or of a temporary on the way to it.
MOST_ENTRIES = 2**26
# The least numbers of residuals that a sample is taken to have, tried in turn. Primes also separate
# a sample's residuals when they lie a whole batch apart.
_SAMPLE_WIDTHS = (1, 5, 13)
# A pass over all the samples costs about as much as this many more rows or columns.
_SETUP_PASSES = 8


class Jacobian:
    """The Jacobian J of this rank's residuals.

    Args:
        curvature: gives the unknowns, and runs the passes through the graph.
        terms: each term's residuals, with their graph.
        eps: the relative rounding error of the coarsest value in that graph.
        failed_widths: how many of the ways to sort residuals into samples need not be tried again.
    """

    def __init__(
        self, curvature: Curvature, terms: Sequence[Tensor], eps: float, failed_widths: int
    ) -> None:
        self._curvature, self._vector = curvature, curvature.vector
        self._shapes, self._tolerance = [term.shape for term in terms], eps**0.5
        self.failed_widths = failed_widths
        with torch.enable_grad():
            flat = [term.flatten().to(curvature.like.device) for term in terms]
            self._residuals = concatenated(flat) if flat else curvature.like.new_zeros(0)
        self.rows = self._residuals.numel()

    def transposed_product(self, u: Tensor) -> Tensor:
        """Jᵀ u, or that of each row of u."""
        parameters = self._vector.parameters
        parts: Gradients = [None] * len(parameters)
        if self._residuals.requires_grad:
            parts = self._curvature.backward([self._residuals], parameters, [u], stacked=u.ndim > 1)
        return self._vector.flatten(parts, u.shape[:-1])

    def product(self, v: Tensor, nonzero: range) -> Tensor:
        """J v, or that of each row of v: the derivative by u of (Jᵀu)·v. See ``has_products``."""
        u, parts = self._transposed
        (image,) = self._curvature.pulled_back(parts, [u], v, nonzero)
        return u.new_zeros(*v.shape[:-1], self.rows) if image is None else image

    @cached_property
    def has_products(self) -> bool:
        """Whether :meth:`product` is right, as it is unless some backward records no graph."""
        return self._is_right(lambda v: self.product(v, range(len(v))))

    @cached_property
    def matrix(self) -> Tensor:
        """J in float64, by whichever way takes the fewest passes through the graph."""
        matrix = self._by_samples()
        if matrix is None:
            matrix = self._by_columns()
        return checked_finite(self._by_rows() if matrix is None else matrix).double()

    @property
    def expected_passes(self) -> int:
        """About how many passes through the graph :attr:`matrix` takes."""
        plain = min(self.rows, self._vector.size)
        if self.failed_widths >= len(_SAMPLE_WIDTHS) or plain <= _SETUP_PASSES + 2:
            return plain
        (layers, _, rest), classes = self._layout, sum(self._widths())
        if not layers or classes * max(layer.entries for layer in layers) > MOST_ENTRIES:
            return plain
        return min(_SETUP_PASSES + 2 * classes + sum(stop - start for start, stop in rest), plain)

    @cached_property
    def _layout(self) -> tuple[list[DenseLayer], set[Tensor], list[tuple[int, int]]]:
        """The dense layers, the parameters that are not theirs alone, and those ones' columns."""
        layers, others = find_dense_layers(self._residuals, self._vector.parameters)
        spans = zip(self._vector.parameters, pairwise(self._vector.edges), strict=True)
        return layers, others, [span for p, span in spans if p in others]

    def _widths(self) -> list[int]:
        least = _SAMPLE_WIDTHS[self.failed_widths]
        return [min(max(shape[1:].numel(), least), shape.numel()) for shape in self._shapes]

    def _by_samples(self) -> Tensor | None:
        """The dense layers' columns a sample at a time, if that proves right, and then the rest."""
        while self.expected_passes < min(self.rows, self._vector.size):
            (layers, others, rest), widths = self._layout, self._widths()
            if rest and not self.has_products:
                return None
            sizes = [shape.numel() for shape in self._shapes]
            matrix = jacobian_by_samples(self._curvature, self._residuals, sizes, widths, layers)
            if self._agrees(matrix, others):
                for start, stop in rest:
                    matrix[:, start:stop] = self._columns(start, stop)
                return matrix
            self.failed_widths += 1
        return None

    def _agrees(self, matrix: Tensor, skipped: set[Tensor]) -> bool:
        """Whether a product with random numbers is that of autograd, for each parameter."""
        generator = torch.Generator("cpu").manual_seed(0)
        u = torch.randn(self.rows, generator=generator, device="cpu").to(self._residuals)
        errors = (u.to(matrix) @ matrix - self.transposed_product(u)).abs()
        sizes = torch.linalg.vector_norm(matrix, dim=0)
        # Where a parameter's effects cancel, its columns are the rounding error of larger terms.
        sizes += min(100 * self._tolerance, 0.01) * sizes.max()
        parts = (self._vector.parameters, *(t.split(self._vector.sizes) for t in (errors, sizes)))
        within = [
            error.max() <= self._tolerance * size.max()
            for p, error, size in zip(*parts, strict=True)
            if p not in skipped
        ]
        return bool(within) and bool(torch.stack(within).all())

    def _by_columns(self) -> Tensor | None:
        """J from its products, if those are quicker than its rows, and prove right."""
        if self.rows <= max(self._vector.size, self._curvature.cheap_batch):
            return None
        try:
            matrix = self._columns(0, self._vector.size)
        except RuntimeError:
            return None
        return matrix if self._is_right(lambda v: (matrix * v).sum(1)) else None

    def _columns(self, start: int, stop: int) -> Tensor:
        batches = unit_vectors(self._curvature, start, stop)
        return concatenated([self.product(v, nonzero) for nonzero, v in batches]).T

    def _by_rows(self) -> Tensor:
        rows, batch = [], self._curvature.batch
        for first in range(0, self.rows, batch):
            probes = self._residuals.new_zeros(min(batch, self.rows - first), self.rows)
            probes.diagonal(first).fill_(1)
            rows.append(self.transposed_product(probes))
        return concatenated(rows) if rows else self._curvature.like.new_zeros(0, self._vector.size)

    def _is_right(self, product: Callable[[Tensor], Tensor]) -> bool:
        """Whether a product with J agrees with autograd's product with Jᵀ."""
        u, parts = self._transposed
        image = checked_finite(self._vector.flatten(parts).detach())
        v = image.sign()  # so that no two parts that are dropped can cancel
        try:
            forward, expected = product(v), dot(image, v)
        except RuntimeError:
            return False
        error = abs(dot(u.detach(), forward) - expected)
        return error <= self._tolerance * (expected + norm(forward))

    @cached_property
    def _transposed(self) -> tuple[Tensor, Gradients]:
        """Some u, and Jᵀu with its graph."""
        u = random_signs(self._residuals, 1, seed=0)[0].requires_grad_()
        parameters = self._vector.parameters
        parts: Gradients = [None] * len(parameters)
        if self._residuals.requires_grad:
            with torch.enable_grad(), full_precision(u.device):
                parts = torch.autograd.grad(
                    self._residuals, parameters, u, create_graph=True, allow_unused=True
                )
        return u, parts
