"""What the optimizers that keep Adam's moments share."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from qtorch._core import compat
from qtorch._core.checks import check_range
from qtorch._core.constant import Constant
from qtorch._core.dispatch import ORDINARY_TYPES, full_precision, is_plain, is_traced

# On a CPU, torch reduces and broadcasts slowly over a last dimension of 4.
_MEAN = Constant([[0.25]] * 4)


def check_adam_options(group: Mapping[str, Any]) -> None:
    for name in ("lr", "eps", "weight_decay"):
        if isinstance(group[name], Tensor) and group[name].numel() != 1:
            raise ValueError(f"{name} must be one number, got shape {tuple(group[name].shape)}")
        check_range(name, group[name], 0, math.inf)
    if len(group["betas"]) != 2:
        raise ValueError(f"betas must be two numbers, got {group['betas']!r}")
    for index, beta in enumerate(group["betas"]):
        check_range(f"betas[{index}]", beta, 0, 1)


def check_gradients(optimizer: str, moving: Iterable[Any]) -> None:
    for p in moving:
        if p.grad.is_sparse or p.is_complex():
            raise TypeError(f"{optimizer} needs real parameters with dense gradients")
        if p.grad.shape != p.shape:  # p.data can be replaced
            raise ValueError(
                f"a parameter of shape {tuple(p.shape)} has grad of shape {tuple(p.grad.shape)}, "
                "which belongs to another parameter"
            )


def states_by_owner(
    state: Mapping[Any, Any], groups: list[dict[str, Any]]
) -> Iterator[tuple[Tensor, dict[str, Any], Mapping[str, Any]]]:
    """Each parameter that has a stored state, with its group and that state."""
    owners = {p: group for group in groups for p in group["params"]}
    if strays := [key for key in state if key not in owners]:
        raise ValueError(f"its entries {strays} belong to no parameter")
    return ((p, owners[p], stored) for p, stored in state.items())


def read_step(step: object) -> int:
    if isinstance(step, Tensor) and step.numel() == 1:
        step = step.item()
    if not isinstance(step, (int, float)) or not 0 <= step < math.inf:
        raise ValueError(f"step must be a count, got {step!r}")
    return int(step)


def mean_square(grad: Tensor, moment: Tensor) -> Tensor:
    """The squares, averaged over each quaternion if ``moment`` has one entry for each."""
    squares = grad * grad
    if moment.shape == grad.shape:
        return squares
    if type(squares) not in ORDINARY_TYPES:  # a DTensor's mean would gather uneven shards
        return squares.sum(-1, keepdim=True) / 4
    if not (squares.is_cpu and is_plain(squares)):
        return squares.mean(-1, keepdim=True)
    with full_precision(squares.device):
        return squares @ _MEAN.like(squares)


def spread(scale: Tensor, like: Tensor) -> Tensor:
    """One number for each quaternion, repeated for its components."""
    if scale.shape == like.shape:
        return scale
    as_complex = scale.dtype == torch.float32 and scale.is_cpu and is_plain(scale)
    if not (as_complex and scale.stride(-1) == 1 and scale.is_contiguous()):
        return scale.expand_as(like)
    pairs = torch.complex(scale, scale).view(torch.float64)
    return torch.complex(pairs, pairs).view(torch.float32)


def mean_squares(grads: list[Tensor], moments: list[Tensor]) -> list[Tensor]:
    """:func:`mean_square` of each, in a few calls however many there are."""
    if _are_shared(moments, grads):
        return split_like(joined(grads).square_().mean(-1, keepdim=True), moments)
    if all(moment.shape == grad.shape for moment, grad in zip(moments, grads, strict=True)):
        return list(compat.foreach_mul(grads, grads))
    return [mean_square(grad, moment) for grad, moment in zip(grads, moments, strict=True)]


def spread_each(scales: list[Tensor], params: list[Tensor]) -> list[Tensor]:
    """:func:`spread` of each. A GPU takes a list in one kernel only if its tensors are dense."""
    if _are_shared(scales, params):
        return split_like(joined(scales).expand(-1, 4).contiguous(), params)
    return [spread(scale, p) for scale, p in zip(scales, params, strict=True)]


def divide_each_(tensors: Sequence[Tensor], divisors: Sequence[Any]) -> None:
    """Divide each dense tensor by a number of its own, which may lie on the device."""
    if isinstance(divisors[0], Tensor) and can_be_joined(tensors):
        # A GPU takes two lists in one kernel only if their sizes and strides match.
        sizes = [t.numel() for t in tensors]
        parts = torch.cat([d.expand(n) for d, n in zip(divisors, sizes, strict=True)]).split(sizes)
        divisors = [d.as_strided(t.shape, t.stride()) for d, t in zip(parts, tensors, strict=True)]
    compat.foreach_div_(list(tensors), list(divisors))


def copy_each_(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    """torch has no foreach copy of sharded tensors."""
    if can_be_joined(targets):
        compat.foreach_copy_(list(targets), list(sources))
        return
    for target, source in zip(targets, sources, strict=True):
        target.copy_(source)


def can_be_joined(tensors: Sequence[Tensor]) -> bool:
    """Whether there are several, and neither sharded nor left to a compiler to fuse."""
    return len(tensors) > 1 and not is_traced() and all(type(t) in ORDINARY_TYPES for t in tensors)


def joined(tensors: Sequence[Tensor]) -> Tensor:
    """The rows of all, in a new tensor. A single one is returned as it is."""
    return (
        tensors[0]
        if len(tensors) == 1
        else torch.cat([t.reshape(-1, t.shape[-1]) for t in tensors])
    )


def split_like(whole: Tensor, tensors: Sequence[Tensor]) -> list[Tensor]:
    """The inverse of :func:`joined`."""
    if len(tensors) == 1:
        return [whole]
    parts = whole.view(-1).split([t.numel() for t in tensors])
    return [part.view(t.shape) for part, t in zip(parts, tensors, strict=True)]


def _are_shared(moments: list[Tensor], tensors: list[Tensor]) -> bool:
    """Whether there are several tensors to join, all with one moment for each quaternion."""
    pairs = zip(moments, tensors, strict=True)
    return can_be_joined(tensors) and all(m.shape != t.shape for m, t in pairs)
