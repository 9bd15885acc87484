"""Unit quaternions. A step is q ← q exp(v) with v pure, so each has three unknowns.

As v is measured in q's own frame, a momentum or a search direction carries over to the next q.
"""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.constant import Constant
from qtorch._core.numerics import direction, squared_length, widen
from qtorch._core.table import Product
from qtorch.algebra._product import conj, mul
from qtorch.optim._groups import is_unit

# Adam averages squares over four components, of which a pure quaternion has three.
_ADAM_GAIN = math.sqrt(4 / 3)
_PURE_FOR_ADAM = Constant([0, *[_ADAM_GAIN] * 3])

# Up to this many components, the number of ops sets the time of a product on a CPU.
_FEW_COMPONENTS = 512
_TABLES = {c: Constant(Product(conjugate_a=c).table()) for c in (False, True)}


def _times(p: Tensor, q: Tensor, conjugate: bool = False) -> Tensor:
    """p q, or p* q, where q is the larger."""
    if q.numel() > _FEW_COMPONENTS or not q.is_cpu or q.dtype.itemsize < 4:  # mul widens those
        return mul(conj(p) if conjugate else p, q)
    pairs = p.unsqueeze(-1) * q.unsqueeze(-2)
    return (pairs.unsqueeze(-1) * _TABLES[conjugate].like(pairs)).sum((-3, -2))


def in_own_frame(q: Tensor, gradient: Tensor) -> Tensor:
    """q* G. Its vector part is the gradient by v, and its real part the slope along q."""
    return _times(q, gradient, conjugate=True)


def displacement(q: Tensor, v: Tensor) -> Tensor:
    """q v for ``v`` of shape ``(..., 3)``: the change of q, to first order."""
    return _times(q, torch.nn.functional.pad(v, (1, 0)))


def moved(q: Tensor, v: Tensor) -> Tensor:
    """q exp(v) for ``v`` of shape ``(..., 3)``, of modulus 1 however often it is repeated."""
    angle = torch.linalg.vector_norm(v, dim=-1, keepdim=True)
    turned = _times(q, torch.cat([angle.cos(), torch.sinc(angle / math.pi) * v], -1))
    return turned / torch.linalg.vector_norm(turned, dim=-1, keepdim=True)


def gradient_for_adam(q: Tensor, gradient: Tensor) -> Tensor:
    """The gradient by v, as a pure quaternion. :func:`moved_by_adam` undoes its scale."""
    return in_own_frame(direction(q, 0.0), gradient) * _PURE_FOR_ADAM.like(gradient)


def moved_by_adam(q: Tensor, step: Tensor) -> Tensor:
    return moved(direction(q, 0.0), step[..., 1:] / _ADAM_GAIN)


def check_can_be_normalized(p: Tensor) -> None:
    if p.is_meta:
        return
    values = p.detach()
    if (bad := ~(values.isfinite().all(-1) & values.any(-1))).any():
        index = tuple(bad.nonzero()[0].tolist())
        place = f"entry {index} of " if index else ""
        raise ValueError(
            f"unit=True needs finite quaternions that are not zero, but {place}a parameter of "
            f"shape {tuple(p.shape)} is {values[index].tolist()}. Start it at (1, 0, 0, 0), or "
            "move the parameter to a group without unit=True, where a layer's bias belongs"
        )


def check_before_step(
    moving: Iterable[Tensor], group: Mapping[str, Any], state: Mapping[Tensor, Any]
) -> None:
    """Weights may have been loaded since. A GPU is asked only at a parameter's first step."""
    for p in moving if group["unit"] else ():
        if is_unit(p, group) and (p.is_cpu or not state.get(p)):
            check_can_be_normalized(p)


def normalize(p: Tensor) -> Tensor | None:
    """Scale to modulus 1, unless only rounding is amiss. Returns the old values if they changed."""
    values = p.detach()
    amiss = (squared_length(widen(values)) - 1).abs() > 8 * torch.finfo(p.dtype).eps
    if p.is_meta or not amiss.any():
        return None
    before = values.clone()
    values.copy_(torch.where(amiss, direction(values, 0.0), values))
    return before
