"""Which parameters are quaternions, and which are the matrices of linear maps."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from qtorch._core.parameters import holds_quaternions

_NOT_LINEAR = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)


def param_groups(model: nn.Module, *, roles: bool = False) -> list[dict[str, Any]]:
    """Sort a model's parameters into a group of quaternions and a group of real numbers.

    The optimizers take a last dimension of 4 for a quaternion, which is wrong for, say, the bias
    of a four-class ``nn.Linear``. This function looks at the module that owns each parameter. The
    parameters that torch's layers define are real, as are those that a module names in its
    ``real_parameters`` attribute, also when pruned or parametrized. Any other parameter, such as
    one that a subclass adds to a torch layer, holds quaternions if its last dimension is 4.

    Args:
        model: any module.
        roles: also split the groups by the key ``matrix``. :class:`QuaternionMuon` and
            :class:`QuaternionSOAP` give Adam's step to groups with ``matrix=False``. Those hold
            embeddings, the parameters of normalisation layers, those that a module names in its
            ``non_matrix_parameters`` attribute, and real heads. A head is an ``nn.Linear`` that is
            the last layer with a matrix, or whose name ends in ``head`` or ``classifier``.

    Returns:
        Groups to give an optimizer in place of ``model.parameters()``. Each is a dict with the
        keys ``params`` and ``quaternion``, and with ``roles`` also ``matrix``. Quaternions come
        first, and empty groups are left out.

    Example:
        The weight and the bias of the ``Linear`` end in a 4, and are real all the same:

        >>> model = torch.nn.Sequential(qtorch.nn.QLinear(2, 1), torch.nn.Linear(4, 4))
        >>> [(g["quaternion"], len(g["params"])) for g in qtorch.optim.param_groups(model)]
        [(True, 2), (False, 2)]
        >>> [g["matrix"] for g in qtorch.optim.param_groups(model, roles=True)]
        [True, False]
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    modules = dict(model.named_modules(remove_duplicate=False))
    others = _non_matrices(model, modules) if roles else set()
    groups: dict[tuple[bool, bool], list[Tensor]] = defaultdict(list)
    for path, parameter in model.named_parameters():
        owner, name = _owner_and_name(modules, path)
        quaternion = holds_quaternions(modules[owner], name, parameter)
        groups[quaternion, parameter not in others].append(parameter)
    return [
        {"params": groups[quaternion, matrix], "quaternion": quaternion}
        | ({"matrix": matrix} if roles else {})
        for quaternion, matrix in sorted(groups, reverse=True)
    ]


def is_quaternion(parameter: Tensor, group: Mapping[str, Any]) -> bool:
    return parameter.shape[-1:] == (4,) and bool(group.get("quaternion", True))


def is_unit(parameter: Tensor, group: Mapping[str, Any]) -> bool:
    return bool(group.get("unit")) and is_quaternion(parameter, group)


def _non_matrices(model: nn.Module, modules: Mapping[str, nn.Module]) -> set[Tensor]:
    others: set[Tensor] = set()
    layers: dict[str, list[Tensor]] = defaultdict(list)
    # A tied weight has several owners, and any of them can rule it out.
    for path, parameter in model.named_parameters(remove_duplicate=False):
        owner, name = _owner_and_name(modules, path)
        declared = getattr(modules[owner], "non_matrix_parameters", ())
        if isinstance(modules[owner], _NOT_LINEAR) or name.removesuffix("_orig") in declared:
            others.add(parameter)
        else:
            layers[owner].append(parameter)
    last = [owner for owner, own in layers.items() if any(p.ndim > 1 for p in own)][-1:]
    for owner, own in layers.items():
        is_head = owner in last or owner.endswith(("head", "classifier"))
        layer = modules[owner]
        # A converted layer is still an nn.Linear, with a trailing 4 on its weight.
        if is_head and isinstance(layer, nn.Linear) and all(p.ndim < 3 for p in own):
            others.update(own)
    return others


def _owner_and_name(modules: Mapping[str, nn.Module], path: str) -> tuple[str, str]:
    """The path of the module that a parameter belongs to, and its name there."""
    *parents, name = path.split(".")
    if isinstance(modules[".".join(parents)], ParametrizationList):
        return ".".join(parents[:-2]), parents[-1]  # owner.parametrizations.name.original
    return ".".join(parents), name
