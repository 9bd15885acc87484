"""The one place that decides whether a kernel runs."""

import importlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Generic, ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.autograd.graph import increment_version

from qtorch._core.dispatch import ORDINARY_TYPES, in_forward_mode, is_intercepted
from qtorch._kernels import trust

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


#: The dtypes of the kernels that compute in at least float32, whatever they load and store.
WITH_BFLOAT16 = (torch.float32, torch.float64, torch.bfloat16)

# Triton's kernels count quaternions in 32 bits, with room to spare. Addresses take 64.
_MOST_ON_A_GPU = 2**28


@dataclass(slots=True)
class Operands(Generic[_Result]):
    """A call as the gate sees it. The type argument is the kernel's result."""

    #: The amount of work, to compare with :attr:`Backend.fewest`.
    quaternions: int
    #: Whether every operand's size and layout is what the kernel assumes, given the others'.
    fit: bool
    reads: Sequence[Tensor]
    #: The caller's tensors that change in place. A kernel that raises leaves them as they were.
    writes: Sequence[Tensor] = ()


@dataclass(frozen=True)
class Backend:
    """A kernel's implementation for one type of device, and the calls that it is good for."""

    #: ``"module:function"`` below ``qtorch._kernels``. It is imported on first use.
    path: str
    #: The fewest quaternions on which it beats torch ops.
    fewest: int = 0
    dtypes: tuple[torch.dtype, ...] = (torch.float32, torch.float64)
    #: Whether the operands' dtypes may differ from one another.
    mixes_dtypes: bool = False
    #: The name of the trial in :mod:`.trust` that it must pass first, if any.
    trial: str | None = None

    @cached_property
    def function(self) -> Callable[..., Any]:
        if self.trial is None:
            return self._load()
        return partial(trust.guarded, self.trial, self.path, self._load)

    def _load(self) -> Callable[..., Any]:
        module, name = self.path.split(":")
        return getattr(importlib.import_module(f"qtorch._kernels.{module}"), name)


def triton(path: str, trial: str, *, halves: bool = True, mixes_dtypes: bool = False) -> Backend:
    """The backend for a function below ``qtorch._kernels.cuda``, which must pass ``trial``."""
    dtypes = (*WITH_BFLOAT16, torch.float16) if halves else (torch.float32, torch.float64)
    return Backend(f"cuda.{path}", 1, dtypes, mixes_dtypes, trial)


class Kernel(Generic[_Arguments, _Result]):
    """A function of tensors that returns None where the caller must use torch ops instead."""

    def __init__(
        self, describe: Callable[_Arguments, Operands[_Result]], backends: dict[str, Backend]
    ) -> None:
        self.name, self.__doc__ = describe.__name__, describe.__doc__
        self.backends, self._describe = backends, describe

    def __call__(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result | None:
        if is_intercepted():  # first, as reading the sizes would make them static in a trace
            return None
        operands = self._describe(*args, **kwargs)
        backend = self._backend_for(operands, torch.is_grad_enabled(), in_forward_mode())
        if backend is None:
            return None
        result: _Result | None = backend.function(*args, **kwargs)
        if result is None:
            return None
        if operands.writes:
            increment_version(operands.writes)
        if _recordings:
            self._record(backend)
        return result

    def run_accepted(self, first: Tensor, *others: Any) -> _Result:
        """Run a call that :meth:`accepts` has just passed, and that changes nothing in place.

        A GPU's kernel may still fail, and then the result is None.
        """
        backend = self.backends["cpu" if first.is_cpu else first.device.type]
        if _recordings:
            self._record(backend)
        return backend.function(first, *others)

    def _record(self, backend: Backend) -> None:
        for counts, by_path in _recordings.values():
            counts[backend.path if by_path else self.name] += 1

    def accepts(self, *args: _Arguments.args, **kwargs: _Arguments.kwargs) -> bool:
        """Whether this call would run inside a Function's forward, which records no derivative."""
        if is_intercepted():
            return False
        return self._backend_for(self._describe(*args, **kwargs), False, False) is not None

    def could_take(self, operand: Tensor) -> bool:
        """Whether a backend takes this operand's type, dtype and device. It is safe to trace."""
        backend = self.backends.get("cpu" if operand.is_cpu else operand.device.type)
        ordinary = type(operand) in ORDINARY_TYPES
        return ordinary and backend is not None and operand.dtype in backend.dtypes

    def _backend_for(
        self, operands: Operands[_Result], reverse_mode: bool, forward_mode: bool
    ) -> Backend | None:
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
                or (reverse_mode and tensor.requires_grad)
                or not _holds_its_values(tensor)
                or (forward_mode and unpack_dual(tensor).tangent is not None)
            ):
                return None
        if backend.trial is None:
            return backend
        fits = operands.quaternions <= _MOST_ON_A_GPU
        return backend if fits and trust.admits(backend.trial, backend.path, first) else None


def is_quaternion(tensor: Tensor) -> bool:
    return tensor.ndim > 0 and tensor.shape[-1] == 4


def _holds_its_values(tensor: Tensor) -> bool:
    try:
        # FSDP frees a tensor's storage but leaves its shape as it was.
        allocated = tensor.untyped_storage().data_ptr() != 0 or tensor.numel() == 0
    except RuntimeError:  # Sparse and batched tensors have no storage, nor have autograd's zeros.
        return False
    return allocated and not tensor.is_neg()


#: Every kernel, by name.
KERNELS: dict[str, Kernel[..., Any]] = {}


def kernel(
    **backends: Backend,
) -> Callable[[Callable[_Arguments, Operands[_Result]]], Kernel[_Arguments, _Result]]:
    """Make a kernel of a function that describes its calls, with a backend for each device type."""

    def register(describe: Callable[_Arguments, Operands[_Result]]) -> Kernel[_Arguments, _Result]:
        KERNELS[describe.__name__] = made = Kernel(describe, backends)
        return made

    return register


_recordings: dict[object, tuple[Counter[str], bool]] = {}


@contextmanager
def recording(by_path: bool = False) -> Iterator[Counter[str]]:
    """Count the kernels that run in this block, on any thread, by name or backend's path."""
    key = object()
    _recordings[key] = Counter(), by_path
    try:
        yield _recordings[key][0]
    finally:
        del _recordings[key]


@contextmanager
def without_kernels() -> Iterator[None]:
    """Leave everything to torch ops in this block, on every thread."""
    backends = {kernel: kernel.backends for kernel in KERNELS.values()}
    try:
        for kernel in backends:
            kernel.backends = {}
        yield
    finally:
        for kernel, own in backends.items():
            kernel.backends = own
