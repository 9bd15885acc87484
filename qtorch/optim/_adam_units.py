"""Saying when a problem's units do not suit Adam's ``eps`` and ``lr``, which have units too."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._core.dispatch import is_plain
from qtorch.optim._groups import is_quaternion

# The steps that check, and so wait for the device. Much later, small gradients mean convergence.
# By the second check, layers that start behind a tiny gain have gradients of their usual size.
_FIRST_CHECK, _SECOND_CHECK = 1, 16
# Above this size of gradient, an eps that comes near it is taken to be a choice.
_ORDINARY_GRADIENT = 1e-6
_LARGEST_FLOAT32_ROOT = math.sqrt(torch.finfo(torch.float32).max)


class _Peaks(NamedTuple):
    """The largest entries of one parameter and of its recent gradients."""

    value: float
    gradient: float
    parameter: Tensor
    group: dict[str, Any]


def warn_if_units_misfit(
    optimizer: str, state: Mapping[Tensor, Any], groups: list[dict[str, Any]]
) -> bool:
    """Look at the gradients before a step, if it is one of two early ones. True if it warned."""
    step = 1 + max([entry["step"] for entry in state.values() if entry], default=0)
    if step not in (_FIRST_CHECK, _SECOND_CHECK):
        return False
    peaks = [peak for peak in _measure(state, groups) if peak.gradient > 0]
    if any(
        _LARGEST_FLOAT32_ROOT < p.gradient < math.inf and p.parameter.itemsize < 8 for p in peaks
    ):
        raise ValueError(
            f"the gradients' squares overflow, so {optimizer} has changed nothing. Scale the loss "
            "down, or use dtype=torch.float64"
        )
    with_eps = [peak for peak in peaks if "momentum_buffer" not in state.get(peak.parameter, ())]
    faults = _gradient_faults(with_eps, step) if with_eps else []
    faults += _parameter_faults(peaks, step) if peaks else []
    if faults:
        warnings.warn(f"{optimizer}: {'. Also, '.join(faults)}", stacklevel=2)
    return bool(faults)


def _measure(state: Mapping[Tensor, Any], groups: list[dict[str, Any]]) -> list[_Peaks]:
    members = [(p, g) for g in groups for p in g["params"] if p.grad is not None and p.numel()]
    if not members or not all(is_plain(p) and not p.is_meta for p, _ in members):
        return []
    device = members[0][0].device
    tensors = [t for p, _ in members for t in (p, p.grad, state.get(p, {}).get("exp_avg", p.grad))]
    rows = torch.stack([t.abs().max().to(device) for t in tensors]).view(-1, 3).tolist()
    return [
        _Peaks(value, max(gradients), *member)
        for (value, *gradients), member in zip(rows, members, strict=True)
    ]


def _gradient_faults(peaks: list[_Peaks], step: int) -> list[str]:
    def is_below(peak: _Peaks, multiple: float) -> bool:
        return bool(peak.gradient < min(multiple * peak.group["eps"], _ORDINARY_GRADIENT))

    held_back = all(is_below(peak, 100) for peak in peaks)
    if step == _SECOND_CHECK:
        # One vector proves nothing: the gradient of a bias before a batch norm is rounding error.
        small = sum(peak.parameter.numel() for peak in peaks if is_below(peak, 1))
        held_back |= small > sum(peak.parameter.numel() for peak in peaks) / 2
        held_back |= any(is_below(peak, 0.03) and _is_matrix(peak) for peak in peaks)
    if held_back:
        return [
            f"some gradients are so small that eps={peaks[0].group['eps']:g} holds the steps back. "
            "eps has their units: lower it far below their size, or rescale the loss or the data"
        ]
    return []


def _is_matrix(peak: _Peaks) -> bool:
    shape = peak.parameter.shape[: -1 if is_quaternion(peak.parameter, peak.group) else None]
    return sum(size > 1 for size in shape) > 1


def _parameter_faults(peaks: list[_Peaks], step: int) -> list[str]:
    size = max(peak.value for peak in peaks)
    lr = max(float(peak.group["lr"]) for peak in peaks)
    # A warm-up can start from any lr, so only large parameters make a small one suspect.
    if step == _FIRST_CHECK and (0 < size < 1e-5 * lr or size > max(1e9 * lr, 1e6)):
        return [
            f"a step moves each entry by about lr={lr:g}, and the largest is {size:.0e}. lr has "
            "the parameters' units: scale it with them"
        ]
    return []
