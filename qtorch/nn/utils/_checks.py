"""Finding the tensor that a tool is to act on."""

from typing import TypeVar

from torch import Tensor, nn
from torch.nn.utils.parametrize import is_parametrized

from qtorch._core.checks import check_real

AnyModule = TypeVar("AnyModule", bound=nn.Module)


def named_tensor(module: nn.Module, name: str) -> Tensor:
    """The module's tensor of that name, or an error that lists the module's parameters."""
    if not isinstance(module, nn.Module):
        raise TypeError(f"module must be an nn.Module, got {type(module).__name__}")
    if hasattr(module, stored := f"quaternion_{name}"):
        raise ValueError(f"{name} of a converted layer is computed from {stored!r}: name that")
    tensor = getattr(module, name, None)
    if not isinstance(tensor, Tensor):
        own = ", ".join(repr(name) for name, _ in module.named_parameters(recurse=False))
        advice = f"It has {own}" if own else "Pass one of its layers"
        raise ValueError(f"{type(module).__name__} has no tensor named {name!r}. {advice}")
    check_real(name, tensor)
    return tensor


def check_parametrizable(module: nn.Module, name: str, weight: Tensor) -> None:
    if weight.ndim < 3 or not weight.numel():
        raise ValueError(
            f"{name} must be a quaternion matrix (out, in, *kernel, 4) with entries, "
            f"got shape {tuple(weight.shape)}"
        )
    if not is_parametrized(module, name) and not is_stored(module, name):
        raise ValueError(
            f"{name} is computed by a hook, as after pruning, so it cannot be parametrized. "
            "Call torch.nn.utils.prune.remove first"
        )


def is_stored(module: nn.Module, name: str) -> bool:
    """Whether this is one of the module's own parameters or buffers, rather than computed."""
    options = {"recurse": False, "remove_duplicate": False}
    stored = *module.named_parameters("", **options), *module.named_buffers("", **options)
    return name in dict(stored)
