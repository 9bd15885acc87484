"""The gate, on parts ``(positions, 4, channels)`` with a weight and a bias ``(channels,)``."""

import torch
from torch import Tensor

from qtorch._ops.equivariant.kernels import op_on_parts
from qtorch._ops.equivariant.parts import smooth_length
from qtorch._ops.fused import Results
from qtorch._ops.samples import variable


def _plain(parts: Tensor, weight: Tensor, bias: Tensor, eps: float) -> Results:
    w, x, y, z = parts.unbind(1)
    length = smooth_length(x, y, z, eps)
    score = (w + bias).addcmul(length, weight)
    share = score.sigmoid()
    # A product for each component is faster than one that broadcasts over them.
    return torch.stack([share * part for part in (score, x, y, z)], 1), share


#: From ``(parts, weight, bias, eps)`` to the output and the sigmoids.
gate = op_on_parts("gate:activate", _plain, lambda rows, n: [(n,), (n,), (rows, n)])
gate.declare_sample("equivariant gate", (variable(30, 4, 19), variable(19), variable(19), 0.1))
