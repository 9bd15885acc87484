"""When an op takes its custom Function, and when plain torch ops.

All use of torch's private API for these questions is here.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C._functorch import is_legacy_batchedtensor
from torch.autograd import forward_ad

_Callable = TypeVar("_Callable", bound=Callable[..., Any])

ORDINARY_TYPES = (Tensor, torch.nn.Parameter)


def is_traced() -> bool:
    """Whether a compiler, an exporter or a ``torch.func`` transform is watching."""
    return (
        torch.compiler.is_compiling()
        or torch._C._are_functorch_transforms_active()
        or torch._C._get_tracing_state() is not None
    )


def needs_plain_ops(*tensors: Tensor) -> bool:
    """Whether a custom Function must be bypassed.

    Its ``jvp`` would break ``fullgraph=True``, and ``jacfwd(jacfwd(f))`` through it would be
    silently wrong. ``is_grads_batched`` has a vmap of its own, which only the tensors reveal.
    Functions guarded by this check need no ``setup_context``, which costs a signature
    inspection on every call.
    """
    return is_traced() or any(map(is_legacy_batchedtensor, tensors))


def in_forward_mode() -> bool:
    """Whether tensors may carry forward-mode tangents."""
    return forward_ad._current_level >= 0


def tracks_derivatives(*tensors: Tensor) -> bool:
    """Whether eager autograd, in either mode, may ask for a derivative of an op on these."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return in_forward_mode()


def nested_forward_mode() -> AbstractContextManager[None]:
    """Let outer forward-mode transforms see a Function's ``jvp``, which torch hides from them."""
    return forward_ad._set_fwd_grad_enabled(True)


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """No warning where vmap loops over an op. Filtering it would make other warnings repeat."""
    torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        torch._C._functorch._set_vmap_fallback_warning_enabled(True)  # type: ignore[attr-defined]


def autocast_enabled(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def autocast(tensor: Tensor) -> Tensor:
    """Cast an operand of a matrix product as ``torch.autocast`` would."""
    if not torch._C._is_any_autocast_enabled():
        return tensor
    device = tensor.device
    if autocast_enabled(device) and tensor.dtype != torch.float64:
        return tensor.to(torch.get_autocast_dtype(device.type))
    return tensor


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast, for arithmetic that half precision would ruin."""
    return torch.autocast(device.type, enabled=False) if autocast_enabled(device) else nullcontext()


def constant_when_compiled(function: _Callable) -> _Callable:
    """``torch.compiler.assume_constant_result``, without importing the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def lazy_conjugation() -> AbstractContextManager[object]:
    """Honour ``conj()`` views inside an operator. Under a dispatch mode, torch ignores them."""
    excluded = torch._C._dispatch_tls_local_exclude_set()
    for key in ("Conjugate", "Negative", "ADInplaceOrView"):
        excluded = excluded.remove(getattr(torch._C.DispatchKey, key))
    included = torch._C._dispatch_tls_local_include_set()
    return torch._C._ForceDispatchKeyGuard(included, excluded)


def is_plain_cpu(*tensors: Tensor) -> bool:
    """Whether these are CPU tensors with memory of their own, whose ops no tracer or mode sees."""
    for tensor in tensors:
        if not tensor.is_cpu or type(tensor) not in ORDINARY_TYPES:
            return False
    return not (needs_plain_ops(*tensors) or torch._C._len_torch_dispatch_stack())


def is_unwatched(*tensors: Tensor) -> bool:
    """Whether these are plain CPU tensors of which no derivative can be asked."""
    return is_plain_cpu(*tensors) and not tracks_derivatives(*tensors)


def never_compiled(method: _Callable) -> _Callable:
    """``torch.compiler.disable``, without the second that it takes to import the compiler."""
    disabled: Any = torch._disable_dynamo(method)
    return disabled
