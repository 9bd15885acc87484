"""Turning TF32 on or off for a while, and leaving torch's switches exactly as they were.

torch has two sets of switches. Kernels obey ``fp32_precision``: an op's, or if that is "none" its
backend's, or else torch's own. The older ones, such as ``allow_tf32``, keep a value of their own,
overwrite the ops' when set, and raise when read if the two sets disagree.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple, TypeVar

import torch

from qtorch._core.shared_context import SharedContext

_Result = TypeVar("_Result")

_backends: Any = torch.backends
_cudnn, _mkldnn = _backends.cudnn, _backends.mkldnn
# The last is the CPU's, which torch.set_float32_matmul_precision writes too.
_OPS = (_backends.cuda.matmul, _cudnn.conv, _cudnn.rnn, _mkldnn.matmul)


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


# What the threads have switched, which the last one to leave undoes.
_undo, _lock = ExitStack(), threading.Lock()
_restoring = SharedContext(lambda: _undo)


@contextmanager
def _switched_off(gently: bool) -> Iterator[None]:
    with _restoring:
        with _lock:
            if not gently or any(op.fp32_precision == "tf32" for op in _OPS[:3]):
                _undo.enter_context(switched(False, gently=gently))
        yield


def without_tf32(function: Callable[[], _Result]) -> _Result:
    """Call ``function`` with TF32 off.

    The function must be safe to call again after it has raised. Under torch 2.13's defaults, only
    an irreversible change lets it read ``cudnn.allow_tf32``, so that is made only when it tries.
    """
    with _switched_off(gently=True):
        try:
            return function()
        except RuntimeError as error:
            if "allow_tf32" not in str(error):
                raise
        with _switched_off(gently=False):
            return function()
