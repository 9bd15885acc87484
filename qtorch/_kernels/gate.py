"""The one place that decides whether a kernel runs."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar, TypeVarTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import increment_version

from qtorch._core.dispatch import ORDINARY_TYPES, in_forward_mode, is_intercepted
from qtorch._core.interrupts import import_whole
from qtorch._kernels import numba_switch, trust
from qtorch._kernels.plans import Plans, forget_plans

_Arguments = TypeVarTuple("_Arguments")
_Result = TypeVar("_Result")


_FULL = (torch.float32, torch.float64)

#: The quaternions in any one operand of a Triton kernel, which counts their components in 32 bits.
MOST_ON_A_GPU = 2**28


@dataclass(slots=True)
class Operands(Generic[_Result]):
    """A call as the gate sees it. The type argument is the kernel's result."""

    #: The amount of work, to compare with :attr:`Backend.fewest`.
    quaternions: int
    #: Whether every operand's size and layout is what the kernel assumes, given the others'.
    fit: bool
    reads: Sequence[Tensor]
    #: The caller's tensors that change in place. A kernel that raises leaves them as they were.
    #: If its plans are cached, they are its first arguments.
    writes: Sequence[Tensor] = ()


@dataclass(frozen=True)
class Backend:
    """A kernel's implementation for one type of device, and the calls that it is good for."""

    #: ``"module:function"`` below ``qtorch._kernels``. It is imported on first use.
    path: str
    #: The fewest quaternions on which it beats torch ops.
    fewest: int
    #: A kernel that loads and stores a half type computes in float32.
    dtypes: tuple[torch.dtype, ...]
    #: Whether the operands' dtypes may differ from one another.
    mixes_dtypes: bool
    #: Whether it must first pass a trial, as a GPU's must: see :mod:`.trust`. Its function is then
    #: a planner, which compiles for a call's layout, and returns a function of the same arguments.
    tried: bool

    def is_available(self) -> bool:
        """Whether its compiler is installed and switched on."""
        return trust.is_available() if self.tried else numba_switch.is_available()

    def load(self) -> Callable[..., Any]:
        return getattr(*self._place)

    @cached_property
    def _place(self) -> tuple[Any, str]:
        module, name = self.path.split(":")
        return import_whole(f"qtorch._kernels.{module}"), name


def numba(
    path: str, *, fewest: int = 2**9, halves: bool = True, mixes_dtypes: bool = False
) -> Backend:
    """The backend for a function below ``qtorch._kernels.cpu``.

    Work below the default ``fewest`` does not repay the half second that loading Numba takes.
    """
    dtypes = (*_FULL, torch.bfloat16) if halves else _FULL
    return Backend(f"cpu.{path}", fewest, dtypes, mixes_dtypes, tried=False)


def triton(path: str, *, halves: bool = True, mixes_dtypes: bool = False) -> Backend:
    """The backend for a planner below ``qtorch._kernels.cuda``."""
    dtypes = (*_FULL, torch.bfloat16, torch.float16) if halves else _FULL
    return Backend(f"cuda.{path}", 1, dtypes, mixes_dtypes, tried=True)


class Kernel(Generic[*_Arguments, _Result]):
    """A function of tensors that returns None where the caller must use torch ops instead."""

    #: The name of its trial, which its op's sample sets.
    trial: str
    #: How many leading arguments the trial is not handed, as the op's forward kernel lacks them.
    skips = 0

    def __init__(
        self,
        name: str,
        describe: Callable[[*_Arguments], Operands[_Result]],
        backends: dict[str, Backend],
        cached: bool,
    ) -> None:
        self.name, self.__doc__ = name, describe.__doc__
        self.backends, self._cached = backends, cached
        self._describe: Callable[..., Operands[_Result]] = describe
        #: From a call's arguments to the function that runs it, or None. That serves every call of
        #: the same signature in which no derivative is recorded, as in a Function's forward.
        self.plan = Plans(self._plan).find if cached else self._plan

    def __call__(self, *args: *_Arguments) -> _Result | None:
        if self._cached and not (torch.is_grad_enabled() or in_forward_mode()):
            run = self.plan(*args)
        elif is_intercepted() or _is_differentiated(call := self._describe(*args)):
            return None
        else:
            run = self.plan(*args) if self._cached else self._bind(call, args)
        return None if run is None else run(*args)

    def _plan(self, *arguments: Any) -> Callable[..., _Result] | None:
        return None if is_intercepted() else self._bind(self._describe(*arguments), arguments)

    def _bind(
        self, call: Operands[_Result], arguments: Sequence[Any]
    ) -> Callable[..., _Result] | None:
        if (backend := self._backend_for(call)) is None:
            return None
        function = self._trusted_plan(backend, arguments) if backend.tried else backend.load()
        if function is None:
            return None
        if not (call.writes or _recordings):
            return function
        # A cached plan must not keep this call's tensors.
        writes, cached = len(call.writes), self._cached
        written = () if cached else call.writes

        def run(*arguments: Any) -> _Result:
            result: _Result = function(*arguments)
            if writes:
                increment_version(arguments[:writes] if cached else written)
            if _recordings:
                for counts, by_path in _recordings.values():
                    counts[backend.path if by_path else self.name] += 1
            return result

        return run

    def _trusted_plan(
        self, backend: Backend, arguments: Sequence[Any]
    ) -> Callable[..., _Result] | None:
        call = arguments[self.skips :]
        return trust.trusted_plan(self.trial, lambda: backend.load()(*arguments), call)

    def could_take(self, operand: Tensor) -> bool:
        """Whether a backend takes this operand's type, dtype and device. Trace it only on a CPU."""
        backend = self.backends.get("cpu" if operand.is_cpu else operand.device.type)
        if backend is None or type(operand) not in ORDINARY_TYPES:
            return False
        return operand.dtype in backend.dtypes and backend.is_available()

    def _backend_for(self, operands: Operands[_Result]) -> Backend | None:
        if not operands.fit:
            return None
        first = operands.reads[0]
        on_cpu, dtype = first.is_cpu, first.dtype
        backend = self.backends.get("cpu" if on_cpu else first.device.type)
        if backend is None or operands.quaternions < backend.fewest or dtype not in backend.dtypes:
            return None
        dtypes = backend.dtypes if backend.mixes_dtypes else (dtype,)
        for tensor in (*operands.reads, *operands.writes):
            if (
                type(tensor) not in ORDINARY_TYPES
                or not (tensor.is_cpu if on_cpu else tensor.device == first.device)
                or tensor.dtype not in dtypes
                or not holds_its_values(tensor)
            ):
                return None
        if not backend.tried:
            return backend if numba_switch.is_available() else None
        sizes = [t.numel() // 4 for t in operands.reads]
        return backend if max(operands.quaternions, *sizes) <= MOST_ON_A_GPU else None


def _is_differentiated(call: Operands[Any]) -> bool:
    reverse_mode, forward_mode = torch.is_grad_enabled(), in_forward_mode()
    for tensor in (*call.reads, *call.writes):
        if reverse_mode and tensor.requires_grad:
            return True
        if forward_mode and holds_its_values(tensor) and unpack_dual(tensor).tangent is not None:
            return True
    return False


def is_quaternion(tensor: Tensor) -> bool:
    return tensor.ndim > 0 and tensor.shape[-1] == 4


def can_cast(tensor: Tensor, dtype: torch.dtype) -> bool:
    """Only a GPU's kernels cast, and they compute in float32 unless they read float64."""
    return tensor.dtype == dtype or not (tensor.is_cpu or torch.float64 in (tensor.dtype, dtype))


def holds_its_values(tensor: Tensor) -> bool:
    try:
        # FSDP frees a tensor's storage but leaves its shape as it was.
        allocated = tensor.untyped_storage().data_ptr() != 0 or tensor.numel() == 0
    except RuntimeError:  # Sparse and batched tensors have no storage, nor have autograd's zeros.
        return False
    return allocated and not tensor.is_neg()


AnyKernel = Kernel[*tuple[Any, ...], Any]

#: Every kernel, by name.
KERNELS: dict[str, AnyKernel] = {}


def kernel(
    name: str, *, cpu: Backend | None = None, cuda: Backend | None = None, cached: bool = True
) -> Callable[[Callable[[*_Arguments], Operands[_Result]]], Kernel[*_Arguments, _Result]]:
    """Make a kernel of a function that describes its calls, with a backend for each device type.

    Its plans are ``cached``, unless its arguments differ at every call or have no signature.
    """

    backends = {device: given for device, given in (("cpu", cpu), ("cuda", cuda)) if given}

    def register(
        describe: Callable[[*_Arguments], Operands[_Result]],
    ) -> Kernel[*_Arguments, _Result]:
        KERNELS[name] = made = Kernel(name, describe, backends, cached)
        return made

    return register


_recordings: dict[object, tuple[Counter[str], bool]] = {}


@contextmanager
def recording(by_path: bool = False) -> Iterator[Counter[str]]:
    """Count the kernels of the calls that start in this block, on any thread, by name or path."""
    key = object()
    _recordings[key] = Counter(), by_path
    forget_plans()  # only those made meanwhile pay for counting
    try:
        yield _recordings[key][0]
    finally:
        del _recordings[key]
        forget_plans()


@contextmanager
def without_kernels() -> Iterator[None]:
    """Leave everything to torch ops in this block, on every thread."""
    backends = {kernel: kernel.backends for kernel in KERNELS.values()}
    try:
        for kernel in backends:
            kernel.backends = {}
        forget_plans()
        yield
    finally:
        for kernel, own in backends.items():
            kernel.backends = own
        forget_plans()
