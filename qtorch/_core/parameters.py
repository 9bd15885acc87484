"""Which of a module's tensors hold quaternions."""

import re
from typing import Any

from torch import Tensor, nn

# The bases that torch's norms and convolutions share, which other libraries subclass too.
_CONVOLUTION_BASE = next(base for base in nn.Conv1d.__mro__ if issubclass(nn.Conv2d, base))
_NORM_BASE = next(base for base in nn.BatchNorm1d.__mro__ if issubclass(nn.InstanceNorm1d, base))
#: torch's layers, a pattern for the names of their own parameters, and how many dimensions those
#: have. With more, a subclass has put a quaternion in that place.
_TORCH_PARAMETERS: list[tuple[tuple[type, ...], str, int]] = [
    ((nn.Linear, nn.Embedding, nn.EmbeddingBag), "weight", 2),
    ((nn.Bilinear,), "weight", 3),
    ((nn.Linear, nn.Bilinear, _CONVOLUTION_BASE), "bias", 1),
    ((_NORM_BASE, nn.GroupNorm, nn.PReLU), "weight|bias", 1),
    ((nn.RNNBase, nn.RNNCellBase), r"(weight|bias)_(ih|hh|hr)(_l\d+)?(_reverse)?", 2),
    ((nn.MultiheadAttention,), "(in|q|k|v)_proj_(weight|bias)|bias_[kv]", 3),
]
# Pruning, and the older weight_norm and spectral_norm, rename the parameter that they replace.
_RENAMED = re.compile("(_orig|_g|_v)+$")
_MARK = "_holds_quaternions"


def holds_quaternions(owner: nn.Module, name: str, tensor: Tensor) -> bool:
    """True for a trailing 4, unless a torch layer defines the tensor or its owner calls it real."""
    return tensor.shape[-1:] == (4,) and not _is_real(owner, name, tensor.ndim)


def _is_real(owner: Any, name: str, ndim: int) -> bool:
    stem = _RENAMED.sub("", name)
    names = {name, stem} if stem in vars(owner) else {name}
    if names & set(getattr(owner, "real_parameters", ())):
        return True
    # A scripted module knows only the name of its class.
    kind = getattr(nn, getattr(owner, "original_name", ""), type(owner))
    if issubclass(kind, _CONVOLUTION_BASE) and "weight" in names:
        return ndim <= 2 + len(owner.kernel_size)
    if issubclass(kind, (nn.LayerNorm, nn.RMSNorm)):
        return bool(names & {"weight", "bias"}) and ndim <= len(owner.normalized_shape)
    return any(
        issubclass(kind, layers) and re.fullmatch(pattern, name) and ndim <= most
        for layers, pattern, most in _TORCH_PARAMETERS
        for name in names
    )


def is_renamed(name: str) -> bool:
    return bool(_RENAMED.search(name))


def mark(layer: nn.Module, name: str, parameter: Tensor | None) -> None:
    """Mark a parameter of one of our layers, if it holds quaternions."""
    if not isinstance(parameter, nn.Parameter) or is_marked(parameter):
        return
    if holds_quaternions(layer, name, parameter):
        vars(parameter)[_MARK] = getattr(layer, "_weight_is_a_stack", False)


def is_marked(parameter: Tensor) -> bool:
    """Whether one of our layers has marked this parameter of its own as holding quaternions."""
    return _MARK in vars(parameter)


def is_marked_as_stack(parameter: Tensor) -> bool:
    """Whether its layer says that any leading dimension counts matrices."""
    return bool(vars(parameter).get(_MARK))
