"""Adam with one second moment for each quaternion."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core import compat
from qtorch._core.checks import check_option, check_real
from qtorch._core.numerics import widen_dtype
from qtorch._kernels.catalog import AdamSettings, adam_update
from qtorch.optim import _sphere
from qtorch.optim._adam_units import warn_if_units_misfit
from qtorch.optim._groups import is_quaternion, is_unit
from qtorch.optim._loading import CheckedOptimizer
from qtorch.optim._moments import (
    check_adam_options,
    check_gradients,
    mean_square,
    read_step,
    spread,
    states_by_owner,
)

_MOMENTS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq")
_UNSUPPORTED = ("capturable", "differentiable", "fused")


class QuaternionAdam(CheckedOptimizer):
    """Adam whose steps do not depend on the choice of i, j and k.

    :class:`torch.optim.Adam` scales each component by its own history, which bends a quaternion's
    step towards the axes. Here the four share the mean of their second moments. Real parameters,
    and groups with ``quaternion=False``, get exactly torch's Adam.

    The arguments are :class:`torch.optim.Adam`'s. ``foreach`` changes nothing, as updates take
    those kernels or a faster one. ``capturable``, ``differentiable`` and ``fused`` are refused.

    ``unit=True``, here or in a group, keeps each quaternion at modulus 1, without weight decay. A
    step is then q ← q exp(v), where v is Adam's step on the gradient Im(q* G).

    The moments of half-precision parameters are kept in float32. ``load_state_dict`` also takes
    the state of torch's Adam or AdamW, and averages each quaternion's second moments. A warning
    says if ``eps`` is far out of scale with the first gradients, or ``lr`` with the parameters.
    """

    _optional = ("foreach", "maximize", "decoupled_weight_decay")
    _warned_of_units = False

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
        unit: bool = False,
    ) -> None:
        for name, value in zip(_UNSUPPORTED, (capturable, differentiable, fused), strict=True):
            check_option(name, value, (False, None))
        rates = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        flags = {"amsgrad": amsgrad, "maximize": maximize, "foreach": foreach, "unit": unit}
        super().__init__(params, rates | flags | {"decoupled_weight_decay": decoupled_weight_decay})

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            check_adam_options(group)

    def _read_state(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
        for group in groups:
            for name in _UNSUPPORTED:  # they chose torch's kernels, and not its steps
                group.pop(name, None)
        return {
            p: _converted(entry, p, group) for p, group, entry in states_by_owner(state, groups)
        }

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the present gradients, after calling ``closure`` if there is one."""
        with torch.enable_grad():
            loss = None if closure is None else closure()
        moving = [[p for p in group["params"] if p.grad is not None] for group in self.param_groups]
        for group, params in zip(self.param_groups, moving, strict=True):
            check_gradients("QuaternionAdam", params)
            _sphere.check_before_step(params, group, self.state)
            for p in params:
                _check_sizes(p, self.state.get(p, {}))  # p.data can be replaced
        if not (self._warned_of_units or torch.compiler.is_compiling()):
            self._warned_of_units = warn_if_units_misfit(
                "QuaternionAdam", self.state, self.param_groups
            )
        for group, params in zip(self.param_groups, moving, strict=True):
            if group["unit"]:
                self._update_on_sphere([p for p in params if is_unit(p, group)], group)
                params = [p for p in params if not is_unit(p, group)]
            # On a CPU, foreach would only hold every parameter's temporaries at once.
            batches = [[p] for p in params] if all(p.is_cpu for p in params) else [params]
            for batch in batches:
                self._update(batch, group)
        return loss

    def _update(self, params: list[Any], group: dict[str, Any]) -> None:
        grads, decay = _gradients(params, group), group["weight_decay"]
        if decay and group["decoupled_weight_decay"]:
            compat.foreach_mul_(params, 1 - float(group["lr"]) * decay)
        elif decay:
            grads = list(compat.foreach_add(grads, params, alpha=decay))
        _add_step(params, grads, [self._state_of(p, group) for p in params], group)

    def _update_on_sphere(self, params: list[Any], group: dict[str, Any]) -> None:
        for p, grad in zip(params, _gradients(params, group), strict=True):
            grad = _sphere.gradient_for_adam(p, grad)
            step = torch.zeros_like(grad)
            _add_step([step], [grad], [self._state_of(p, group)], group)
            p.copy_(_sphere.moved_by_adam(p, step))

    def _state_of(self, p: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        state: dict[str, Any] = self.state[p]
        if not state:
            # Made from p, so that it is sharded as p is. In float16 a square would overflow, and
            # bfloat16 would round its changes away.
            mean = torch.zeros_like(p, dtype=widen_dtype(p.dtype))
            square = torch.zeros_like(mean[..., :1] if is_quaternion(p, group) else mean)
            state.update(step=0, exp_avg=mean, exp_avg_sq=square)
        mean = state["exp_avg"]
        if (mean.dtype, mean.device) != (p.dtype, p.device) or p.itemsize < 4:
            for name in state.keys() & _MOMENTS:  # the model may have been cast or moved
                state[name] = state[name].to(p.device, widen_dtype(p.dtype))
        if group["amsgrad"] and "max_exp_avg_sq" not in state:
            state["max_exp_avg_sq"] = state["exp_avg_sq"].clone()
        return state


def _gradients(params: list[Any], group: dict[str, Any]) -> list[Tensor]:
    grads = [p.grad if p.itemsize >= 4 else p.grad.float() for p in params]
    return [-grad for grad in grads] if group["maximize"] else grads


def _add_step(
    params: list[Tensor], grads: list[Tensor], states: list[dict[str, Any]], group: dict[str, Any]
) -> None:
    """Update the moments, and add Adam's step to ``params``."""
    lr, (beta1, beta2) = float(group["lr"]), group["betas"]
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
    powers = [mean_square(g, square) for g, square in zip(grads, squares, strict=True)]
    compat.foreach_lerp_(squares, powers, 1 - beta2)
    if group["amsgrad"]:
        largest = [state["max_exp_avg_sq"] for state in states]
        compat.foreach_maximum_(largest, squares)
        squares = largest

    scales = compat.foreach_sqrt(squares)
    compat.foreach_div_(scales, corrections)
    compat.foreach_add_(scales, group["eps"])
    divisors = [spread(scale, p) for scale, p in zip(scales, params, strict=True)]
    compat.foreach_addcdiv_(params, means, divisors, rates)


def _converted(stored: Mapping[str, Any], p: Tensor, group: dict[str, Any]) -> dict[str, Any]:
    """One parameter's state, from this optimizer's or from that of torch's Adam."""
    if not {"step", *_MOMENTS[:2]} <= stored.keys() <= {"step", *_MOMENTS}:
        raise ValueError(f"a parameter has {sorted(stored)}, so it is another optimizer's")
    moments = {name: stored[name] for name in _MOMENTS if name in stored}
    for name, moment in moments.items():
        check_real(name, moment)
    _check_sizes(p, moments)
    state: dict[str, Any] = {"step": read_step(stored["step"])}
    for name, moment in moments.items():
        moment = moment.detach().to(p.device, widen_dtype(p.dtype), copy=True)
        if name.endswith("_sq") and is_quaternion(p, group):
            moment = moment.mean(-1, keepdim=True)
        elif moment.shape != p.shape:
            moment = moment.expand_as(p).clone()
        state[name] = moment
    return state


def _check_sizes(p: Tensor, state: dict[str, Any]) -> None:
    shape = p.shape
    for name, value in ((name, state.get(name)) for name in _MOMENTS):
        if value is None or value.shape == shape:
            continue
        if name.endswith("_sq") and shape[-1:] == (4,) and value.shape == (*shape[:-1], 1):
            continue
        raise ValueError(
            f"a parameter of shape {tuple(shape)} has {name} of shape {tuple(value.shape)}, "
            "which belongs to another parameter. Load a matching state, or build a new optimizer"
        )
