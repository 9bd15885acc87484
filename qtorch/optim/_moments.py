"""What the optimizers that keep Adam's moments share."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch._core.constant import Constant
from qtorch._core.dispatch import full_precision, is_plain

# On a CPU, torch reduces and broadcasts slowly over a last dimension of 4.
_MEAN = Constant([[0.25]] * 4)


def check_adam_options(group: Mapping[str, Any]) -> None:
    for name in ("lr", "eps", "weight_decay"):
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
    if not (squares.is_cpu and is_plain(squares)):
        return squares.mean(-1, keepdim=True)
    with full_precision(squares.device):
        return squares @ _MEAN.like(squares)


def spread(scale: Tensor, like: Tensor) -> Tensor:
    """One number for each quaternion, repeated for its components."""
    as_complex = scale.dtype == torch.float32 and scale.is_cpu and is_plain(scale)
    if scale.shape == like.shape or not as_complex:
        return scale.expand_as(like)
    pairs = torch.complex(scale, scale).view(torch.float64)
    return torch.complex(pairs, pairs).view(torch.float32)
