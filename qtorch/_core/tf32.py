"""TF32, in which a GPU rounds the float32 operands of a product to ten bits.

torch has two sets of switches. Kernels obey ``fp32_precision``: an op's, or if that is "none" its
backend's, or else torch's own. The older ones, such as ``allow_tf32``, keep a value of their own,
overwrite the ops' when set, and raise when read if the two sets disagree.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor

from qtorch._core.compat import constant_when_compiled

_Result = TypeVar("_Result")

_backends: Any = torch.backends
_cudnn, _mkldnn = _backends.cudnn, _backends.mkldnn
# The last is the CPU's, which torch.set_float32_matmul_precision writes too.
_OPS = (_backends.cuda.matmul, _cudnn.conv, _cudnn.rnn, _mkldnn.matmul)


def _reader(op: Any) -> Callable[[], str]:
    """Reads in a third of the time, by skipping the lookup that fails before ``__getattr__``."""
    return partial(getattr(type(op), "__getattr__", getattr), op, "fp32_precision")


_matmul_precision, _convolution_precision = map(_reader, _OPS[:2])
_has_tf32: dict[int | None, bool] = {}


def products_use_tf32(tensor: Tensor) -> bool:
    """Whether matrix products round this tensor. They do only if the user asks."""
    return _is_gpu_float32(tensor) and matmul_switch_is_on() and has_tf32(tensor.device.index)


def convolutions_use_tf32(tensor: Tensor) -> bool:
    """Whether convolutions round this tensor. cuDNN's do unless the user asks otherwise."""
    return _is_gpu_float32(tensor) and convolution_switch_is_on() and has_tf32(tensor.device.index)


def beyond_tf32(tensor: Tensor) -> Tensor:
    """The tensor in float64 where products would round it, for results that need every digit."""
    return tensor.double() if products_use_tf32(tensor) else tensor


def _is_gpu_float32(tensor: Tensor) -> bool:
    # Meta tensors stand in for a GPU's when operations are counted.
    return tensor.dtype == torch.float32 and (tensor.is_cuda or tensor.is_meta)


@constant_when_compiled
def has_tf32(index: int | None) -> bool:
    """Whether this GPU can round. One that is not there, such as meta, counts as a recent one."""
    found = _has_tf32.get(index)
    if found is None:
        if index is None or index >= torch.cuda.device_count():
            found = True
        elif torch.version.hip:  # only the MI300 and MI350 series
            name = torch.cuda.get_device_properties(index).gcnArchName
            found = name.startswith(("gfx94", "gfx95"))
        else:
            found = torch.cuda.get_device_properties(index).major >= 8
        _has_tf32[index] = found
    return found


@constant_when_compiled
def matmul_switch_is_on() -> bool:
    return _matmul_precision() == "tf32"


@constant_when_compiled
def convolution_switch_is_on() -> bool:
    if not _cudnn.enabled:  # torch then convolves by matrix products
        return _matmul_precision() == "tf32"
    # On ROCm, torch does not pass cuDNN's switch on to MIOpen.
    return _convolution_precision() == "tf32" and not torch.version.hip


class _Switches(NamedTuple):
    """What the switches hold themselves, and not what they inherit."""

    old_matmul: str
    old_cudnn: bool
    cuda: str
    #: One for each of ``_OPS``. None is the value that cuDNN's ops start with in torch 2.13: they
    #: inherit, or else are "tf32". No setter can bring it back, so it is best left in place.
    ops: tuple[str | None, ...]


def _take() -> _Switches:
    """Read the switches. That takes changing them, so :func:`_put` must follow."""
    generic, _backends.fp32_precision = _backends.fp32_precision, "none"
    cuda, _cudnn.fp32_precision = _cudnn.fp32_precision, "none"
    mkldnn = _mkldnn.set_flags(_fp32_precision="none")[-1]
    held = [op.fp32_precision for op in _OPS]
    _cudnn.fp32_precision = "ieee"
    ops = tuple(
        None if own == "tf32" != op.fp32_precision else own
        for op, own in zip(_OPS, held, strict=True)
    )
    _mkldnn.set_flags(_fp32_precision=mkldnn)
    _backends.fp32_precision = generic
    for op, own in zip(_OPS, ops, strict=True):
        if own is not None:
            op.fp32_precision = "ieee"
    # With no op rounding, the old matmul getter cannot raise, and cuDNN's does if it holds True.
    return _Switches(torch.get_float32_matmul_precision(), _cudnn_disagrees(), cuda, ops)


def _put(wanted: _Switches, present: _Switches) -> None:
    torch.set_float32_matmul_precision(wanted.old_matmul)
    if wanted.old_cudnn != present.old_cudnn:
        _cudnn.allow_tf32 = wanted.old_cudnn
    _cudnn.fp32_precision = wanted.cuda
    like_the_start = "tf32" if wanted.cuda == _backends.fp32_precision == "none" else "none"
    for op, value, own in zip(_OPS, wanted.ops, present.ops, strict=True):
        if value or own:
            op.fp32_precision = value or like_the_start


def _cudnn_disagrees() -> bool:
    try:
        _cudnn.allow_tf32  # noqa: B018
    except RuntimeError:
        return True
    return False


@contextmanager
def switched(allowed: bool, *, gently: bool = False) -> Iterator[None]:
    """Let a GPU round its products, convolutions and recurrent layers to TF32, or forbid it.

    Args:
        allowed: which of the two.
        gently: keep the starting value of cuDNN's ops, even if ``cudnn.allow_tf32`` then raises.
    """
    before = _take()
    try:
        value = "tf32" if allowed else "ieee"
        ops = (value, *(own and value for own in before.ops[1:3]), "ieee")
        old_cudnn = before.old_cudnn if gently and None in ops else allowed
        # The backend's switch too, as torch.backends.cudnn.flags leaves the ops to inherit it.
        _put(_Switches("high" if allowed else "highest", old_cudnn, value, ops), before)
        yield
    finally:
        _put(before, _take())


class _FullFloat32:
    """TF32 is off from when the first thread enters until the last one leaves."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, ExitStack()

    @contextmanager
    def entered(self, gently: bool) -> Iterator[None]:
        try:
            with self._lock:
                self._users += 1
                if not gently or any(op.fp32_precision == "tf32" for op in _OPS[:3]):
                    self._undo.enter_context(switched(False, gently=gently))
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()


_full_float32 = _FullFloat32()


def without_tf32(function: Callable[[], _Result], tensors: Iterable[Tensor]) -> _Result:
    """Call ``function`` with TF32 off, if it could round any of these tensors.

    The function must be safe to call again after it has raised. Under torch 2.13's defaults, only
    an irreversible change lets it read ``cudnn.allow_tf32``, so that is made only when it tries.
    """
    if not any(_is_gpu_float32(t) and has_tf32(t.device.index) for t in tensors):
        return function()
    with _full_float32.entered(gently=True):
        try:
            return function()
        except RuntimeError as error:
            if "allow_tf32" not in str(error):
                raise
        with _full_float32.entered(gently=False):
            return function()
