"""Saying when a loss's units put its gradients outside the range in which Adam ignores them."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import is_plain

# Only these steps wait for the device. Much later, small gradients mean convergence. By the
# second, layers that start behind a tiny gain have woken up.
_FIRST_CHECK, _SECOND_CHECK = 1, 16
# eps shortens a step by 1% at 100 eps. Above this size, a large eps is taken to be a choice.
_ORDINARY_GRADIENT = 1e-6


def warn_if_out_of_scale(state: Mapping[Tensor, Any], groups: list[dict[str, Any]]) -> bool:
    """Look at the moments, on two early steps only. Returns whether it warned."""
    step = max([entry["step"] for entry in state.values() if entry], default=0)
    if step not in (_FIRST_CHECK, _SECOND_CHECK):
        return False
    members = [(state[p], group) for group in groups for p in group["params"] if state.get(p)]
    members = [(entry, group) for entry, group in members if entry["exp_avg"].numel()]
    means = [entry["exp_avg"] for entry, _ in members]
    if not means or not all(is_plain(mean) and not mean.is_meta for mean in means):
        return False
    peaks = torch.stack([mean.abs().max().to(means[0].device) for mean in means]).tolist()

    moving = small = swamped = 0
    for (entry, group), mean, peak in zip(members, means, peaks, strict=True):
        gradient = peak / (1 - float(group["betas"][0]) ** entry["step"])
        if math.sqrt(torch.finfo(mean.dtype).max) / 2 < gradient < math.inf:
            return _warn(
                f"gradients of {gradient:.0e} have squares beyond the range of {mean.dtype}. "
                "Scale the loss down, or use dtype=torch.float64"
            )
        if gradient > 0:
            moving += mean.numel()
            small += mean.numel() * (gradient < min(100 * group["eps"], _ORDINARY_GRADIENT))
            swamped += mean.numel() * (gradient < min(group["eps"], _ORDINARY_GRADIENT))
    # One parameter proves nothing: the gradient of a bias before a batch norm is rounding error.
    if moving and (small == moving or (step == _SECOND_CHECK and swamped > moving / 2)):
        return _warn(
            f"the gradients are so small that eps={groups[0]['eps']:g} holds the steps back. eps "
            "has the gradient's units: lower it far below their size, or rescale the loss or the "
            "data. lr has the parameters' units"
        )
    return False


def _warn(message: str) -> bool:
    warnings.warn(f"QuaternionAdam: {message}", stacklevel=3)
    return True
