"""Which parameters are quaternions."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from qtorch._core.parameters import holds_quaternions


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
        groups[holds_quaternions(*_owner_and_name(modules, path), parameter)].append(parameter)
    return [{"params": group, "quaternion": kind} for kind, group in groups.items() if group]


def is_quaternion(parameter: Tensor, group: Mapping[str, Any]) -> bool:
    return parameter.shape[-1:] == (4,) and bool(group.get("quaternion", True))


def _owner_and_name(modules: Mapping[str, nn.Module], path: str) -> tuple[nn.Module, str]:
    *parents, name = path.split(".")
    owner = modules[".".join(parents)]
    if isinstance(owner, ParametrizationList):  # owner.parametrizations.name.original
        owner, name = modules[".".join(parents[:-2])], parents[-1]
    return owner, name
