"""When an op may use its custom autograd Function, and when it must use plain torch ops."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor
from torch.compiler import is_compiling

from qtorch._core.compat import (
    any_autocast_enabled,
    in_dispatch_mode,
    in_func_transform,
    in_jit_trace,
    in_pre_dispatch_trace,
    in_proxy_mode,
    is_legacy_batched,
)
from qtorch._core.compat import in_forward_mode as in_forward_mode

ORDINARY_TYPES = (Tensor, torch.nn.Parameter)


def is_traced() -> bool:
    """Whether a compiler, an exporter or a ``torch.func`` transform is tracing."""
    return is_recorded() or in_func_transform()


def is_recorded() -> bool:
    """Whether a compiler or an exporter is building a graph."""
    if is_compiling() or in_jit_trace() or in_pre_dispatch_trace():
        return True
    return in_proxy_mode() if in_dispatch_mode() else False


def is_intercepted() -> bool:
    """Whether a tracer or a dispatch mode sees each op.

    Such an observer would miss a kernel's work. It may also keep an op's result, as selective
    activation checkpointing does, so results must not be changed in place.
    """
    tracing = is_compiling() or in_func_transform() or in_jit_trace() or in_pre_dispatch_trace()
    return tracing or in_dispatch_mode() > 0


def needs_plain_ops(*tensors: Tensor) -> bool:
    """Whether a custom Function must be bypassed.

    Its ``jvp`` would break ``fullgraph=True``, and ``jacfwd(jacfwd(f))`` through it would be
    silently wrong. Functions guarded by this check need no ``setup_context``, which costs a
    signature inspection on every call.
    """
    return is_traced() or any(map(is_legacy_batched, tensors))


def tracks_derivatives(*tensors: Tensor) -> bool:
    """Whether eager autograd, in either mode, may ask for a derivative of an op on these."""
    if torch.is_grad_enabled():
        for tensor in tensors:
            if tensor.requires_grad:
                return True
    return in_forward_mode()


def is_plain(*tensors: Tensor) -> bool:
    """Whether these are tensors with memory of their own, whose ops no tracer or mode sees."""
    if is_intercepted():
        return False
    for tensor in tensors:
        if type(tensor) not in ORDINARY_TYPES or is_legacy_batched(tensor):
            return False
    return True


def all_static(*sizes: int) -> bool:
    """Whether code may branch on these sizes. That would fix one that a compiler keeps dynamic."""
    if not is_compiling():
        return True
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return all(has_static_value(size) for size in sizes)


def is_fused_for_a_gpu(tensor: Tensor) -> bool:
    """Whether a compiler may fuse the ops on a GPU's tensor. A meta tensor stands in for one."""
    return tensor.is_meta or (is_compiling() and not tensor.is_cpu)


def autocast_state() -> object:
    """What autocast does on a CPU and on CUDA."""
    return any_autocast_enabled() and (
        torch.is_autocast_enabled("cuda") and torch.get_autocast_dtype("cuda"),
        torch.is_autocast_enabled("cpu") and torch.get_autocast_dtype("cpu"),
    )


def autocast_enabled(device: torch.device) -> bool:
    return device.type != "meta" and torch.is_autocast_enabled(device.type)


def autocast(tensor: Tensor) -> Tensor:
    """Cast an operand of a matrix product as ``torch.autocast`` would."""
    if not any_autocast_enabled():
        return tensor
    device = tensor.device
    if autocast_enabled(device) and tensor.dtype != torch.float64:
        return tensor.to(torch.get_autocast_dtype(device.type))
    return tensor


def full_precision(device: torch.device) -> AbstractContextManager[object]:
    """Suspend autocast, for arithmetic that half precision would ruin."""
    return torch.autocast(device.type, enabled=False) if autocast_enabled(device) else nullcontext()
