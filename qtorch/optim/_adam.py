"""Adam with one second moment for each quaternion."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core import compat
from qtorch._core.checks import check_option
from qtorch._core.dispatch import ORDINARY_TYPES
from qtorch._core.numerics import widen_dtype
from qtorch._ops.adam import AdamSettings, adam_update
from qtorch._ops.samples import constant, declare_sample
from qtorch.optim import _sphere
from qtorch.optim._adam_state import TENSORS, check_sizes, converted_state, step_on_device
from qtorch.optim._adam_units import warn_if_units_misfit
from qtorch.optim._closure.sharding import any_sharded
from qtorch.optim._groups import is_quaternion, is_unit
from qtorch.optim._loading import CheckedOptimizer
from qtorch.optim._masters import MASTER, is_half, take_up_writes, widened
from qtorch.optim._moments import (
    check_adam_options,
    check_gradients,
    copy_each_,
    divide_each_,
    joined,
    mean_squares,
    read_step,
    split_like,
    spread_each,
    states_by_owner,
)

_UNSUPPORTED = ("differentiable", "fused")


class QuaternionAdam(CheckedOptimizer):
    """Adam with one second moment for each quaternion: the twin of :class:`torch.optim.Adam`.

    torch's Adam scales each component by its own history, which bends a quaternion's step towards
    the axes. Here the four components share the mean of their second moments, so the steps do not
    depend on the choice of i, j and k. For a quaternion q with the gradient G, step t is::

        m ← β₁ m + (1 − β₁) G
        s ← β₂ s + (1 − β₂) |G|² / 4
        q ← q − lr · (m / (1 − β₁ᵗ)) / (√(s / (1 − β₂ᵗ)) + eps)

    The first moment m is a quaternion, and the second moment s is a real number. Real parameters,
    and groups with ``quaternion=False``, get torch's Adam. On a GPU, a step takes the same number
    of calls for any number of parameters.

    A half-precision parameter has float32 moments, and a float32 copy in which small steps add up.
    ``load_state_dict`` also takes the state of torch's Adam or AdamW, and averages each
    quaternion's second moments. A warning says if ``eps`` is far out of scale with the first
    gradients, or ``lr`` with the parameters.

    Args:
        params: quaternion or real parameters, or groups of them. An ``nn.Parameter`` of your own
            is real, unless its group says ``quaternion=True``: see :func:`param_groups`.
        lr: the learning rate.
        betas: β₁ and β₂, the weights of the past in the two moments.
        eps: keeps the divisor above zero. It has the units of the gradient.
        weight_decay: adds this multiple of a parameter to its gradient.
        amsgrad: divide by the largest second moment so far, in place of the present one.
        foreach: has no effect, as updates always use torch's foreach kernels or a faster one.
        maximize: raise the objective instead of lowering it.
        capturable: count steps on the device and read nothing back from it, so that a step can be
            captured in a CUDA graph, after one step outside the graph. For a scheduler to act on
            that graph, give ``lr`` as a tensor on the device. Loading a state keeps this option,
            but replaces that tensor and the moments, so load before you capture. There is then no
            warning about the scale of ``eps`` or ``lr``.
        differentiable: not supported. True is refused.
        fused: not supported. True is refused.
        decoupled_weight_decay: multiply the parameters by 1 − ``lr`` · ``weight_decay`` at each
            step, as AdamW does, and add nothing to the gradient.
        unit: keep each quaternion at modulus 1, without weight decay. A group may set it too. A
            step is then q ← q exp(v), where v is Adam's step on the gradient ``Im(q* G)``.

    Example:
        The step is parallel to the gradient (3, 4, 0, 0). torch's Adam would move both of the
        first two components by 0.1.

        >>> q = torch.ones(4, requires_grad=True)
        >>> optimizer = qtorch.optim.QuaternionAdam([q], lr=0.1)
        >>> q.grad = torch.tensor([3.0, 4.0, 0.0, 0.0])
        >>> optimizer.step()
        >>> 1 - q.detach()
        tensor([0.1200, 0.1600, 0.0000, 0.0000])
    """

    _optional = ("foreach", "maximize", "decoupled_weight_decay")
    _later_options: ClassVar = CheckedOptimizer._later_options | {"capturable": False}
    _warned_of_units = False

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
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
        for name, value in zip(_UNSUPPORTED, (differentiable, fused), strict=True):
            check_option(name, value, (False, None))
        rates = {"lr": lr, "betas": betas, "eps": eps, "weight_decay": weight_decay}
        flags = {"amsgrad": amsgrad, "maximize": maximize, "foreach": foreach, "unit": unit}
        flags |= {"capturable": capturable, "decoupled_weight_decay": decoupled_weight_decay}
        super().__init__(params, rates | flags)

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            check_adam_options(group)
            check_option("capturable", group["capturable"], (True, False, None))

    def _read_state(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
        for group, own in zip(groups, self.param_groups, strict=True):
            for name in _UNSUPPORTED:  # these options of torch's do not affect the steps
                group.pop(name, None)
            group["capturable"] = own["capturable"]
            if own["capturable"] and isinstance(own["lr"], Tensor):  # and not a copy on the host
                group["lr"] = own["lr"].new_full(own["lr"].shape, float(group["lr"]))
        return {
            p: converted_state(entry, p, group)
            for p, group, entry in states_by_owner(state, groups)
        }

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step from the present gradients.

        Args:
            closure: if given, it is called first to compute the gradients, and its result returned.
        """
        with torch.enable_grad():
            loss = None if closure is None else closure()
        moving = [[p for p in group["params"] if p.grad is not None] for group in self.param_groups]
        for group, params in zip(self.param_groups, moving, strict=True):
            check_gradients("QuaternionAdam", params)
            _sphere.check_before_step(params, group, self.state)
            for p in params:
                check_sizes(p, self.state.get(p, {}))  # p.data can be replaced
        capturable = any(group["capturable"] for group in self.param_groups)
        if not (self._warned_of_units or capturable or torch.compiler.is_compiling()):
            self._warned_of_units = warn_if_units_misfit(
                "QuaternionAdam", self.state, self.param_groups
            )
        for group, params in zip(self.param_groups, moving, strict=True):
            for batch, states in self._batches(params, group):
                _update(batch, states, group)
        return loss

    def _batches(
        self, params: list[Any], group: dict[str, Any]
    ) -> Iterable[tuple[list[Any], list[dict[str, Any]]]]:
        """Parameters to update together, and their states. On a CPU that would only cost memory."""
        alike: dict[object, tuple[list[Any], list[dict[str, Any]]]] = {}
        for index, p in enumerate(params):
            state = self._state_of(p, group)
            key = index if p.is_cpu else (p.device, p.dtype, state["exp_avg_sq"].shape == p.shape)
            batch, states = alike.setdefault(key, ([], []))
            batch.append(p)
            states.append(state)
        return alike.values()

    def _state_of(self, p: Tensor, group: dict[str, Any]) -> dict[str, Any]:
        state: dict[str, Any] = self.state[p]
        if not state:
            # Made from p, so that it is sharded as p is. In float16 a square would overflow, and
            # bfloat16 would round its changes away.
            mean = torch.zeros_like(p, dtype=widen_dtype(p.dtype))
            square = torch.zeros_like(mean[..., :1] if is_quaternion(p, group) else mean)
            state.update(step=0, exp_avg=mean, exp_avg_sq=square)
        if not is_half(p):
            state.pop(MASTER, None)
        elif MASTER not in state:
            state[MASTER] = p.detach().float()
        mean, dtype = state["exp_avg"], widen_dtype(p.dtype)
        if mean.dtype != dtype or mean.device != p.device:  # the model has been cast or moved
            state.update({k: state[k].to(p.device, dtype) for k in TENSORS if k in state})
        if group["capturable"]:
            if not (isinstance(state["step"], Tensor) and state["step"].device == p.device):
                state["step"] = step_on_device(state["step"], p)
        elif type(state["step"]) is not int:
            state["step"] = read_step(state["step"])
        if group["amsgrad"] and "max_exp_avg_sq" not in state:
            state["max_exp_avg_sq"] = state["exp_avg_sq"].clone()
        return state


def _update(params: list[Any], states: list[dict[str, Any]], group: dict[str, Any]) -> None:
    values, grads, decay = params, widened(p.grad for p in params), group["weight_decay"]
    if is_half(params[0]):
        values = [state[MASTER] for state in states]
        take_up_writes(values, params)
    if group["maximize"]:
        grads = list(compat.foreach_mul(grads, -1))
    if is_unit(params[0], group):
        _update_on_sphere(values, grads, states, group)
    else:
        if decay and group["decoupled_weight_decay"]:
            compat.foreach_mul_(values, 1 - _rate(group) * decay)
        elif decay:
            grads = list(compat.foreach_add(grads, values, alpha=decay))
        _add_step(values, grads, states, group)
    if values is not params:
        copy_each_(params, values)


def _rate(group: Mapping[str, Any]) -> Any:
    lr = group["lr"]
    return lr.reshape(()) if group["capturable"] and isinstance(lr, Tensor) else float(lr)


def _update_on_sphere(
    params: list[Tensor], grads: list[Tensor], states: list[dict[str, Any]], group: dict[str, Any]
) -> None:
    if type(params[0]) not in ORDINARY_TYPES and any_sharded(params):
        for p, grad, state in zip(params, grads, states, strict=True):
            _update_shard_on_sphere(p, grad, state, group)
        return
    q = joined(params)
    grad = _sphere.gradient_for_adam(q, joined(grads))
    step = torch.zeros_like(grad)
    _add_step(split_like(step, params), split_like(grad, params), states, group)
    copy_each_(params, split_like(_sphere.moved_by_adam(q, step), params))


def _update_shard_on_sphere(
    p: Any, grad: Any, state: dict[str, Any], group: dict[str, Any]
) -> None:
    """Our products take plain tensors, so each rank turns its own rows."""
    q = p.to_local()
    if q.shape[-1] != 4:
        raise ValueError(
            f"unit=True needs whole quaternions on each rank, but a parameter of shape "
            f"{tuple(p.shape)} is sharded across its components. Give it a leading dimension of 1"
        )
    turning: Any = torch.empty_like(p)
    step: Any = torch.zeros_like(p)
    turning.to_local().copy_(_sphere.gradient_for_adam(q, grad.to_local()))
    _add_step([step], [turning], [state], group)
    step.to_local().copy_(_sphere.moved_by_adam(q, step.to_local()))
    p.copy_(step)


def _add_step(
    params: list[Tensor], grads: list[Tensor], states: list[dict[str, Any]], group: dict[str, Any]
) -> None:
    """Update the moments, and add Adam's step to ``params``."""
    (beta1, beta2), capturable = group["betas"], group["capturable"]
    corrections, rates = (_count_on_device if capturable else _count_on_host)(states, group)
    if len(params) == 1 and not (group["amsgrad"] or capturable):
        settings = AdamSettings(1 - beta1, 1 - beta2, corrections[0], group["eps"], rates[0])
        moments = states[0]["exp_avg"], states[0]["exp_avg_sq"]
        if adam_update(params[0], grads[0], *moments, settings):
            return

    means, squares = ([state[key] for state in states] for key in ("exp_avg", "exp_avg_sq"))
    # The squares first: after Ctrl-C, a mean without its square would be divided by eps.
    compat.foreach_lerp_(squares, mean_squares(grads, squares), 1 - beta2)
    compat.foreach_lerp_(means, grads, 1 - beta1)
    if group["amsgrad"]:
        largest = [state["max_exp_avg_sq"] for state in states]
        compat.foreach_maximum_(largest, squares)
        squares = largest

    scales = compat.foreach_sqrt(squares)
    divide_each_(scales, corrections)
    compat.foreach_add_(scales, group["eps"])
    if capturable:  # addcdiv would read its factors on the host
        divide_each_(scales, rates)
        rates = [1.0] * len(params)
    compat.foreach_addcdiv_(params, means, spread_each(list(scales), params), rates)


def _count_on_host(states: list[dict[str, Any]], group: dict[str, Any]) -> tuple[list[Any], ...]:
    """Count a step. Returns each parameter's ``correction`` and ``rate``, of ``AdamSettings``."""
    lr, (beta1, beta2) = _rate(group), group["betas"]
    for state in states:
        state["step"] += 1
    corrections = [math.sqrt(1 - beta2 ** state["step"]) for state in states]
    return corrections, [-lr / (1 - beta1 ** state["step"]) for state in states]


def _count_on_device(states: list[dict[str, Any]], group: dict[str, Any]) -> tuple[list[Any], ...]:
    steps = [state["step"] for state in states]
    compat.foreach_add_(steps, 1)
    counts = torch.stack(steps).to(states[0]["exp_avg"].dtype)
    # 1 − βᵗ, without rounding β, which is near 1.
    first, second = (
        -(counts * (math.log(beta) if beta else -math.inf)).expm1() for beta in group["betas"]
    )
    return list(second.sqrt().unbind()), list((-_rate(group) / first).unbind())


def _stepped(start: Tensor, gradients: Tensor) -> Tensor:
    p = start.detach().clone()
    optimizer = QuaternionAdam([p], lr=0.1)
    for gradient in gradients:
        p.grad = gradient
        optimizer.step()
    return p


declare_sample("Adam", _stepped, [adam_update], [(constant(520, 4), constant(2, 520, 4))])
