"""Solvers that hold the curvature as a matrix, in float64."""

from collections.abc import Callable

import torch
from torch import Tensor

from qtorch.calculus import augment
from qtorch.calculus._blocks import augmented_of, oriented
from qtorch.linalg._forms import from_columns, to_columns, to_complex
from qtorch.optim._curvature import dense_block, dense_hessian, equilibrate
from qtorch.optim._memory import check_memory
from qtorch.optim._objective import Objective

#: Applies the inverse of a shifted Hessian.
Inverse = Callable[[Tensor], Tensor]


class DenseSolver:
    """Factorises the real Hessian."""

    #: Peak memory, in bytes for each entry of the real Hessian.
    bytes_per_entry = 40
    exact = True
    reusable = True
    first_damping = 0.1

    def __init__(self, objective: Objective) -> None:
        check_memory(objective, self.bytes_per_entry)
        self.hessian = self._model = dense_hessian(objective)
        self.met_indefinite = False
        self.iterations = 0

    def metric(self) -> Tensor:
        return _equilibrated(self.hessian.abs())

    def product(self, v: Tensor) -> Tensor:
        return self.hessian @ v.double()

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        """The inverse of H + diag(shift), or None if ``definite`` is asked for and fails."""
        self.iterations += 1
        solve = self._factorize(_shifted(self._model, shift), definite)
        self.met_indefinite |= solve is None
        return None if solve is None else lambda rhs: solve(rhs.double())

    def mirror(self, metric: Tensor) -> Tensor | None:
        """Make negative curvature positive from now on, and return its steepest direction."""
        roots = metric.sqrt() * metric.sqrt()[:, None]
        values, vectors = torch.linalg.eigh(self.hessian / roots)
        self._model = (vectors * values.abs()) @ vectors.T * roots
        return vectors[:, 0] * metric.rsqrt() if values[0] < 0 else None

    def _factorize(self, matrix: Tensor, definite: bool) -> Inverse | None:
        solve = _factorize(matrix, definite)
        return None if solve is None else lambda rhs: solve(rhs[:, None])[:, 0]


class AugmentedSolver(DenseSolver):
    """Factorises the paper's H_hh*. Real parameters join it in fours, as the step is the same."""

    bytes_per_entry = 400

    def _factorize(self, matrix: Tensor, definite: bool) -> Inverse | None:
        size, spare = len(matrix), -len(matrix) % 4
        n = (size + spare) // 4
        padded = torch.block_diag(matrix, torch.diag(matrix.new_ones(spare)))
        solve = self._first_rows(to_complex(augmented_of(padded.view(n, 4, n, 4))), 2 * n, definite)
        if solve is None:
            return None

        def through_augmented(rhs: Tensor) -> Tensor:
            g = torch.nn.functional.pad(rhs, (0, spare)).view(n, 4) / 4
            return from_columns(solve(to_columns(augment(g).unsqueeze(1)))).flatten()[:size]

        return through_augmented

    def _first_rows(self, matrix: Tensor, rows: int, definite: bool) -> Inverse | None:
        solve = _factorize(matrix, definite)
        return None if solve is None else lambda rhs: solve(rhs)[:rows]


class SchurSolver(AugmentedSolver):
    """Eliminates the involutions from H_hh* = [[A, Cᴴ], [C, D]], through T = D − C A⁻¹ Cᴴ."""

    def _first_rows(self, matrix: Tensor, rows: int, definite: bool) -> Inverse | None:
        a, c, d = matrix[:rows, :rows], matrix[rows:, :rows], matrix[rows:, rows:]
        if (solve_a := _cholesky(a)) is not None:
            coupling = solve_a(c.mH)
            if (solve_t := _cholesky(d - c @ coupling)) is not None:

                def solve(rhs: Tensor) -> Tensor:
                    approximate = solve_a(rhs[:rows])
                    return approximate - coupling @ solve_t(rhs[rows:] - c @ approximate)

                return solve
        # The elimination needs A and T invertible, which only a definite Hessian guarantees.
        return None if definite else super()._first_rows(matrix, rows, definite)


class BlockSolver:
    """Factorises one N×N quaternion block, and beside it the real parameters' own Hessian."""

    exact = False
    reusable = False
    first_damping = DenseSolver.first_damping

    def __init__(self, objective: Objective, block: str) -> None:
        self._size = objective.vector.quaternion_size
        self._block = block
        self.product = objective.product
        share = self._size / objective.vector.size
        check_memory(objective, 20 * share**2 + DenseSolver.bytes_per_entry * (1 - share) ** 2)
        self._quaternion = 4 * dense_block(objective, block)
        self._real = dense_hessian(objective, self._size)
        self.iterations = 0

    def metric(self) -> Tensor:
        moduli = torch.linalg.vector_norm(self._quaternion, dim=-1)
        return torch.cat(
            [_equilibrated(moduli).repeat_interleave(4), _equilibrated(self._real.abs())]
        )

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        self.iterations += 1
        size, block = self._size, self._block
        shifts = shift[:size].view(-1, 4).mean(-1).repeat_interleave(2)
        quaternion = _factorize(_shifted(to_complex(self._quaternion), shifts), definite)
        real = _factorize(_shifted(self._real, shift[size:]), definite)
        if quaternion is None or real is None:
            return None

        def inverse(rhs: Tensor) -> Tensor:
            rhs = rhs.double()
            columns = to_columns(oriented(rhs[:size].view(-1, 1, 4), block))
            solved = oriented(from_columns(quaternion(columns)), block)
            return torch.cat([solved.flatten(), real(rhs[size:, None]).flatten()])

        return inverse


def _equilibrated(moduli: Tensor) -> Tensor:
    if not len(moduli):
        return moduli.diagonal()
    largest = moduli.max().clamp(min=1)  # so that the squares cannot overflow
    relative = moduli / largest
    squares, diagonal = relative.square(), relative.diagonal()
    start = torch.where(diagonal > 1e-100, diagonal, relative.amax(1))
    return largest * equilibrate(lambda weights: squares @ weights, start)


def _shifted(matrix: Tensor, shift: Tensor) -> Tensor:
    matrix = matrix.clone()
    matrix.diagonal().add_(shift)
    return matrix


def _cholesky(matrix: Tensor) -> Inverse | None:
    factor, failed = torch.linalg.cholesky_ex(matrix)
    # A singular matrix can pass by rounding, with a pivot that is all rounding error.
    floor = len(matrix) * torch.finfo(matrix.dtype).eps * matrix.diagonal().real
    if failed or (factor.diagonal().real.square() <= floor).any():
        return None

    def solve(rhs: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(factor, rhs, upper=False)
        solution: Tensor = torch.linalg.solve_triangular(factor.mH, half, upper=True)
        return solution

    return solve


def _factorize(matrix: Tensor, definite: bool) -> Inverse | None:
    """Solve with a Hermitian matrix. If it may be indefinite or singular, take the least norm."""
    solve = _cholesky(matrix)
    if solve is not None or definite:
        return solve
    inverse = torch.linalg.pinv(matrix, hermitian=True)
    return lambda rhs: inverse @ rhs
