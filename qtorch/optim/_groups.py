"""Which parameters are quaternions."""

import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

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


def param_groups(model: nn.Module) -> list[dict[str, Any]]:
    """A model's parameters in a group with ``quaternion=True`` and one with ``quaternion=False``.

    Optimizers take a trailing 4 for a quaternion, which is wrong for, say, the bias of a
    four-class ``nn.Linear``. Here the parameters that torch's layers define are real, as are those
    that a module names in its ``real_parameters`` attribute, also when pruned or parametrized.
    What a subclass adds to a torch layer goes by its shape. An empty group is left out.

    >>> model = torch.nn.Sequential(qtorch.nn.QLinear(2, 1), torch.nn.Linear(4, 4))
    >>> [(g["quaternion"], len(g["params"])) for g in qtorch.optim.param_groups(model)]
    [(True, 2), (False, 2)]
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    groups: dict[bool, list[Tensor]] = {True: [], False: []}
    modules = dict(model.named_modules(remove_duplicate=False))
    for path, parameter in model.named_parameters():
        quaternion = parameter.shape[-1:] == (4,) and not _is_real(modules, path, parameter.ndim)
        groups[quaternion].append(parameter)
    return [{"params": group, "quaternion": kind} for kind, group in groups.items() if group]


def is_quaternion(parameter: Tensor, group: Mapping[str, Any]) -> bool:
    return parameter.shape[-1:] == (4,) and bool(group.get("quaternion", True))


def _is_real(modules: Mapping[str, Any], path: str, ndim: int) -> bool:
    *parents, name = path.split(".")
    owner = modules[".".join(parents)]
    if isinstance(owner, ParametrizationList):  # owner.parametrizations.name.original
        owner, name = modules[".".join(parents[:-2])], parents[-1]
    stem = _RENAMED.sub("", name)
    names = {name, stem} if stem in vars(owner) else {name}
    if names & set(getattr(owner, "real_parameters", ())):
        return True
    if any(
        base.__module__.startswith("qtorch.") and "real_parameters" in vars(base)
        for base in type(owner).__mro__
    ):
        return False  # ours name all of theirs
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
