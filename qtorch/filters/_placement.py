"""Running a filter on the CPU when its own device has no kernel for the call.

A loop over samples in torch ops costs a GPU dozens of launches for each. Copying the signals and
the state both ways costs a few for the whole call.
"""

from collections.abc import Callable, Mapping

from torch import Tensor

from qtorch._core.devices import has_float64
from qtorch._core.dispatch import is_plain, tracks_derivatives
from qtorch._kernels.filter_rules import FilterLayout, Rule, has_tensor_settings
from qtorch._ops.filters import run_lms
from qtorch.filters._state import store

_Result = tuple[Tensor, Tensor | None]


def suits_the_cpu(
    layout: FilterLayout,
    rule: Rule,
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    trace: bool,
) -> bool:
    """Whether the device lacks float64, or only the CPU has a kernel for this call."""
    if not has_float64(x.device):
        return True
    tensors = [t for t in (x, d, *buffers.values()) if t is not None]
    if has_tensor_settings(rule) or tracks_derivatives(*tensors) or not is_plain(*tensors):
        return False
    return run_lms.plan(None, layout, rule, buffers, x, d, None, trace, None) is None


def on_the_cpu(
    run: Callable[[Mapping[str, Tensor], Tensor, Tensor | None, bool], _Result],
    buffers: Mapping[str, Tensor],
    x: Tensor,
    d: Tensor | None,
    trace: bool,
) -> _Result:
    """Call ``run`` on copies, and bring back its results and then the state."""
    copies = {name: buffer.cpu() for name, buffer in buffers.items() if buffer is not None}
    y, weights = run(copies, x.cpu(), None if d is None else d.cpu(), trace)
    results = y.to(x.device), None if weights is None else weights.to(x.device)
    changed = {name: copy for name, copy in copies.items() if copy is not buffers[name]}
    if d is None:  # unchanged, and storing it would cut any graph that it came from
        changed.pop("weight", None)
    store(buffers, changed)
    return results
