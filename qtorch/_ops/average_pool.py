"""torch's average pooling of a feature map, as one Function.

Recorded op by op, the views between quaternion and real maps would be most of a small call's time.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from qtorch._core.compat import direct_apply, in_forward_mode
from qtorch._core.dispatch import autocast_state, is_plain
from qtorch._kernels.plans import Plans
from qtorch._ops.feature_maps import Views, as_quaternion, as_real, views_for


class _Plan(NamedTuple):
    pool: Any
    gradient: Any
    #: All of torch's arguments after the input.
    options: tuple[Any, ...]
    #: Those of the input and of the output.
    views: tuple[Views, Views]


def average_pool(
    input: Tensor, spatial: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> Tensor | None:
    """The result for torch's arguments, or None if plain ops must give it."""
    plan = _PLANS.find(input, (spatial, args, *kwargs.items()))
    return None if plan is None or in_forward_mode() else _apply(input, plan)


def spoils_gradient(
    input: Tensor, spatial: int, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> bool:
    """With padding, torch 2.11's CUDA gradient is wrong on channels-last images and sequences."""
    if spatial == 3 or not isinstance(input, Tensor) or not input.is_cuda:
        return False
    padding = args[2] if len(args) > 2 else kwargs.get("padding", 0)
    return any(padding) if isinstance(padding, (tuple, list)) else bool(padding)


def _options(
    kernel_size: Any,
    stride: Any = (),
    padding: Any = 0,
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> tuple[Any, ...]:
    stride = () if stride is None else stride
    return kernel_size, stride, padding, ceil_mode, count_include_pad, divisor_override


def _plan(input: Any, call: Any) -> _Plan | None:
    spatial, args, *kwargs = call
    fits = isinstance(input, Tensor) and (input.is_cpu or input.is_cuda)
    fits = fits and input.is_floating_point()
    if not (fits and input.ndim == spatial + 3 and input.shape[-1] == 4 and input.numel()):
        return None
    real, flat, name = as_real(input.detach()), spatial == 1, f"avg_pool{max(spatial, 2)}d"
    # On no samples, torch checks the options and gives the sizes.
    empty = getattr(functional, f"avg_pool{spatial}d")(real[:0], *args, **dict(kwargs))
    # Autocast may widen the result.
    if empty.dtype != input.dtype or spoils_gradient(input, spatial, args, dict(kwargs)):
        return None
    options = _options(*args, **dict(kwargs))
    if flat:
        options = *map(_with_height, options[:3], (1, 1, 0)), *options[3:]
    own, pooled = (
        views_for((*real.shape[:2], *[1] * flat, *t.shape[2:]), flat) for t in (real, empty)
    )
    gradient = getattr(torch.ops.aten, f"{name}_backward").default
    return _Plan(getattr(functional, name), gradient, options, (own, pooled))


def _with_height(size: Any, height: int) -> tuple[int, ...]:
    sizes = size if isinstance(size, tuple) else (size,)
    return (height, *sizes) if sizes else ()


_PLANS = Plans(_plan, autocast_state)


class _AveragePool(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, input: Tensor, plan: _Plan) -> Tensor:
        pool, _, options, (own, pooled) = ctx.plan = plan
        ctx.save_for_backward(input)
        # Autograd forbids in-place ops on a view that a Function returns.
        return pooled.quaternion(pool(own.real(input), *options)).detach()

    @staticmethod
    def backward(ctx: Any, g: Tensor) -> tuple[Tensor, None]:
        (_, gradient, options, (own, pooled)), (input,) = ctx.plan, ctx.saved_tensors
        if not torch.is_grad_enabled() and is_plain(g):
            return own.quaternion(gradient(pooled.real(g), own.real(input), *options)), None
        maps = (as_real(t.unsqueeze(2) if t.ndim == 4 else t) for t in (g, input))
        return as_quaternion(gradient(*maps, *options)).view_as(input), None


_apply = direct_apply(_AveragePool)
