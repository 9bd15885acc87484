"""A GPU's kernel is used only after it has passed a trial on that device, in that dtype.

A trial runs an op on small random operands, forward and backward, by its kernels and by torch ops
in float64, and compares the two. The module that defines the op registers its trial.
"""

import os
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import in_forward_mode
from qtorch._core.numerics import widen_dtype
from qtorch._kernels.filter_rules import FilterFailure

#: The environment variable that turns all these kernels off.
SWITCH = "QTORCH_DISABLE_TRITON"

#: The largest error, as a share of a result's largest entry.
_TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-4, torch.float16: 4e-3, torch.bfloat16: 3e-2}


class Draw:
    """Makes a trial's operands: the same values in both runs, but in float64 if ``exact``."""

    def __init__(self, device: torch.device, dtype: torch.dtype, exact: bool) -> None:
        self._device, self._dtype, self._exact = device, dtype, exact
        self._generator = torch.Generator("cpu").manual_seed(0)
        self.leaves: list[Tensor] = []

    def __call__(self, *shape: int, wide: bool = False) -> Tensor:
        """An operand whose gradient is compared. ``wide`` keeps it float32 beside half types."""
        self.leaves.append(self.constant(*shape, wide=wide).requires_grad_())
        return self.leaves[-1]

    def constant(self, *shape: int, wide: bool = False) -> Tensor:
        values = torch.randn(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        dtype = widen_dtype(self._dtype) if wide else self._dtype
        return values.to(self._dtype).to(self._device, torch.float64 if self._exact else dtype)


Trial = Callable[[Draw], Sequence[Tensor]]

TRIALS: dict[str, Trial] = {}
#: For each trial whose kernels were disabled, the reason.
FAULTS: dict[str, str] = {}
#: For a trial, a device and a dtype: the kernels that ran and were right.
_passed: dict[tuple[str, torch.device, torch.dtype], frozenset[str]] = {}
_one_at_a_time = threading.Lock()


class _RunningTrial(threading.local):
    #: The trial whose kernels may run, "" during its run in torch ops, and None on other threads.
    name: str | None = None
    #: The kernels that have run in it.
    ran: set[str]


_running = _RunningTrial()


def trial(name: str) -> Callable[[Trial], Trial]:
    return lambda function: TRIALS.setdefault(name, function)


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def is_switched_off() -> bool:
    return os.environ.get(SWITCH, "").lower() not in ("", "0", "false", "no", "off")


def admits(name: str, kernel: str, operand: Tensor) -> bool:
    """Whether a kernel may run. The first call for a device and dtype runs the named trial."""
    if _running.name is not None:
        return _running.name == name
    if is_switched_off() or not has_triton():
        return False
    key = name, operand.device, operand.dtype
    if key not in _passed:
        if not _can_wait(operand.device) or in_forward_mode():
            return False
        with _one_at_a_time:
            if key not in _passed:
                _run_trial(*key)
    return kernel in _passed[key]


def guarded(name: str, kernel: str, load: Callable[[], Any], *args: Any, **kwargs: Any) -> Any:
    """A kernel's result, or None if it fails.

    It can fail after its trial, because Triton compiles it again for other sizes and layouts.
    """
    if _running.name is not None:
        _running.ran.add(kernel)
        return load()(*args, **kwargs)
    try:
        return load()(*args, **kwargs)
    except (FilterFailure, torch.OutOfMemoryError):
        raise
    except Exception as error:
        _passed.update({key: frozenset() for key in _passed if key[0] == name})
        _report_fault(name, f"failed ({_last_line(error)})")
        return None


def _can_wait(device: torch.device) -> bool:
    if device.type != "cuda":
        return True
    return not (torch.cuda.is_current_stream_capturing() or torch.cuda.get_sync_debug_mode())


def _run_trial(name: str, device: torch.device, dtype: torch.dtype) -> None:
    # A new thread is outside the caller's autocast, grad mode, checkpoint and function modes.
    with ThreadPoolExecutor(1) as thread:
        try:
            ran, error = thread.submit(_compare, name, device, dtype).result()
            fault = None if error <= _TOLERANCES[dtype] else f"differs from torch by {error:.1e}"
        except torch.OutOfMemoryError:
            raise
        except Exception as failure:
            fault = f"failed ({_last_line(failure)})"
    _passed[name, device, dtype] = frozenset() if fault else ran
    if fault:
        _report_fault(name, f"{fault} on {device} in {dtype}")


def _compare(name: str, device: torch.device, dtype: torch.dtype) -> tuple[frozenset[str], float]:
    _running.ran, runs = set(), []
    for exact in (False, True):
        _running.name, draw = "" if exact else name, Draw(device, dtype, exact)
        # A GPU's backward would otherwise run on another thread, outside the trial.
        with torch.autograd.set_multithreading_enabled(False):
            results = list(TRIALS[name](draw))
            if outputs := [t for t in results if t.grad_fn is not None]:
                upstream = [draw.constant(*t.shape).to(t.dtype) for t in outputs]
                results += torch.autograd.grad(outputs, draw.leaves, upstream)
        runs.append([t.detach().cpu().double() for t in results])
    errors = [(a - b).abs().max() / b.abs().max() for a, b in zip(*runs, strict=True)]
    return frozenset(_running.ran), float(torch.stack(errors).max())


def _last_line(error: Exception) -> str:
    """The error's type and cause. Triton's compiler quotes the source first, and the cause last."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[-1]}" if lines else type(error).__name__


def _report_fault(name: str, fault: str) -> None:
    known, FAULTS[name] = name in FAULTS, fault
    if not known:
        warnings.warn(
            f"qtorch's Triton kernel for {name} {fault}, so torch's own ops serve instead. "
            f"`qtorch doctor` checks them all, and {SWITCH}=1 turns them off",
            RuntimeWarning,
            stacklevel=2,
        )
