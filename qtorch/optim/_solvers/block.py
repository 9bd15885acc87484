"""The solver of approximate mode that holds a matrix."""

import torch
from torch import Tensor

from qtorch.calculus._blocks import oriented
from qtorch.linalg._forms import from_columns, to_columns, to_complex
from qtorch.optim._curvature.matrices import dense_block, dense_matrix
from qtorch.optim._curvature.operator import Curvature
from qtorch.optim._settings import SolverSettings
from qtorch.optim._solvers.base import Inverse, Solver
from qtorch.optim._solvers.dense import DenseSolver
from qtorch.optim._solvers.equilibration import matrix_scaling
from qtorch.optim._solvers.factorization import factorize, shifted
from qtorch.optim._solvers.memory import check_memory


class BlockSolver(Solver):
    """Factorises one N×N quaternion block, and beside it the real parameters' own matrix."""

    #: Peak memory, in bytes for each entry of the real matrix that the block stands for.
    bytes_per_entry = 20
    block: str

    def __init__(self, curvature: Curvature, settings: SolverSettings, block: str) -> None:
        super().__init__(curvature, block)
        self._size, self._settings = curvature.vector.quaternion_size, settings
        share = self._size / curvature.vector.size
        real_bytes = DenseSolver.bytes_per_entry * (1 - share) ** 2
        check_memory(curvature, self.bytes_per_entry * share**2 + real_bytes)
        self._quaternion = 4 * dense_block(curvature, block)
        self._real = dense_matrix(curvature, self._size)

    def scaling(self) -> Tensor:
        moduli = torch.linalg.vector_norm(self._quaternion, dim=-1)
        quaternion = matrix_scaling(moduli, self._settings).repeat_interleave(4)
        return torch.cat([quaternion, matrix_scaling(self._real, self._settings)])

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        self.iterations += 1
        size, block = self._size, self.block
        shifts = shift[:size].view(-1, 4).mean(-1).repeat_interleave(2)
        quaternion = factorize(shifted(to_complex(self._quaternion), shifts), definite)
        real = factorize(shifted(self._real, shift[size:]), definite)
        if quaternion is None or real is None:
            return None

        def inverse(rhs: Tensor) -> Tensor:
            rhs = rhs.double()
            columns = to_columns(oriented(rhs[:size].view(-1, 1, 4), block))
            solved = oriented(from_columns(quaternion(columns)), block)
            return torch.cat([solved.flatten(), real(rhs[size:, None]).flatten()])

        return inverse
