"""torch's factorisations of complex forms, as accurate on a GPU as LAPACK's are on a CPU."""

import torch
from torch import Tensor

from qtorch._core.numerics import rescale

# The longest side up to which cuSOLVER takes a whole batch in one call of Jacobi's method.
_BATCHED_JACOBI_SIDE = 32


def svd(matrix: Tensor, full: bool) -> tuple[Tensor, Tensor, Tensor]:
    if not matrix.is_cuda:
        return torch.linalg.svd(matrix, full)
    # Jacobi's method, the default, has 60 times the error of QR iteration (gesvd) at 200×200.
    small_batch = matrix.ndim > 2 and max(matrix.shape[-2:]) <= _BATCHED_JACOBI_SIDE
    scale = _scale_of(matrix)
    u, values, vh = torch.linalg.svd(matrix / scale, full, driver=None if small_batch else "gesvd")
    return u, values * scale[..., 0], vh


def eigh(matrix: Tensor, upper: bool) -> tuple[Tensor, Tensor]:
    triangle = "U" if upper else "L"
    if not matrix.is_cuda:
        return torch.linalg.eigh(matrix, triangle)
    scale = _scale_of(matrix.triu() if upper else matrix.tril())
    values, vectors = torch.linalg.eigh(matrix / scale, triangle)
    return values * scale[..., 0], vectors


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    if not matrix.is_cuda:
        return torch.linalg.qr(matrix)
    scale = _scale_of(matrix)
    q, r = torch.linalg.qr(matrix / scale)
    return q, r * scale


def _scale_of(matrix: Tensor) -> Tensor:
    """A power of two ``(..., 1, 1)`` near the largest entry.

    LAPACK rescales a matrix itself. CUDA's libraries do not, and are wrong where squares underflow.
    """
    sizes = torch.nn.functional.pad(matrix.detach().abs().flatten(-2), (0, 1))
    return rescale(sizes)[1].unsqueeze(-1)
