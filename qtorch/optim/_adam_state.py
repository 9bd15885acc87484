"""What Adam keeps for a parameter: checking it, and reading a stored one."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from qtorch._core.checks import check_real
from qtorch._core.numerics import widen_dtype
from qtorch.optim._groups import is_quaternion
from qtorch.optim._masters import MASTER
from qtorch.optim._moments import read_step

#: The tensors of a state, which always has the first two.
TENSORS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", MASTER)


def step_on_device(step: object, p: Tensor) -> Tensor:
    return torch.full((), read_step(step), dtype=torch.int64, device=p.device)


def converted_state(stored: Mapping[str, Any], p: Tensor, group: dict[str, Any]) -> dict[str, Any]:
    """One parameter's state, from this optimizer's or from that of torch's Adam."""
    if not {"step", *TENSORS[:2]} <= stored.keys() <= {"step", *TENSORS}:
        raise ValueError(f"a parameter has {sorted(stored)}, so it is another optimizer's")
    moments = {name: stored[name] for name in TENSORS if name in stored}
    for name, moment in moments.items():
        check_real(name, moment)
    check_sizes(p, moments)
    step = read_step(stored["step"])
    state: dict[str, Any] = {"step": step_on_device(step, p) if group["capturable"] else step}
    for name, moment in moments.items():
        moment = moment.detach().to(p.device, widen_dtype(p.dtype), copy=True)
        if name.endswith("_sq") and is_quaternion(p, group):
            moment = moment.mean(-1, keepdim=True)
        elif moment.shape != p.shape:
            moment = moment.expand_as(p).clone()
        state[name] = moment
    return state


def check_sizes(p: Tensor, state: dict[str, Any]) -> None:
    shape = p.shape
    for name, value in state.items():
        if name not in TENSORS or (own := value.shape) == shape:
            continue
        if name.endswith("_sq") and shape[-1:] == (4,) and own == (*shape[:-1], 1):
            continue
        raise ValueError(
            f"a parameter of shape {tuple(shape)} has {name} of shape {tuple(own)}, "
            "which belongs to another parameter. Load a matching state, or build a new optimizer"
        )
