"""Every use of torch's private API. Each torch that ``pyproject.toml`` admits has these names."""

import threading
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from functools import partial, wraps
from operator import attrgetter
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad
from torch.autograd.graph import GradientEdge, Node

from qtorch._core.devices import has_float64

_Result = TypeVar("_Result")
_Callable = TypeVar("_Callable", bound=Callable[..., Any])

_C: Any = torch._C  # its stubs are incomplete

# Which tracers and modes are active. Every op asks, so these are bound without a wrapper.

in_func_transform: Callable[[], bool] = _C._are_functorch_transforms_active
in_jit_trace: Callable[[], bool] = _C._is_tracing
any_autocast_enabled: Callable[[], bool] = _C._is_any_autocast_enabled

#: Non-zero under a ``TorchDispatchMode``: ``make_fx``, selective checkpointing, fake tensors.
in_dispatch_mode: Callable[[], int] = _C._len_torch_dispatch_stack

#: Whether a tensor belongs to the vmap of ``is_grads_batched``, which sets no flag of its own.
is_legacy_batched: Callable[[Tensor], bool] = _C._functorch.is_legacy_batchedtensor

#: Whether ``make_fx(pre_dispatch=True)`` is tracing. Its mode is not on the dispatch stack.
in_pre_dispatch_trace: Callable[[], bool] = partial(
    _C._dispatch_tls_is_dispatch_key_included, _C.DispatchKey.PreDispatch
)


def has_function_mode(mode: object) -> bool:
    """Whether this ``TorchFunctionMode`` has been entered, and not yet left."""
    return mode in map(_C._get_function_stack_at, range(_C._len_torch_function_stack()))


#: How to read and to set the switch of each attention kernel. One has no public functions.
ATTENTION_SWITCHES: dict[str, tuple[Callable[[], bool], Callable[[bool], None]]] = {
    name: (getattr(_C, f"_get_{name}_sdp_enabled"), getattr(_C, f"_set_sdp_use_{name}"))
    for name in ("math", "flash", "mem_efficient", "cudnn", "overrideable")
}


#: How many ``torch.func`` transforms are open, and what closes those beyond such a number.
transform_depth: Callable[[], int] = _C._functorch.get_dynamic_layer_stack_depth
close_transforms: Callable[[int], None] = _C._functorch.pop_dynamic_layer_stack_and_undo_to_depth
#: What opens and what closes a level of the vmap of ``is_grads_batched``. Both return the depth.
LEGACY_VMAP_NESTING = _C._vmapmode_increment_nesting, _C._vmapmode_decrement_nesting


def in_proxy_mode() -> bool:
    """Whether ``make_fx`` is among the dispatch modes."""
    return _C._get_dispatch_mode(_C._TorchDispatchModeKey.PROXY) is not None


def _has_saved_tensors_hooks() -> bool:
    return _C._autograd._top_saved_tensors_default_hooks(True) is not None


def in_recomputation() -> bool:
    """Whether a backward pass is running a forward pass again, as checkpointing does."""
    node = _C._current_autograd_node()
    if node is None:
        return False
    # A backward hook runs without gradients, but so does a checkpointed no_grad block.
    reentrant = node.name() == "CheckpointFunctionBackward"
    return torch.is_grad_enabled() or reentrant or _has_saved_tensors_hooks()


def in_function_forward() -> bool:
    """Whether the ``forward`` of an autograd Function is running, which records no graph."""
    return not (_C._is_fwd_grad_enabled() or torch.is_inference_mode_enabled())


def in_forward_mode() -> bool:
    """Whether tensors may carry forward-mode tangents."""
    return forward_ad._current_level >= 0


def propagates_tangents() -> bool:
    """Whether an op is expected to pass tangents on, as it is not in a Function's ``forward``."""
    return in_forward_mode() and _C._is_fwd_grad_enabled()


def nested_forward_mode() -> AbstractContextManager[None]:
    """Let outer forward-mode transforms see a Function's ``jvp``, which torch hides from them."""
    return forward_ad._set_fwd_grad_enabled(True)


# The dispatcher's state.


def with_lazy_conjugation(compute: Callable[[], _Result]) -> _Result:
    """Honour ``conj()`` views inside an operator. Under a dispatch mode, torch ignores them."""
    keys, excluded = _C.DispatchKey, _C._dispatch_tls_local_exclude_set()
    for key in (keys.Conjugate, keys.Negative, keys.ADInplaceOrView):
        excluded = excluded.remove(key)
    with _C._ForceDispatchKeyGuard(_C._dispatch_tls_local_include_set(), excluded):
        return compute()


#: A context whose ops no dispatch mode sees.
hidden_from_modes: Callable[[], AbstractContextManager[None]] = _C._DisableTorchDispatch


#: A context in which no tensor subclass's ``__torch_function__`` is called.
hidden_from_subclasses: Callable[[], AbstractContextManager[None]] = _C.DisableTorchFunctionSubclass


def in_functionalization() -> bool:
    """Whether ``torch.func.functionalize`` is active, which has no rule for a custom Function."""
    transforms = _C._functorch.get_interpreter_stack() or ()
    return any(t.key() == _C._functorch.TransformType.Functionalize for t in transforms)


def outside_transforms(compute: Callable[..., _Result], *tensors: Tensor) -> _Result:
    """Call a function on the tensors' bare values, where no ``torch.func`` transform sees it."""
    with _C._DisableFuncTorch():
        return compute(*(torch.func.debug_unwrap(tensor).detach() for tensor in tensors))


# The compiler. Its public decorators import it, which takes a second.

COMPILER_MODULE = "torch._dynamo"


def stance_restorer() -> Callable[[], object]:
    """What brings back the present stance. ``set_stance`` gives that only after changing it."""
    from torch._dynamo import eval_frame

    return partial(eval_frame._set_stance, eval_frame._stance)


def never_compiled(function: _Callable) -> _Callable:
    """:func:`torch.compiler.disable`, which eager calls do not pay for."""
    disabled = torch._disable_dynamo(function)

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


# oneDNN's matrix product, which torch's public API reaches only as a slower convolution.

_linear_pointwise = getattr(torch.ops.mkldnn, "_linear_pointwise", None)

#: ``rows @ matrix.T`` with no derivative, or None where torch lacks the op.
onednn_linear: Any = _linear_pointwise and (
    lambda rows, matrix: _linear_pointwise.default(rows, matrix, None, "none", [], "")
)


# Recurrent layers in compiled and exported graphs.

#: A loop that an exported graph keeps as a loop.
scan: Any = torch._higher_order_ops.scan


@constant_when_compiled
def is_exporting() -> bool:
    """Asked outside the compiler's trace, where torch 2.11 would always say yes."""
    return torch.compiler.is_exporting()


@constant_when_compiled
def in_onnx_export() -> bool:
    """Asked outside the compiler's trace, where torch would always say no."""
    return torch.onnx.is_in_onnx_export()


def with_autograd(compute: Callable[[], _Result]) -> _Result:
    """Record a graph inside an operator, unseen by the caller's hooks, such as a checkpoint's."""

    def recorded() -> _Result:
        with torch.inference_mode(False):  # leaving it switches autograd on
            if not _has_saved_tensors_hooks():
                return compute()
            with torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda tensor: tensor):
                return compute()

    return with_lazy_conjugation(recorded)  # which also has autograd track views again


# Ops on lists of tensors. An argument that is a list gives each tensor its own value.

foreach_add, foreach_add_ = torch._foreach_add, torch._foreach_add_
foreach_mul, foreach_mul_ = torch._foreach_mul, torch._foreach_mul_
foreach_div_, foreach_addcdiv_ = torch._foreach_div_, torch._foreach_addcdiv_
foreach_copy_, foreach_lerp_ = torch._foreach_copy_, torch._foreach_lerp_
foreach_maximum_, foreach_sqrt = torch._foreach_maximum_, torch._foreach_sqrt
foreach_sign_ = torch._foreach_sign_


# Tensors and modules.


shares_storage: Callable[[Tensor, Tensor], bool] = _C._is_alias_of
#: Counts the changes in place to a tensor and to its views.
version_of: Callable[[Tensor], int] = attrgetter("_version")


def may_be_view(tensor: Tensor) -> bool:
    return tensor._base is not None


def direct_apply(function: type[torch.autograd.Function]) -> Callable[..., Any]:
    """``function.apply``, without the microseconds that it spends on ``torch.func``.

    It is for tensors with memory of their own, while no transform is active.
    """
    return super(torch.autograd.Function, function).apply  # type: ignore[misc]


def change_detector(tensor: Tensor) -> Callable[[], bool]:
    """A function that says whether the tensor has since been changed in place."""
    version = tensor._version
    return lambda: tensor._version != version


def function_of(node: object) -> Any:
    """The ``torch.autograd.Function`` that made a node of the graph, or None for torch's ops."""
    return getattr(node, "_forward_cls", None)


def sparse_entries(tensor: Tensor) -> tuple[Tensor, Tensor]:
    """A sparse tensor's indices and values, without sorting them."""
    return tensor._indices(), tensor._values()


def own_buffers(module: nn.Module) -> Mapping[str, Any]:
    """A module's buffers by name, several times as fast as ``named_buffers``."""
    return module._buffers


def own_parameters(module: nn.Module) -> dict[str, Any]:
    """The module's own dict of parameters, some of which may be None."""
    return module._parameters


def own_modules(module: nn.Module) -> dict[str, Any]:
    return module._modules


def pruned_name(hook: Any) -> str:
    """The name of the tensor that one of torch's pruning hooks computes."""
    return str(hook._tensor_name)


def is_piece_of_a_vector(tensor: Tensor) -> bool:
    return tensor._base is not None and tensor._base.ndim == 1 and tensor.is_contiguous()


SpectralNormParametrization = nn.utils.parametrizations._SpectralNorm
OrthogonalParametrization = nn.utils.parametrizations._Orthogonal


def set_buffer(module: nn.Module, name: str, value: Tensor | None) -> None:
    """Replace a buffer, without the checks and hooks of ``setattr``."""
    module._buffers[name] = value


def has_forward_hooks(module: nn.Module) -> bool:
    return bool(vars(module).get("_forward_hooks") or vars(module).get("_forward_pre_hooks"))


def has_backward_hooks(holder: nn.Module | Tensor) -> bool:
    """Whether a module or a tensor has hooks that see its gradients."""
    names = "_backward_hooks", "_backward_pre_hooks", "_post_accumulate_grad_hooks"
    return any(getattr(holder, name, None) for name in names)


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


class ModuleWithStateMigration(nn.Module):
    """A module that edits a state dict before it loads it, with no hook for a pickle to carry."""

    def _migrate(self, state: dict[str, Any], prefix: str, unexpected: list[str]) -> None:
        """``unexpected`` holds the keys that the modules before this one did not know."""
        raise NotImplementedError

    def _load_from_state_dict(self, state: Any, prefix: str, *others: Any) -> None:
        _metadata, _strict, _missing, unexpected, _errors = others
        self._migrate(state, prefix, unexpected)
        super()._load_from_state_dict(state, prefix, *others)


class QuaternionModule(nn.Module):
    """A module whose tensors keep their layout under ``to(memory_format=...)``.

    torch treats any tensor of rank 4 or 5 as a convolution's weight, and would reorder ours.
    """

    def _apply(self, fn: Callable[[Tensor], Tensor], *args: Any, **kwargs: Any) -> Self:
        super()._apply(partial(_keeping_layout, fn), *args, **kwargs)
        self._after_conversion()
        return self

    def _after_conversion(self) -> None:
        """Called after ``to``, ``to_empty`` and the like."""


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


# Inspecting a graph, for Newton's curvature.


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
