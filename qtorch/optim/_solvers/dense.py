"""The solver that factorises the real matrix, in float64."""

import torch
from torch import Tensor

from qtorch.optim._curvature.matrices import dense_matrix
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import SolverSettings
from qtorch.optim._solvers.base import Inverse, Solver
from qtorch.optim._solvers.equilibration import matrix_scaling
from qtorch.optim._solvers.factorization import factorize, shifted
from qtorch.optim._solvers.memory import check_memory


class DenseSolver(Solver):
    #: Peak memory, in bytes for each entry of the real matrix.
    bytes_per_entry = 40
    reusable = True

    def __init__(self, curvature: Curvature, settings: SolverSettings) -> None:
        super().__init__(curvature)
        check_memory(curvature, self.bytes_per_entry)
        self._matrix = self._inverted = dense_matrix(curvature)
        self._settings = settings
        #: Whether some shift has failed to make the matrix definite.
        self.met_indefinite = False

    def scaling(self) -> Tensor:
        if self.curvature.semidefinite:
            return self._matrix.diagonal().clone()
        return matrix_scaling(self._matrix.abs(), self._settings)

    def product(self, v: Tensor) -> Tensor:
        return self._matrix @ v.double()

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        self.iterations += 1
        solve = self._factorize(shifted(self._inverted, shift), definite)
        self.met_indefinite |= solve is None
        return None if solve is None else lambda rhs: solve(rhs.double())

    def flip_negative_curvature(self, scaling: Tensor) -> Tensor | None:
        """Invert |H| in place of H from now on. Returns the most negative direction, if any."""
        roots = scaling.sqrt() * scaling.sqrt()[:, None]
        values, vectors = torch.linalg.eigh(self._matrix / roots)
        self._inverted = (vectors * values.abs()) @ vectors.T * roots
        return vectors[:, 0] * scaling.rsqrt() if values[0] < 0 else None

    def _factorize(self, matrix: Tensor, definite: bool) -> Inverse | None:
        solve = factorize(matrix, definite)
        return None if solve is None else lambda rhs: solve(rhs[:, None])[:, 0]
