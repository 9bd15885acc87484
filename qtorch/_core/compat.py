"""Every use of torch's private API, each with a fallback for a torch that lacks it.

A fallback gives the cautious answer or takes a public route, so it costs only speed.
"""

import re
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from functools import partial, reduce, wraps
from typing import TYPE_CHECKING, Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch import distributed as dist
from torch.autograd import forward_ad
from torch.autograd.function import FunctionCtx
from torch.autograd.graph import GradientEdge, Node

from qtorch._core.devices import has_float64

_Result = TypeVar("_Result")
_Callable = TypeVar("_Callable", bound=Callable[..., Any])

#: The paths below ``torch`` that this module looks up. The tests remove each in turn.
PRIVATE_NAMES: list[str] = []


def _find(path: str, fallback: Any = None) -> Any:
    PRIVATE_NAMES.append(path)
    try:
        return reduce(getattr, path.split("."), torch)
    except AttributeError:
        return fallback


def _assume_true(*_: object) -> bool:
    return True


# Which tracers and modes are active. Every op asks, so these are bound without a wrapper.

in_func_transform: Callable[[], bool] = _find("_C._are_functorch_transforms_active", _assume_true)
in_jit_trace: Callable[[], bool] = _find("_C._is_tracing", torch.jit.is_tracing)
any_autocast_enabled: Callable[[], bool] = _find("_C._is_any_autocast_enabled", _assume_true)

#: Non-zero under a ``TorchDispatchMode``: ``make_fx``, selective checkpointing, fake tensors.
in_dispatch_mode: Callable[[], int] = _find("_C._len_torch_dispatch_stack", _assume_true)

#: Whether a tensor belongs to the vmap of ``is_grads_batched``, which sets no flag of its own.
is_legacy_batched: Callable[[Tensor], bool] = _find(
    "_C._functorch.is_legacy_batchedtensor", _assume_true
)

_key_included = _find("_C._dispatch_tls_is_dispatch_key_included")
_PRE_DISPATCH = _find("_C.DispatchKey.PreDispatch")

#: Whether ``make_fx(pre_dispatch=True)`` is tracing. Its mode is not on the dispatch stack.
in_pre_dispatch_trace: Callable[[], bool] = (
    _assume_true
    if None in (_key_included, _PRE_DISPATCH)
    else partial(_key_included, _PRE_DISPATCH)
)

_active_mode = _find("_C._get_dispatch_mode")
_PROXY = _find("_C._TorchDispatchModeKey.PROXY")


def in_proxy_mode() -> bool:
    """Whether ``make_fx`` is among the dispatch modes."""
    return None in (_active_mode, _PROXY) or _active_mode(_PROXY) is not None


# Activation checkpointing.

_graph_task_id = _find("_C._current_graph_task_id")


def in_recomputation() -> bool:
    """Whether a backward pass is running a forward pass again, as checkpointing does."""
    if _graph_task_id is not None:
        if _graph_task_id() < 0:
            return False
        if torch.is_grad_enabled():
            return True
    # Only the call stack can tell a backward hook from a checkpointed function's no_grad block.
    return any(
        frame.f_globals.get("__name__") == "torch.utils.checkpoint"
        and frame.f_code.co_name in ("backward", "unpack_hook")
        for frame, _ in traceback.walk_stack(None)
    )


# Forward mode.

_HAS_DUAL_LEVEL = _find("autograd.forward_ad._current_level") is not None
_set_forward_grad = _find("autograd.forward_ad._set_fwd_grad_enabled")


def in_forward_mode() -> bool:
    """Whether tensors may carry forward-mode tangents."""
    return not _HAS_DUAL_LEVEL or forward_ad._current_level >= 0


def nested_forward_mode() -> AbstractContextManager[None]:
    """Let outer forward-mode transforms see a Function's ``jvp``, which torch hides from them."""
    return _set_forward_grad(True) if _set_forward_grad else _outside_inference_mode()


@contextmanager
def _outside_inference_mode() -> Iterator[None]:
    recording = torch.is_grad_enabled()
    # Leaving inference mode switches both modes of autograd on.
    with torch.inference_mode(False), torch.set_grad_enabled(recording):
        yield


# vmap's warning.

_set_vmap_warning = _find("_C._functorch._set_vmap_fallback_warning_enabled")
_VMAP_WARNING = re.compile("There is a performance drop")


@contextmanager
def quiet_vmap() -> Iterator[None]:
    """Silence vmap's warning that it loops over an op. A filter would make others repeat."""
    if _set_vmap_warning is None or not _vmap_warns():
        yield
        return
    _set_vmap_warning(False)
    try:
        yield
    finally:
        _set_vmap_warning(True)


def _vmap_warns() -> bool:
    """torch cannot report the setting, so try an op that has no batching rule."""
    # catch_warnings would make Python forget which warnings it has already shown.
    filters: Any = warnings.filters
    as_error = ("error", _VMAP_WARNING, UserWarning, None, 0)
    filters.insert(0, as_error)
    try:
        torch.vmap(torch.histc)(torch.zeros(1, 1, dtype=torch.float32, device="cpu"))
    except UserWarning:
        return True
    finally:
        filters.remove(as_error)
    return False


# The dispatcher's state.

_excluded_keys = _find("_C._dispatch_tls_local_exclude_set")
_included_keys = _find("_C._dispatch_tls_local_include_set")
_force_keys = _find("_C._ForceDispatchKeyGuard")
_VIEW_KEYS = [
    _find(f"_C.DispatchKey.{key}") for key in ("Conjugate", "Negative", "ADInplaceOrView")
]
_suspend_modes = _find("_C._DisableTorchDispatch")
_suspend_transforms = _find("_C._DisableFuncTorch")


def with_lazy_conjugation(compute: Callable[[], _Result], device: torch.device) -> _Result:
    """Honour ``conj()`` views inside an operator. Under a dispatch mode, torch ignores them."""
    if None in (_excluded_keys, _included_keys, _force_keys, *_VIEW_KEYS):
        return _on_a_new_thread(compute, device)
    excluded = _excluded_keys()
    for key in _VIEW_KEYS:
        excluded = excluded.remove(key)
    with _force_keys(_included_keys(), excluded):
        return compute()


def hidden_from_modes(compute: Callable[[], _Result], device: torch.device) -> _Result:
    """Run ops that no dispatch mode sees."""
    if _suspend_modes is None:
        return _on_a_new_thread(compute, device)
    with _suspend_modes():
        return compute()


def outside_transforms(compute: Callable[..., _Result], *tensors: Tensor) -> _Result:
    """Call a function on the tensors' bare values, where no ``torch.func`` transform sees it."""

    def on_values() -> _Result:
        return compute(*(torch.func.debug_unwrap(tensor).detach() for tensor in tensors))

    if not in_func_transform():
        return on_values()
    if _suspend_transforms is None:
        return _on_a_new_thread(on_values, tensors[0].device)
    with _suspend_transforms():
        return on_values()


def _on_a_new_thread(compute: Callable[[], _Result], device: torch.device) -> _Result:
    """A thread starts with a clean dispatcher, but also on another stream, hence the waits."""

    def wait() -> None:
        if device.type not in ("cpu", "meta"):
            torch.accelerator.synchronize(device)

    wait()
    with ThreadPoolExecutor(1) as thread:
        result = thread.submit(compute).result()
    wait()
    return result


# The compiler. Its public decorators import it, which takes a second.

_disable_compiler = _find("_disable_dynamo", torch.compiler.disable)


def never_compiled(function: _Callable) -> _Callable:
    """:func:`torch.compiler.disable`, which eager calls do not pay for."""
    disabled = _disable_compiler(function)

    @wraps(function)
    def call(*args: Any) -> Any:
        return (disabled if torch.compiler.is_compiling() else function)(*args)

    return call  # type: ignore[return-value]


def constant_when_compiled(function: _Callable) -> _Callable:
    """:func:`torch.compiler.assume_constant_result`."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


class _Hint(threading.local):
    size: int | None = None


_hint = _Hint()


def size_hint(size: int) -> int | None:
    """The value that a dynamic size has in the call being compiled, with no guard on it."""
    if not torch.compiler.is_dynamo_compiling():
        return _hint_of(size)
    from torch._dynamo.comptime import comptime

    comptime(_note_hint)
    return _noted_hint()


def _hint_of(size: Any) -> int | None:
    return size.node.hint if isinstance(size, torch.SymInt) else size


def _note_hint(context: Any) -> None:
    _hint.size = _hint_of(context.get_local("size").as_fake())


@constant_when_compiled
def _noted_hint() -> int | None:
    return _hint.size


@constant_when_compiled
def mend_stride_comparison() -> None:
    """Let torch 2.13's Inductor order the strides of a view whose height and width are dynamic.

    It divides the smaller stride by the larger, and crashes on a fraction such as 1 / (h - 2).
    Our feature maps are views. Ruling out the smaller stride first changes no answer.
    """
    if not torch.__version__.startswith("2.13."):
        return
    from sympy import Lt  # type: ignore[import-untyped]
    from torch._inductor import ir, virtualized

    layout: Any = ir.Layout
    compare = getattr(layout, "_stride_expr_ge_or_false", None)
    if compare and compare.__module__ != __name__:

        def at_least(left: Any, right: Any) -> bool:
            smaller = virtualized.V.graph.sizevars.guard_or_false(Lt(left, right))
            return not smaller and compare(left, right)

        layout._stride_expr_ge_or_false = staticmethod(at_least)


# oneDNN's matrix product, which torch's public API reaches only as a slower convolution.

_linear_pointwise = getattr(torch.ops.mkldnn, "_linear_pointwise", None)

#: ``rows @ matrix.T`` with no derivative, or None where torch lacks the op.
onednn_linear: Any = _linear_pointwise and (
    lambda rows, matrix: _linear_pointwise.default(rows, matrix, None, "none", [], "")
)


# Recurrent layers in compiled and exported graphs.

#: A loop that an exported graph keeps as a loop, or None.
scan = _find("_higher_order_ops.scan")
_saved_tensors_hooks = _find("_C._autograd._top_saved_tensors_default_hooks", _assume_true)


@constant_when_compiled
def is_exporting() -> bool:
    """Asked outside the compiler's trace, where torch 2.11 would always say yes."""
    return torch.compiler.is_exporting()


@constant_when_compiled
def in_onnx_export() -> bool:
    """Asked outside the compiler's trace, where torch would always say no."""
    return torch.onnx.is_in_onnx_export()


def with_autograd(compute: Callable[[], _Result], device: torch.device) -> _Result:
    """Record a graph inside an operator, unseen by the caller's hooks, such as a checkpoint's."""

    def recorded() -> _Result:
        with torch.inference_mode(False):  # leaving it switches autograd on
            if not _saved_tensors_hooks(True):
                return compute()
            with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
                return compute()

    return with_lazy_conjugation(recorded, device)  # which also has autograd track views again


# Ops on lists of tensors. An argument that is a list gives each tensor its own value.


def _foreach(name: str, single: Callable[..., Tensor]) -> Callable[..., Any]:
    def one_by_one(tensors: list[Tensor], *arguments: Any, **options: Any) -> list[Tensor]:
        columns = [a if isinstance(a, (list, tuple)) else [a] * len(tensors) for a in arguments]
        return [single(*row, **options) for row in zip(tensors, *columns, strict=True)]

    return _find(f"_foreach_{name}", one_by_one)


foreach_add = _foreach("add", Tensor.add)
foreach_add_ = _foreach("add_", Tensor.add_)
foreach_addcdiv_ = _foreach("addcdiv_", lambda t, a, b, value: t.addcdiv_(a, b, value=value))
foreach_copy_ = _foreach("copy_", Tensor.copy_)
foreach_div_ = _foreach("div_", Tensor.div_)
foreach_lerp_ = _foreach("lerp_", Tensor.lerp_)
foreach_maximum_ = _foreach("maximum_", Tensor.clamp_min_)
foreach_mul = _foreach("mul", Tensor.mul)
foreach_mul_ = _foreach("mul_", Tensor.mul_)
foreach_sqrt = _foreach("sqrt", Tensor.sqrt)


# Batch norm.

if TYPE_CHECKING:
    _TorchBatchNorm = nn.Module
else:
    _TorchBatchNorm = nn.BatchNorm1d.__base__


class RecognisedBatchNorm(_TorchBatchNorm):
    """A batch norm that torch's and Lightning's tools find, as they look for torch's base class.

    One of them, ``convert_sync_batchnorm``, replaces what it finds by a real ``SyncBatchNorm``, and
    offers no hook. But it then asks for this module's children, which is the moment to turn the
    replacement into a synchronised copy of this module. Should torch stop doing so, the
    replacement refuses the shapes of our statistics.
    """

    # Class attributes, so that modules pickled without them still run.
    synchronize: bool = False
    process_group: Any = None

    def _sharing_group(self) -> Any:
        """The ranks that share this batch's statistics, or None if this one is alone."""
        if not (self.synchronize and self.training):
            return None
        if not (dist.is_available() and dist.is_initialized()):
            return None
        group = dist.group.WORLD if self.process_group is None else self.process_group
        return group if dist.get_world_size(group) > 1 else None

    def named_children(self) -> Iterator[tuple[str, nn.Module]]:
        caller = None if torch.compiler.is_compiling() else sys._getframe(1)
        if caller is not None and caller.f_code.co_name == "convert_sync_batchnorm":
            for value in caller.f_locals.values():
                if isinstance(value, nn.SyncBatchNorm):
                    self._take_over(value)
        return super().named_children()

    def _take_over(self, replacement: nn.Module) -> None:
        own = {k: v.copy() if isinstance(v, (dict, set)) else v for k, v in vars(self).items()}
        vars(replacement).update(own, synchronize=True, process_group=replacement.process_group)
        replacement.__class__ = type(self)


# Tensors and modules.

_HAS_BASE = _find("Tensor._base") is not None
_HAS_VERSION = _find("Tensor._version") is not None
_raw_indices, _raw_values = _find("Tensor._indices"), _find("Tensor._values")


def may_be_view(tensor: Tensor) -> bool:
    return not _HAS_BASE or tensor._base is not None


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """``function.apply``, without the microseconds that it spends on ``torch.func``.

    It is for tensors with memory of their own, while no transform is active.
    """
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def change_detector(tensor: Tensor) -> Callable[[], bool]:
    """A function that says whether the tensor has since been changed in place."""
    if _HAS_VERSION:
        version = tensor._version
        return lambda: tensor._version != version
    before = tensor.detach().clone()
    return lambda: not torch.allclose(tensor, before, rtol=0, atol=0, equal_nan=True)


def function_of(node: object) -> Any:
    """The ``torch.autograd.Function`` that made a node of the graph, or None for torch's ops."""
    function = getattr(node, "_forward_cls", None)
    if function is not None or not isinstance(node, FunctionCtx):
        return function
    candidates = torch.autograd.Function.__subclasses__()
    for candidate in candidates:
        if type(node) in vars(candidate).values():
            return candidate
        candidates += candidate.__subclasses__()
    return None


def sparse_entries(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """A sparse tensor's indices and values, if possible without sorting them."""
    if _raw_indices and _raw_values:
        return _raw_indices(tensor), _raw_values(tensor)
    tensor = tensor.coalesce()
    return tensor.indices(), tensor.values()


def own_buffers(module: nn.Module) -> Mapping[str, Tensor]:
    """A module's buffers by name, several times as fast as ``named_buffers``."""
    return vars(module).get("_buffers") or dict(module.named_buffers(recurse=False))


def set_buffer(module: nn.Module, name: str, value: Tensor | None) -> None:
    """Replace a buffer, if possible without the checks and hooks of ``setattr``."""
    if "_buffers" in vars(module):
        vars(module)["_buffers"][name] = value
    else:
        setattr(module, name, value)


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(vars(module).get("_forward_hooks") or vars(module).get("_forward_pre_hooks"))


def attributes_but_parameters(module: nn.Module) -> dict[str, Any]:
    """``vars(module)``, without its parameters' dict or a recurrent layer's list of them."""
    return {k: v for k, v in vars(module).items() if k not in ("_parameters", "_flat_weights")}


class WithoutFlatWeights(nn.Module):
    """For a subclass of torch's recurrent layers that computes its weights.

    torch's layers cache their weights in a list, which here would go stale and keep a graph alive.
    """

    def _init_flat_weights(self) -> None:
        for name in ("_flat_weights", "_flat_weight_refs"):
            vars(self)[name] = [None] * len(vars(self).get("_flat_weights_names", ()))

    def _update_flat_weights(self) -> None:
        pass


class QuaternionModule(nn.Module):
    """A module whose tensors keep their layout under ``to(memory_format=...)``.

    torch treats any tensor of rank 4 or 5 as a convolution's weight, and would reorder ours.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        return super()._apply(partial(_keeping_layout, fn), *args, **kwargs)


def _keeping_layout(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    if tensor.ndim not in (4, 5):
        return convert(tensor)
    try:
        converted = convert(tensor)
    except RuntimeError as error:
        if "channels_last" not in str(error):
            raise
        converted = convert(tensor[None, None])[0, 0].clone()
    return converted.contiguous() if tensor.is_contiguous() else converted


class ModuleWithWideState(nn.Module):
    """A module that can refuse a cast for some of its tensors, which then only change device.

    Those that must be float64 stay on the CPU if the device has none.
    List it after :class:`QuaternionModule`, so that it is asked about the module's own tensors.
    """

    def _accepts_cast(self, tensor: Tensor, dtype: torch.dtype) -> bool:
        raise NotImplementedError

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        def convert(tensor: Tensor) -> Tensor:
            if tensor.dtype == torch.float64 and not self._accepts_cast(tensor, torch.float32):
                destination = fn(tensor.new_empty(0, dtype=torch.float32)).device
                if not has_float64(destination):
                    return tensor.cpu()
            converted = fn(tensor)
            if converted.dtype == tensor.dtype or self._accepts_cast(tensor, converted.dtype):
                return converted
            return tensor.to(converted.device)

        return super()._apply(convert, *args, **kwargs)


# Inspecting what an optimizer's closure does.

_set_versions = _find("_C._autograd._unsafe_set_version_counter")


def version_restorer(tensor: Tensor) -> Callable[[], None]:
    """A function that hides later in-place changes from autograd, once they have been undone.

    Unless it is called, a graph that saved the tensor raises torch's in-place error.
    """
    if _set_versions is None or not _HAS_VERSION or tensor.is_inference():
        return lambda: None
    versions = (tensor._version,)
    return lambda: _set_versions((tensor,), versions)


def gradient_hooks(tensor: Tensor) -> dict[int, Callable[[Tensor], Tensor | None]]:
    """The live table of the hooks that ``register_hook`` gave a tensor."""
    return getattr(tensor, "_backward_hooks", None) or {}


def written_arguments(function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> list[Any]:
    """What a ``torch.ops`` operator declares that it changes in place."""
    schema = getattr(getattr(function, "default", function), "_schema", None)
    return [
        args[index] if index < len(args) else kwargs.get(argument.name)
        for index, argument in enumerate(schema.arguments if schema else ())
        if argument.alias_info is not None and argument.alias_info.is_write
    ]


def is_library_function(function: type) -> bool:
    """Whether ``torch.library`` made this Function, around somebody else's backward."""
    return function.__name__.startswith("GeneratedBackwardFor_")


def refuses_backward(node: Node | None) -> bool:
    """Whether this is the node that ``once_differentiable`` puts on its results."""
    return node is not None and node.name() == "torch::autograd::Error"


def saved_left_factor(node: Node) -> Tensor | None:
    """The first matrix of the ``mm`` or ``addmm`` that made a node, if it was saved."""
    return getattr(node, "_saved_mat1" if node.name().startswith("Addmm") else "_saved_self", None)


def gradient_shape(edge: GradientEdge) -> torch.Size | None:
    """The shape of the tensor that an edge stands for, or None if torch does not tell."""
    described = getattr(edge.node, "_input_metadata", None)
    return None if described is None else torch.Size(described[edge.output_nr].shape)


def may_be_joined(wrapper: nn.Module) -> bool:
    """Whether a DDP wrapper's other ranks may have run out of batches, and wait in ``join()``."""
    config = getattr(wrapper, "_join_config", None)
    return config is not None and config.enable and not config.throw_on_early_termination
