"""Finding and following the eigenvectors of stacks of positive semi-definite matrices."""

import torch
from torch import Tensor

from qtorch._core.devices import float64_device
from qtorch._core.tf32 import upcast_if_tf32
from qtorch.linalg._eigh import eigh
from qtorch.linalg._forms import to_complex
from qtorch.optim._kronecker.products import gram, multiply, real_diagonal

# Added to the eigenvalues of a matrix of norm 1. Cholesky QR squares the condition number, which
# this keeps within float64's reach at any rank.
_SHIFT = 1e-6


def eigenvectors(matrices: Tensor) -> Tensor:
    """As columns, from the largest eigenvalue down. On a GPU, this waits for the device."""
    scaled = _prepared(_normalized(matrices))
    if scaled.shape[-1] == 4:
        vectors = eigh(scaled).eigenvectors
    else:  # in float32, LAPACK can fail to converge on a matrix of low rank
        vectors = torch.linalg.eigh(scaled.squeeze(-1).double()).eigenvectors.unsqueeze(-1)
    return vectors.flip(2).to(matrices.dtype).to(matrices.device)


def refined(basis: Tensor, matrices: Tensor) -> Tensor:
    """One step of orthogonal iteration from ``basis``. A device with float64 is not awaited."""
    shifted, basis = _prepared(_normalized(matrices)), _prepared(basis)
    real_diagonal(shifted).add_(_SHIFT)
    image = multiply(shifted, basis)
    order = (basis * image).sum(1).sum(-1).argsort(descending=True, stable=True)
    image = image.gather(2, order[:, None, :, None].expand_as(image))
    vectors, failed = _orthonormalized(image.double())
    kept = torch.where(failed[:, None, None, None], basis, vectors)
    return kept.to(matrices.dtype).to(matrices.device)


def _prepared(x: Tensor) -> Tensor:
    """Where float64 can follow, and in it already if products would round to TF32."""
    return upcast_if_tf32(x.to(float64_device(x.device)))


def _orthonormalized(columns: Tensor) -> tuple[Tensor, Tensor]:
    """Cholesky QR, and where it broke down.

    Householder's QR of a complex form would not keep its quaternion structure, and a GPU does not
    batch it.
    """
    overlaps = gram(columns, 1)
    if columns.shape[-1] == 4:  # the even rows of a complex form are the matrix as it lies
        form = to_complex(overlaps)
        rows = torch.view_as_complex(columns.reshape(*columns.shape[:2], -1, 2))
    else:
        form, rows = overlaps.squeeze(-1), columns.squeeze(-1)
    factor, info = torch.linalg.cholesky_ex(form, upper=True)
    rows = torch.linalg.solve_triangular(factor, rows, upper=True, left=False)
    return (torch.view_as_real(rows) if rows.is_complex() else rows).reshape(
        columns.shape
    ), info != 0


def _normalized(x: Tensor) -> Tensor:
    """Each matrix over its Frobenius norm, whose square need not be in range. Zero stays zero."""
    tiny, within = torch.finfo(x.dtype).tiny, (1, 2, 3)
    x = x / x.abs().amax(within, keepdim=True).clamp_(min=tiny)
    return x.div_(torch.linalg.vector_norm(x, dim=within, keepdim=True).clamp_(min=tiny))
