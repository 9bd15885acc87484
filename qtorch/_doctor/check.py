"""How a row of the table of cases is run on a device, and judged."""

import copy
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from qtorch._cases.case import Case
from qtorch._core.lazy_imports import import_compiler
from qtorch._doctor.precisions import EXACT, Precision
from qtorch._kernels.gate import recording, without_kernels

_STAGES = ("values", "gradients", "second derivatives")
# Errors are relative to a tensor's size, but to no less than this share of the largest tensor in
# its stage. Some derivatives are zero by cancellation, such as that of a bias before a norm.
_FLOORS = (1e-12, 0.05, 0.05)
_MAX_TOLERANCE = 0.25
_LIBRARIES = {"cpu": "Numba", "cuda": "Triton"}


class Outcome(NamedTuple):
    #: By the precision's name: the largest error, or None if the check raised.
    errors: dict[str, float | None]
    #: The kernels that ran in the first precision, or "torch".
    backend: str
    faults: list[str]


def examine(case: Case, device: torch.device, precisions: Sequence[Precision]) -> Outcome:
    """Compare each precision on the device with torch ops on the CPU in float64."""
    errors: dict[str, float | None] = {}
    faults, backend = [], ""
    import_compiler()
    with warnings.catch_warnings(action="ignore"):
        try:
            with without_kernels():
                subject = _Subject(case)
                expected = subject.run(torch.device("cpu"), EXACT)
        except Exception as error:
            return Outcome({}, "", [f"the reference: {_summary(error)}"])
        for precision in precisions:
            if precision.is_half and not case.has_half(device):
                continue
            try:
                with recording(by_path=True) as kernels:
                    found = subject.run(device, precision)
                stages = list(map(_error, found, expected, _FLOORS))
                backend = backend or _backend(kernels)
            except Exception as error:
                errors[precision.name] = None
                faults.append(f"{precision.name}: {_summary(error)}")
                continue
            errors[precision.name] = max(stages)
            limit = min(precision.tolerance * case.slack, _MAX_TOLERANCE)
            faults += [
                f"{precision.name}: {stage} differ by {error:.1e}, above {limit:.0e}"
                for stage, error in zip(_STAGES, stages, strict=False)
                if error > limit
            ]
    return Outcome(errors, backend, faults)


class _Subject:
    """A row's function and inputs, with values that every precision holds exactly."""

    def __init__(self, case: Case) -> None:
        self._derivatives = case.differentiable
        torch.manual_seed(0)
        self._function, inputs = case.build(torch.float32)
        self._inputs = [_rounded(x) for x in inputs]
        for tensor in self._function.state_dict().values() if case.module else ():
            tensor.copy_(_rounded(tensor))

    def run(self, device: torch.device, precision: Precision) -> list[list[Tensor]]:
        """The results of each of the stages."""
        with precision.switches():
            stages = self._first_order(device, precision)
            if self._derivatives:
                stages.append(self._second_order(device, precision))
        return [[t.detach().cpu().double() for t in stage if t.numel()] for stage in stages]

    def _first_order(self, device: torch.device, precision: Precision) -> list[list[Tensor]]:
        function = self._placed(device, precision)
        outputs, leaves = self._call(function, device, precision)
        state = list(function.buffers()) if isinstance(function, nn.Module) else []
        if not self._derivatives:
            return [outputs + state]
        return [outputs + state, _gradients(outputs, leaves, _directions(outputs))]

    def _second_order(self, device: torch.device, precision: Precision) -> list[Tensor]:
        function = self._placed(device, precision)
        cudnn = torch.backends.cudnn
        enabled = cudnn.enabled
        # cuDNN's recurrent layers have no double backward.
        cudnn.enabled = enabled and not hasattr(function, "bidirectional")
        try:
            outputs, leaves = self._call(function, device, precision)
            upstream = [t.requires_grad_() for t in _directions(outputs)]
            gradients = _gradients(outputs, leaves, upstream, create_graph=True)
            return _gradients(gradients, leaves + upstream, _directions(gradients))
        finally:
            cudnn.enabled = enabled

    def _placed(self, device: torch.device, precision: Precision) -> Callable[..., Any]:
        if isinstance(self._function, nn.Module):
            return copy.deepcopy(self._function).to(precision.dtype).to(device)
        return self._function

    def _call(
        self, function: Callable[..., Any], device: torch.device, precision: Precision
    ) -> tuple[list[Tensor], list[Tensor]]:
        """The outputs, and the tensors that they can be differentiated by."""
        dtypes = [precision.dtype if x.is_floating_point() else x.dtype for x in self._inputs]
        inputs = [x.to(d, copy=True).to(device) for x, d in zip(self._inputs, dtypes, strict=True)]
        leaves = [x.requires_grad_(self._derivatives) for x in inputs if x.is_floating_point()]
        if isinstance(function, nn.Module):
            leaves += function.parameters()
        with precision.autocasting(device):
            return _tensors(function(*inputs)), leaves


def _backend(paths: Iterable[str]) -> str:
    modules: dict[str, set[str]] = {}
    for path in paths:
        package, module, *_ = path.partition(":")[0].split(".")
        modules.setdefault(_LIBRARIES[package], set()).add(module)
    parts = [f"{library} ({', '.join(sorted(names))})" for library, names in modules.items()]
    return ", ".join(parts) or "torch"


def _gradients(
    outputs: list[Tensor], leaves: list[Tensor], upstream: list[Tensor], create_graph: bool = False
) -> list[Tensor]:
    used = [pair for pair in zip(outputs, upstream, strict=True) if pair[0].requires_grad]
    roots, directions = zip(*used, strict=True)
    found = torch.autograd.grad(
        roots, leaves, directions, create_graph=create_graph, materialize_grads=True
    )
    return list(found)


def _directions(tensors: list[Tensor]) -> list[Tensor]:
    """Random tensors like these to differentiate along, the same on every device."""
    generator = torch.Generator().manual_seed(1)
    drawn = [_rounded(torch.randn(t.shape, generator=generator)) for t in tensors]
    return [d.to(t.dtype).to(t.device) for d, t in zip(drawn, tensors, strict=True)]


def _rounded(tensor: Tensor) -> Tensor:
    """Values that float16 and bfloat16 both hold exactly, so every precision gets the same."""
    return tensor.bfloat16().half().float() if tensor.is_floating_point() else tensor


def _tensors(result: Any) -> list[Tensor]:
    if isinstance(result, Tensor | float):
        return [torch.as_tensor(result)]
    return [] if result is None else [tensor for part in result for tensor in _tensors(part)]


def _error(found: list[Tensor], expected: list[Tensor], floor: float) -> float:
    """The largest difference as a share of its tensor's largest entry. A NaN counts as infinite."""
    if [t.shape for t in found] != [t.shape for t in expected]:
        return torch.inf
    sizes = torch.stack([t.abs().max() for t in expected])
    differences = torch.stack([(a - b).abs().max() for a, b in zip(found, expected, strict=True)])
    errors = differences / sizes.clamp(min=floor * float(sizes.max()))
    return float(errors.nan_to_num(torch.inf, torch.inf).max())


def _summary(error: Exception) -> str:
    return f"{type(error).__name__}: {str(error).strip()}".splitlines()[0]
