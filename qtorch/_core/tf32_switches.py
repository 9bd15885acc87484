"""Turning TF32 on or off for a while, and leaving torch's switches exactly as they were.

torch has two sets of switches. Kernels obey ``fp32_precision``: an op's, or if that is "none" its
backend's, or else torch's own. The older ones, such as ``allow_tf32``, keep a value of their own,
overwrite the ops' when set, and raise when read if the two sets disagree.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple, TypeVar

import torch

from qtorch._core.shared_setting import SharedSetting
from qtorch._core.undo import Journal, Scope, undo_later, unwind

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


def _read() -> _Switches:
    """Read the switches, which takes changing them for a moment."""
    with Scope():
        cuda = _stop_inheritance()
        held = [op.fp32_precision for op in _OPS]
        _cudnn.fp32_precision = "ieee"
        ops = tuple(
            None if own == "tf32" != op.fp32_precision else own
            for op, own in zip(_OPS, held, strict=True)
        )
        for op, own in zip(_OPS, ops, strict=True):
            if own is not None:
                undo_later(partial(setattr, op, "fp32_precision", own))
                op.fp32_precision = "ieee"
        # With no op rounding, the old matmul getter cannot raise, and cuDNN's does if it is True.
        return _Switches(torch.get_float32_matmul_precision(), _cudnn_disagrees(), cuda, ops)


def _stop_inheritance() -> str:
    """Leave the ops nothing to inherit, until the scope ends. Returns what CUDA's switch held."""
    undo_later(partial(setattr, _backends, "fp32_precision", _backends.fp32_precision))
    _backends.fp32_precision = "none"
    undo_later(partial(_mkldnn.set_flags, _fp32_precision=_mkldnn.fp32_precision))
    _mkldnn.set_flags(_fp32_precision="none")
    cuda: str = _cudnn.fp32_precision
    undo_later(partial(setattr, _cudnn, "fp32_precision", cuda))
    _cudnn.fp32_precision = "none"
    return cuda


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


def _switch(allowed: bool, gently: bool, journal: Journal) -> None:
    """``gently`` keeps the starting value of cuDNN's ops, even if ``allow_tf32`` then raises."""
    before = _read()
    journal.append(lambda: _put(before, _read()))
    value = "tf32" if allowed else "ieee"
    ops = (value, *(own and value for own in before.ops[1:3]), "ieee")
    old_cudnn = before.old_cudnn if gently and None in ops else allowed
    # The backend's switch too, as torch.backends.cudnn.flags leaves the ops to inherit it.
    _put(_Switches("high" if allowed else "highest", old_cudnn, value, ops), before)


@contextmanager
def switched(allowed: bool) -> Iterator[None]:
    """Let a GPU round its products, convolutions and recurrent layers to TF32, or forbid it."""
    journal: Journal = []
    try:
        _switch(allowed, False, journal)
        yield
    finally:
        unwind(journal)


def _switch_off_gently(journal: Journal) -> None:
    if any(op.fp32_precision == "tf32" for op in _OPS[:3]):
        _switch(False, True, journal)


_switched_off = SharedSetting(_switch_off_gently)


def without_tf32(function: Callable[[], _Result]) -> _Result:
    """Call ``function`` with TF32 off.

    The function must be safe to call again after it has raised. Under torch 2.13's defaults, only
    an irreversible change lets it read ``cudnn.allow_tf32``, so that is made only when it tries.
    """
    with Scope():
        _switched_off.hold()
        try:
            return function()
        except RuntimeError as error:
            if "allow_tf32" not in str(error):
                raise
        _switched_off.hold(partial(_switch, False, False))
        return function()
