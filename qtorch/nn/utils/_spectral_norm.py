"""Spectral normalisation."""

import math

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations, parametrize

from qtorch._core.checks import check_count, check_range, leading_dim
from qtorch._core.compat import in_recomputation
from qtorch._core.dispatch import full_precision
from qtorch._core.numerics import direction, length, widen
from qtorch._core.parameters import holds_quaternions
from qtorch._ops.block_form import rotation_matrix, widely_linear_matrix
from qtorch.linalg import adjoint, matmul
from qtorch.nn._linear import QRotationLinear, QWidelyLinear
from qtorch.nn.utils._checks import AnyModule, check_parametrizable, named_tensor

# A fresh weight's largest singular values lie close together, so power iteration converges slowly.
# torch's 15 iterations would leave σ several percent off.
_FIRST_ITERATIONS = 100


def spectral_norm(
    module: AnyModule,
    name: str = "weight",
    n_power_iterations: int = 1,
    eps: float = 1e-12,
    dim: int | None = None,
) -> AnyModule:
    """Divide a weight by its largest singular value σ as a quaternion matrix.

    This is :func:`torch.nn.utils.parametrizations.spectral_norm` for quaternions, after Miyato et
    al. (2018). Real layers are handed to torch's function. The layer's weight W becomes::

        W / σ,    σ = |W v|

    Here v estimates the leading right singular vector. Power iteration refines it 100 times at the
    start, and again at each use in training mode, so σ lags behind a weight that changes fast.
    Derivatives treat v as a constant.

    A dense layer then lengthens no input, bias aside. That holds for
    :class:`~qtorch.nn.QWidelyLinear` and :class:`~qtorch.nn.QRotationLinear` too, whose σ is that
    of the real matrix they apply. As in torch, a convolution's matrix is ``(out, in · kernel)``, so
    overlapping windows can still lengthen a whole image.

    Args:
        module: the layer, which is changed in place.
        name: the name of its weight, of shape ``(out, in, *kernel, 4)``.
        n_power_iterations: the number of power iterations at each use.
        eps: the least σ to divide by, so that a weight of zero stays zero.
        dim: the weight's dimension that counts outputs. By default 0, or 1 in a transposed
            convolution.

    Returns:
        The same module.

    Example:
        >>> layer = qtorch.nn.utils.spectral_norm(qtorch.nn.QLinear(3, 5))
        >>> round(qtorch.linalg.svdvals(layer.weight)[0].item(), 3)
        1.0
    """
    weight = named_tensor(module, name)
    check_count("n_power_iterations", n_power_iterations, 1)
    check_range("eps", eps, 0, math.inf)
    if not holds_quaternions(module, name, weight):
        parametrizations.spectral_norm(module, name, n_power_iterations, eps, dim)
        return module
    check_parametrizable(module, name, weight)
    kind = _SpectralNorm
    if name == "weight" and isinstance(module, (QWidelyLinear, QRotationLinear)):
        kind = _WidelyLinearNorm if isinstance(module, QWidelyLinear) else _RotationNorm
    if dim is None:
        dim = 1 if getattr(module, "transposed", False) else 0
    dim = leading_dim("dim", dim, weight.ndim - 1)
    parametrize.register_parametrization(module, name, kind(weight, n_power_iterations, eps, dim))
    return module


class _SpectralNorm(nn.Module):
    #: The leading right singular vector, as a column.
    v: Tensor
    #: What the latest iterations started from.
    start: Tensor

    @torch.no_grad()
    def __init__(self, weight: Tensor, n_power_iterations: int, eps: float, dim: int) -> None:
        super().__init__()
        self.n_power_iterations, self.eps, self.dim = n_power_iterations, eps, dim
        with full_precision(weight.device):
            matrix = self._matrix(widen(weight))
            start = weight.new_empty(matrix.shape[1], 1, *matrix.shape[2:]).normal_()
            self.register_buffer("v", start)
            self.register_buffer("start", start.clone(), persistent=False)
            self._iterate(matrix, _FIRST_ITERATIONS)

    def forward(self, weight: Tensor) -> Tensor:
        wide = widen(weight)
        with full_precision(weight.device):
            matrix = self._matrix(wide)
            if self.training:
                self._iterate(matrix.detach(), self.n_power_iterations)
            # Normalise again, as half precision or weight averaging moves |v| from 1. This also
            # copies v, which a second call (as in a GAN) would overwrite before the backward pass.
            v = _unit(self.v.to(wide.dtype))
            sigma = length(_times(matrix, v).flatten()).clamp(min=self.eps)
        return (wide / self._weight_scale(sigma)).to(weight.dtype)

    def right_inverse(self, weight: Tensor) -> Tensor:
        return weight

    def _matrix(self, weight: Tensor) -> Tensor:
        """The map that the weight stands for: quaternion ``(m, n, 4)`` or real ``(m, n)``."""
        return weight.movedim(self.dim, 0).flatten(1, -2)

    def _weight_scale(self, sigma: Tensor) -> Tensor:
        return sigma

    def _iterate(self, matrix: Tensor, iterations: int) -> None:
        # Activation checkpointing runs a call again, which must then end at the same v.
        again = not torch.compiler.is_compiling() and in_recomputation()
        v = self.start.copy_((self.start if again else self.v).clone()).to(matrix.dtype)
        for _ in range(iterations):
            v = _unit(_adjoint_times(matrix, _unit(_times(matrix, v))))
        # Keep the old v if a zero or infinite weight gave NaN, which would otherwise stay for good.
        self.v.copy_(torch.where(v.isfinite().all(), v, self.v))


class _WidelyLinearNorm(_SpectralNorm):
    def _matrix(self, weight: Tensor) -> Tensor:
        return widely_linear_matrix(weight)


class _RotationNorm(_SpectralNorm):
    def _matrix(self, weight: Tensor) -> Tensor:
        return rotation_matrix(weight)

    def _weight_scale(self, sigma: Tensor) -> Tensor:
        return sigma.sqrt()  # w x w* is quadratic in w


def _times(matrix: Tensor, column: Tensor) -> Tensor:
    return matrix @ column if matrix.ndim == 2 else matmul(matrix, column)


def _adjoint_times(matrix: Tensor, column: Tensor) -> Tensor:
    # (uᴴ W)ᴴ spares a conjugate copy of W.
    return matrix.mT @ column if matrix.ndim == 2 else adjoint(matmul(adjoint(column), matrix))


def _unit(column: Tensor) -> Tensor:
    return direction(column.flatten(), math.nan).view(column.shape)
