"""The solver that factorises the real matrix, in float64."""

import torch
from torch import Tensor

from qtorch.optim._curvature.matrices import dense_matrix
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import SolverSettings
from qtorch.optim._solvers.base import Inverse, Solver
from qtorch.optim._solvers.equilibration import matrix_scaling
from qtorch.optim._solvers.factorization import factorize, shifted
from qtorch.optim._solvers.host import HOST_LIMIT, host_cholesky
from qtorch.optim._solvers.memory import check_memory


class DenseSolver(Solver):
    #: Peak memory, in bytes for each entry of the real matrix.
    bytes_per_entry = 40
    reusable = True
    host_limit = HOST_LIMIT

    def __init__(self, curvature: Curvature, settings: SolverSettings) -> None:
        super().__init__(curvature)
        check_memory(curvature, self.bytes_per_entry)
        self._matrix, self._settings = dense_matrix(curvature), settings

    def scaling(self) -> Tensor:
        if self.curvature.semidefinite:
            return self._matrix.diagonal().clone()
        return matrix_scaling(self._matrix, self._settings)

    def product(self, v: Tensor) -> Tensor:
        return self._matrix.mv(v.double())

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        self.iterations += 1
        if self.curvature.vector.size <= self.host_limit:
            solve = host_cholesky(self._matrix, shift)
            if solve is not None or definite:
                return solve
        return self._factorize(shifted(self._matrix, shift), definite)

    def most_negative_direction(self, scaling: Tensor) -> Tensor | None:
        """That of the matrix as ``scaling`` equilibrates it, unless no curvature is negative."""
        root = scaling.rsqrt()
        values, vectors = torch.linalg.eigh(root[:, None] * self._matrix * root)
        return root * vectors[:, 0] if values[0].item() < 0 else None

    def _factorize(self, matrix: Tensor, definite: bool) -> Inverse | None:
        solve = factorize(matrix, definite)
        return None if solve is None else lambda rhs: solve(rhs.double().unsqueeze(1)).squeeze(1)
