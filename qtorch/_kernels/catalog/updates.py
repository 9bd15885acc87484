"""The kernels that change state in place: Adam's and the filters'."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from qtorch._core.numerics import next_power_of_two
from qtorch._kernels.filter_rules import FilterLayout, LMSRule, Rule, state_shapes
from qtorch._kernels.gate import Backend, Operands, is_quaternion, kernel, triton


class AdamSettings(NamedTuple):
    """The numbers of one step. Each weight is the new value's share of a moving average."""

    mean_weight: float
    square_weight: float
    #: The bias correction of the second moment's root.
    correction: float
    eps: float
    #: Minus the learning rate, over the bias correction of the mean.
    rate: float
    #: The gradient's share in the step, beside the mean's. Nesterov's momentum has one.
    lookahead: float = 0


# A layer with a weight this large has usually loaded Numba already, so Adam does not pay for that.
@kernel(cached=False, cpu=Backend("cpu.adam:update", fewest=2**9))
def adam_update(
    p: Tensor, grad: Tensor, mean: Tensor, square: Tensor, settings: AdamSettings
) -> Operands[Literal[True]]:
    """Move ``p`` and its moments in place. ``square`` has one entry for each quaternion."""
    shape, written = p.shape, (p, mean, square)
    fit = is_quaternion(p) and grad.shape == mean.shape == shape
    fit = fit and square.shape == (*shape[:-1], 1) and all(map(Tensor.is_contiguous, written))
    return Operands(square.numel(), fit, (grad,), written)


_FILTER_DTYPES = (torch.float32, torch.float64, torch.bool)
# A stream's weights, with both sides padded to powers of two, must fit a program's registers.
_MOST_LMS_WEIGHTS = 512


@kernel(
    cached=False,
    cpu=Backend("cpu.filters.launch:run_filter", dtypes=_FILTER_DTYPES, mixes_dtypes=True),
)
def run_filter(
    owner: object,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
) -> Operands[tuple[Tensor, Tensor | None]]:
    """An adaptive filter's output and, if wanted, its weights after each sample.

    It adapts where ``paired`` is true, and raises :class:`FilterFailure` if a sample breaks it.
    Working memory is kept for as long as ``owner`` lives.
    """
    return _filter_call(layout, rule, buffers, x, d, paired)


@kernel(
    cached=False,
    cuda=replace(triton("lms:run_lms", "QLMS", mixes_dtypes=True), dtypes=_FILTER_DTYPES),
)
def run_lms(
    owner: object,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
) -> Operands[tuple[Tensor, Tensor | None]]:
    """:func:`run_filter` for a small QLMS, with no activation, longer horizon or trajectory."""
    call = _filter_call(layout, rule, buffers, x, d, paired)
    terms = math.prod(layout.weight_shape) // (4 * layout.outputs)
    padded = next_power_of_two(layout.outputs) * next_power_of_two(terms)
    plain = type(rule) is LMSRule and layout.horizon == 1 and not (layout.squashed or trajectory)
    call.fit = call.fit and plain and padded <= _MOST_LMS_WEIGHTS
    return call


def _filter_call(
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
) -> Operands[tuple[Tensor, Tensor | None]]:
    times = (*layout.leading, x.shape[-3] if x.ndim > 2 else 0)
    fit = x.shape == (*times, layout.inputs, 4) and x.dtype == buffers["weight"].dtype
    reads, writes = [x], []
    if d is not None:
        fit = fit and d.shape == (*times, layout.outputs, 4) and d.dtype == x.dtype
        reads.append(d)
    if paired is not None:
        fit = fit and paired.shape == times and paired.dtype == torch.bool
        reads.append(paired)
    for name, expected in state_shapes(layout, rule).items():
        buffer = buffers[name]
        fit = fit and buffer.shape == expected
        if 0 not in expected:
            writes.append(buffer)
    return Operands(x.numel() // 4, fit, reads, writes)
