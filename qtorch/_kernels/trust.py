"""A GPU's binary is used only after it has passed a trial on that device.

Sizes reach a kernel as plain arguments, so its binary depends only on dtypes, options and the shape
of a tile. A trial is handed the call that needs a new binary. It makes small ones like it, of
random operands and with every loop repeated, and runs them forward and backward, by the kernels and
by torch ops in float64. Each op's sample supplies its trial.
"""

import os
import signal
import threading
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from importlib.util import find_spec
from subprocess import CalledProcessError
from typing import Any

import torch
from torch import Tensor

from qtorch._core.dispatch import in_forward_mode
from qtorch._core.interrupts import interrupts_held, was_held
from qtorch._kernels.plans import forget_plans, planning

#: The environment variable that turns all these kernels off.
SWITCH = "QTORCH_DISABLE_TRITON"

#: The largest error, as a share of a result's largest entry.
_TOLERANCES = {torch.float64: 1e-10, torch.float32: 1e-4, torch.float16: 4e-3, torch.bfloat16: 3e-2}


class Draw:
    """Makes a trial's operands: the same values in both runs, but in float64 if ``exact``."""

    def __init__(self, device: torch.device, coarsest: torch.dtype, exact: bool) -> None:
        self._device, self._coarsest, self._exact = device, coarsest, exact
        self._generator = torch.Generator("cpu").manual_seed(0)

    def __call__(self, shape: Sequence[int], dtype: torch.dtype) -> Tensor:
        values = torch.randn(shape, generator=self._generator, dtype=torch.float32, device="cpu")
        return values.to(self._coarsest).to(self._device, self.dtype(dtype))

    def dtype(self, wanted: torch.dtype) -> torch.dtype:
        return torch.float64 if self._exact else wanted


#: Takes a :class:`Draw` and a kernel's arguments, and gives the results to compare.
Trial = Callable[[Draw, Sequence[Any]], Iterable[Tensor]]

TRIALS: dict[str, Trial] = {}
#: For each trial whose kernels were disabled, the reason.
FAULTS: dict[str, str] = {}
#: For a trial's name and a binary: whether that ran in it, and was right.
_verdicts: dict[tuple[str, Hashable], bool] = {}
_one_at_a_time = threading.RLock()


class _Running(threading.local):
    #: The trial whose kernels may run, "" during its run in torch ops, and None on other threads.
    name: str | None = None
    #: The binaries that the plan being made, or the whole trial, will launch.
    binaries: set[Hashable]


_running = _Running()


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def is_switched_off() -> bool:
    return os.environ.get(SWITCH, "").lower() not in ("", "0", "false", "no", "off")


def is_available() -> bool:
    return has_triton() and not is_switched_off()


def note_binary(binary: Hashable) -> None:
    """Say that the plan being made launches this."""
    _running.binaries.add(binary)


def trusted_plan(name: str, make: Callable[[], Any], call: Sequence[Any]) -> Any:
    """The plan that ``make`` compiles, or None unless all its binaries pass the named trial."""
    if _running.name is not None:
        return make() if _running.name == name else None
    if not is_available() or (name, None) in _verdicts:
        return None
    binaries = _running.binaries = set()
    try:
        plan = make()
    except Exception as error:
        _raise_unless_a_fault(error)
        _verdicts[name, None] = False  # or every new size would wait for the compiler to fail
        _report_fault(name, f"failed ({_last_line(error)})")
        return None
    return plan if admits(name, binaries, call) else None


def admits(name: str, binaries: set[Hashable], call: Sequence[Any]) -> bool:
    """Whether these binaries may run. If any is new, the named trial is held for this call."""

    def untried() -> set[Hashable]:
        return {binary for binary in binaries if (name, binary) not in _verdicts}

    if untried():
        listed = call[0] if isinstance(call[0], (list, tuple)) else ()
        tensors = [t for t in (*listed, *call) if isinstance(t, Tensor)]
        if not _can_wait(tensors[0].device) or in_forward_mode():
            planning.postponements += 1
            return False
        with _one_at_a_time:
            if wanted := untried():
                _run_trial(name, wanted, call, tensors)
    return all(_verdicts[name, binary] for binary in binaries)


def _can_wait(device: torch.device) -> bool:
    if device.type != "cuda":
        return True
    return not (torch.cuda.is_current_stream_capturing() or torch.cuda.get_sync_debug_mode())


def _run_trial(
    name: str, wanted: set[Hashable], call: Sequence[Any], tensors: list[Tensor]
) -> None:
    dtypes = [t.dtype for t in tensors] + [a for a in call if isinstance(a, torch.dtype)]
    coarsest = max(_TOLERANCES.keys() & dtypes, key=_TOLERANCES.__getitem__)
    device, ran = tensors[0].device, set[Hashable]()
    # A new thread is outside the caller's autocast, grad mode, checkpoint and function modes.
    with interrupts_held(), ThreadPoolExecutor(1) as thread:
        try:
            error = thread.submit(_compare, name, call, device, coarsest, ran).result()
            fault = None if error <= _TOLERANCES[coarsest] else f"differs from torch by {error:.1e}"
        except Exception as failure:
            _raise_unless_a_fault(failure)
            fault = f"failed ({_last_line(failure)})"
    if not (fault or wanted <= ran):
        fault = "was not reached by its trial"
    for binary in wanted | ran:
        _verdicts[name, binary] = _verdicts.get((name, binary), True) and not fault
    if fault:
        _report_fault(name, f"{fault} on {device} in {coarsest}")


def _compare(
    name: str, call: Sequence[Any], device: torch.device, coarsest: torch.dtype, ran: set[Hashable]
) -> float:
    planning.apart, _running.binaries, runs = True, ran, []
    for exact in (False, True):
        _running.name, draw = "" if exact else name, Draw(device, coarsest, exact)
        # A GPU's backward would otherwise run on another thread, outside the trial.
        with torch.autograd.set_multithreading_enabled(False):
            runs.append([t.detach().cpu().double() for t in TRIALS[name](draw, call)])
    pairs = [(a, b) for a, b in zip(*runs, strict=True) if b.numel()]
    # The operands are near 1, so a result that cancels to nothing is held to that scale.
    errors = [(a - b).abs().max() / b.abs().max().clamp(min=0.1) for a, b in pairs]
    return float(torch.stack(errors).max())


def _raise_unless_a_fault(error: Exception) -> None:
    """A full GPU is no kernel's fault. Nor is Ctrl-C, which in a terminal kills the assembler."""
    if isinstance(error, torch.OutOfMemoryError) or was_held(error):
        raise error
    for cause in (error, error.__context__):
        if isinstance(cause, CalledProcessError) and cause.returncode == -signal.SIGINT:
            raise KeyboardInterrupt from None


def _last_line(error: Exception) -> str:
    """The error's type and cause. Triton's compiler quotes the source first, and the cause last."""
    lines = str(error).strip().splitlines()
    return f"{type(error).__name__}: {lines[-1]}" if lines else type(error).__name__


def _report_fault(name: str, fault: str) -> None:
    forget_plans()
    known, FAULTS[name] = name in FAULTS, fault
    if not known:
        warnings.warn(
            f"qtorch's Triton kernel for {name} {fault}, so torch's own ops serve instead. "
            f"`qtorch doctor` checks them all, and {SWITCH}=1 turns them off",
            RuntimeWarning,
            stacklevel=2,
        )
