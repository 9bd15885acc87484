"""Xu and Mandic's two forms of the Newton system, over the quaternions and their involutions."""

import torch
from torch import Tensor

from qtorch.calculus import augment
from qtorch.calculus._blocks import augmented_of
from qtorch.linalg._forms import from_columns, to_columns, to_complex
from qtorch.optim._solvers.base import Inverse
from qtorch.optim._solvers.dense import DenseSolver
from qtorch.optim._solvers.factorization import cholesky, factorize


class AugmentedSolver(DenseSolver):
    """Factorises the augmented Hessian H_hh*. Each four real parameters pass for a quaternion."""

    bytes_per_entry = 400
    host_limit = 0

    def _factorize(self, matrix: Tensor, definite: bool) -> Inverse | None:
        # Augmenting adds entries together, so it would lose any in far smaller units.
        diagonal = matrix.diagonal()
        if (diagonal > 0).all() and (solve := self._scaled(matrix, diagonal.rsqrt(), True)):
            return solve
        if definite:
            return None
        # Only a uniform scale keeps the solution of least norm.
        scale = (float(matrix.abs().max()) or 1) ** -0.5
        return self._scaled(matrix, torch.full_like(diagonal, scale), False)

    def _scaled(self, matrix: Tensor, scale: Tensor, definite: bool) -> Inverse | None:
        size, spare = len(matrix), -len(matrix) % 4
        n = (size + spare) // 4
        padded = torch.block_diag(scale[:, None] * matrix * scale, matrix.new_ones(spare).diag())
        solve = self._first_rows(to_complex(augmented_of(padded.view(n, 4, n, 4))), 2 * n, definite)
        if solve is None:
            return None

        def through_augmented(rhs: Tensor) -> Tensor:
            g = torch.nn.functional.pad(scale * rhs, (0, spare)).view(n, 4) / 4
            return scale * from_columns(solve(to_columns(augment(g).unsqueeze(1)))).flatten()[:size]

        return through_augmented

    def _first_rows(self, matrix: Tensor, rows: int, definite: bool) -> Inverse | None:
        solve = factorize(matrix, definite)
        return None if solve is None else lambda rhs: solve(rhs)[:rows]


class SchurSolver(AugmentedSolver):
    """Eliminates the involutions from H_hh* = [[A, Cᴴ], [C, D]], through T = D − C A⁻¹ Cᴴ."""

    def _first_rows(self, matrix: Tensor, rows: int, definite: bool) -> Inverse | None:
        a, c, d = matrix[:rows, :rows], matrix[rows:, :rows], matrix[rows:, rows:]
        if (solve_a := cholesky(a)) is not None:
            coupling = solve_a(c.mH)
            if (solve_t := cholesky(d - c @ coupling)) is not None:

                def solve(rhs: Tensor) -> Tensor:
                    approximate = solve_a(rhs[:rows])
                    return approximate - coupling @ solve_t(rhs[rows:] - c @ approximate)

                return solve
        # The elimination needs A and T invertible, which only a definite Hessian guarantees.
        return None if definite else super()._first_rows(matrix, rows, definite)
