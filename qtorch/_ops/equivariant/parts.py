"""Storage by parts: at each position, all channels' w, then all their x, y and z.

The equivariant layers treat each component separately, and torch is slow on rows of four. In this
storage each component is a real matrix with contiguous rows, and a whole map is a channels-last
real one of four groups.
"""

import math

import torch
from torch import Tensor


def as_parts(q: Tensor, dim: int) -> Tensor:
    """``(positions, 4, channels)``, from channels at ``dim``, copied unless stored by parts."""
    *places, _, channels = (moved := q.movedim(dim, -1)).shape
    return moved.contiguous().view(math.prod(places), 4, channels)


def parts_like(q: Tensor, dim: int, parts: Tensor) -> Tensor:
    """The inverse of :func:`as_parts`, in the dtype of ``q``."""
    return parts.to(q.dtype).view(q.movedim(dim, -1).shape).movedim(-1, dim)


def by_component(real: Tensor, vector: Tensor) -> Tensor:
    """``(4, ...)``: what acts on w, and then three times what acts on x, y and z."""
    return torch.stack([real, vector, vector, vector])


def on_real_part(real: Tensor) -> Tensor:
    """``(channels,)`` as ``(4, channels)``, with zeros for x, y and z."""
    return torch.nn.functional.pad(real[None], (0, 0, 0, 3))


def smooth_length(x: Tensor, y: Tensor, z: Tensor, eps: float) -> Tensor:
    """√(x² + y² + z² + eps), which has derivatives of every order at zero."""
    return ((x * x).addcmul(y, y).addcmul(z, z) + eps).sqrt()
