"""The kernels of the adaptive filters. Their plain formulas and sample are the filters' own."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from qtorch._core.numerics import next_power_of_two
from qtorch._kernels.filter_rules import FilterLayout, LMSRule, Rule, state_shapes
from qtorch._kernels.gate import Backend, Operands, kernel, numba, triton

# A stream's weights, with both sides padded to powers of two, must fit a program's registers.
_MOST_LMS_WEIGHTS = 512


def _with_masks(backend: Backend) -> Backend:
    return replace(backend, dtypes=(torch.float32, torch.float64, torch.bool), mixes_dtypes=True)


def _filter_call(
    owner: object,
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    paired: Tensor | None,
    trajectory: bool,
    paused: tuple[Tensor, Tensor] | None,
) -> Operands[tuple[Tensor, Tensor | None]]:
    """An adaptive filter's output and, if wanted, its weights after each sample.

    It adapts where ``paired`` is true, and raises :class:`FilterFailure` if a sample breaks it.
    ``paused`` is a buffer and its next value, to store with the rest of the state or not at all.
    Working memory is kept for as long as ``owner`` lives.
    """
    times = (*layout.leading, x.shape[-3] if x.ndim > 2 else 0)
    fit = x.shape == (*times, layout.inputs, 4) and x.dtype == buffers["weight"].dtype
    reads, writes = [x], []
    if d is not None:
        fit = fit and d.shape == (*times, layout.outputs, 4) and d.dtype == x.dtype
        reads.append(d)
    if paired is not None:
        fit = fit and paired.shape == times and paired.dtype == torch.bool
        reads.append(paired)
    if paused is not None:
        fit = fit and paused[0].shape == paused[1].shape == layout.leading
        writes.append(paused[0])
        reads.append(paused[1])
    for name, expected in state_shapes(layout, rule).items():
        buffer = buffers[name]
        fit = fit and buffer.shape == expected
        if 0 not in expected:
            writes.append(buffer)
    return Operands(x.numel() // 4, fit, reads, writes)


run_filter = kernel(
    "run_filter", cpu=_with_masks(numba("filters.launch:run_filter", fewest=0)), cached=False
)(_filter_call)


@kernel("run_lms", cuda=_with_masks(triton("lms:run_lms")), cached=False)
def run_lms(*arguments: Any) -> Operands[tuple[Tensor, Tensor | None]]:
    """:func:`run_filter` for a small QLMS, with no activation, longer horizon or trajectory."""
    call, (_, layout, rule, *_, trajectory, _) = _filter_call(*arguments), arguments
    terms = math.prod(layout.weight_shape) // (4 * layout.outputs)
    padded = next_power_of_two(layout.outputs) * next_power_of_two(terms)
    plain = type(rule) is LMSRule and layout.horizon == 1 and not (layout.squashed or trajectory)
    call.fit = call.fit and plain and padded <= _MOST_LMS_WEIGHTS
    return call
