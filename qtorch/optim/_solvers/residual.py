"""The solver for fewer residuals than unknowns, which factorises a matrix of their size."""

import torch
from torch import Tensor

from qtorch.optim._curvature.gauss_newton import GaussNewton, gram
from qtorch.optim._solvers.base import Inverse, Solver
from qtorch.optim._solvers.factorization import cholesky, shifted
from qtorch.optim._solvers.memory import check_memory


class ResidualSolver(Solver):
    """Uses (AᵀA + I)⁻¹ = I − Aᵀ(AAᵀ + I)⁻¹A, with A = J Λ^(−½) for the diagonal Λ beside JᵀJ."""

    #: Peak memory, in bytes for each entry of J.
    bytes_per_entry = 48
    reusable = True

    def __init__(self, curvature: GaussNewton) -> None:
        super().__init__(curvature)
        share = curvature.residual_count / curvature.vector.size
        check_memory(curvature, self.bytes_per_entry * share)
        self._jacobian, self._decay = curvature.jacobian(), curvature.decay

    def scaling(self) -> Tensor:
        return torch.linalg.vector_norm(self._jacobian, dim=0).square_().add_(self._decay)

    def product(self, v: Tensor) -> Tensor:
        v = v.double()
        return self._jacobian.T @ (self._jacobian @ v) + self._decay * v

    def invert(self, shift: Tensor, *, definite: bool) -> Inverse | None:
        self.iterations += 1
        diagonal = shift.double() + self._decay
        if not diagonal.any():
            pseudo = torch.linalg.pinv(self._jacobian)
            return lambda rhs: pseudo @ (pseudo.T @ rhs.double())
        root = diagonal.rsqrt()
        a = self._jacobian * root
        solve = cholesky(shifted(gram(a.T), a.new_ones(())))
        if solve is None:
            return None

        def inverse(rhs: Tensor) -> Tensor:
            scaled = root * rhs.double()
            return root * (scaled - a.T @ solve((a @ scaled)[:, None])[:, 0])

        return inverse
