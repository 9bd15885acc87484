"""Adam with one second moment for each quaternion."""

import math
from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core import compat
from qtorch._core.checks import check_option, check_range
from qtorch._core.constant import Constant
from qtorch._core.dispatch import full_precision, is_plain
from qtorch._kernels.catalog import AdamSettings, adam_update
from qtorch.optim._groups import is_quaternion


class QuaternionAdam(torch.optim.Optimizer):
    """Adam whose steps do not depend on the choice of i, j and k.

    :class:`torch.optim.Adam` scales each component by its own history, which bends a quaternion's
    step towards the axes. Here the four share the mean of their second moments. Real parameters,
    and groups with ``quaternion=False``, get exactly torch's Adam.

    The arguments are :class:`torch.optim.Adam`'s. ``foreach`` changes nothing, as updates take
    those kernels or a faster one. ``capturable``, ``differentiable`` and ``fused`` are refused.
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
    ) -> None:
        unsupported = {"capturable": capturable, "differentiable": differentiable, "fused": fused}
        for name, value in unsupported.items():
            check_option(name, value, (False, None))
        rates = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        flags = {"amsgrad": amsgrad, "maximize": maximize, "foreach": foreach}
        super().__init__(params, rates | flags | {"decoupled_weight_decay": decoupled_weight_decay})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        options = self.defaults | param_group
        for name in ("lr", "eps", "weight_decay"):
            check_range(name, options[name], 0, math.inf)
        for index, beta in enumerate(options["betas"]):
            check_range(f"betas[{index}]", beta, 0, 1)
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the present gradients, after calling ``closure`` if there is one."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        moving = [[p for p in group["params"] if p.grad is not None] for group in self.param_groups]
        if any(p.grad.is_sparse or p.is_complex() for params in moving for p in params):
            raise TypeError("QuaternionAdam needs real parameters with dense gradients")
        for p in chain.from_iterable(moving):
            _check_sizes(p, self.state.get(p, {}))
        for group, params in zip(self.param_groups, moving, strict=True):
            # On a CPU, foreach would only hold every parameter's temporaries at once.
            batches = [[p] for p in params] if all(p.is_cpu for p in params) else [params]
            for batch in batches:
                self._update(batch, group)
        return loss

    def _update(self, params: list[Any], group: dict[str, Any]) -> None:
        lr, decay, (beta1, beta2) = float(group["lr"]), group["weight_decay"], group["betas"]
        states = [self._state_of(p, group) for p in params]
        grads = [-p.grad if group["maximize"] else p.grad for p in params]
        if decay and group["decoupled_weight_decay"]:
            compat.foreach_mul_(params, 1 - lr * decay)
        elif decay:
            grads = list(compat.foreach_add(grads, params, alpha=decay))

        for state in states:
            state["step"] += 1
        corrections = [math.sqrt(1 - beta2 ** state["step"]) for state in states]
        rates = [-lr / (1 - beta1 ** state["step"]) for state in states]
        if len(params) == 1 and not group["amsgrad"]:
            settings = AdamSettings(1 - beta1, 1 - beta2, corrections[0], group["eps"], rates[0])
            moments = states[0]["exp_avg"], states[0]["exp_avg_sq"]
            if adam_update(params[0], grads[0], *moments, settings):
                return

        means, squares = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq"))
        compat.foreach_lerp_(means, grads, 1 - beta1)
        powers = [_power(g, square) for g, square in zip(grads, squares, strict=True)]
        compat.foreach_lerp_(squares, powers, 1 - beta2)
        if group["amsgrad"]:
            largest = [state["max_exp_avg_sq"] for state in states]
            compat.foreach_maximum_(largest, squares)
            squares = largest

        scales = compat.foreach_sqrt(squares)
        compat.foreach_div_(scales, corrections)
        compat.foreach_add_(scales, group["eps"])
        spread = [_spread(scale, p) for scale, p in zip(scales, params, strict=True)]
        compat.foreach_addcdiv_(params, means, spread, rates)

    def _state_of(self, p: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        state: dict[str, Any] = self.state[p]
        if not state:
            # Made from p, so that it is sharded as p is.
            moment = torch.zeros_like(p[..., :1] if is_quaternion(p, group) else p)
            state.update(step=0, exp_avg=torch.zeros_like(p), exp_avg_sq=moment)
        if group["amsgrad"] and "max_exp_avg_sq" not in state:
            state["max_exp_avg_sq"] = state["exp_avg_sq"].clone()
        return state


_MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")


def _check_sizes(p: Tensor, state: dict[str, Any]) -> None:
    """A state dict loads into parameters of any shape, and ``p.data`` can be replaced."""
    shape = p.shape
    for name, value in [("grad", p.grad), *((name, state.get(name)) for name in _MOMENTS)]:
        if value is None or value.shape == shape:
            continue
        if name.endswith("_sq") and shape[-1:] == (4,) and value.shape == (*shape[:-1], 1):
            continue
        raise ValueError(
            f"a parameter of shape {tuple(shape)} has {name} of shape {tuple(value.shape)}, "
            "which belongs to another parameter. Load a matching state, or build a new optimizer"
        )


# On a CPU, torch reduces and broadcasts slowly over a last dimension of 4.
_MEAN = Constant([[0.25]] * 4)


def _power(grad: Tensor, moment: Tensor) -> Tensor:
    squares = grad * grad
    if moment.shape == grad.shape:
        return squares
    if not (squares.is_cpu and is_plain(squares)):
        return squares.mean(-1, keepdim=True)
    with full_precision(squares.device):
        return squares @ _MEAN.like(squares)


def _spread(scale: Tensor, p: Tensor) -> Tensor:
    as_complex = scale.dtype == torch.float32 and scale.is_cpu and is_plain(scale)
    if scale.shape == p.shape or not as_complex:
        return scale.expand_as(p)
    pairs = torch.complex(scale, scale).view(torch.float64)
    return torch.complex(pairs, pairs).view(torch.float32)
