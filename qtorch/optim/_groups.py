"""Which parameters are quaternions."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

_CONTAINERS = (
    nn.Module,
    nn.Sequential,
    nn.ModuleList,
    nn.ModuleDict,
    nn.ParameterList,
    nn.ParameterDict,
)


def param_groups(model: nn.Module) -> list[dict[str, Any]]:
    """A model's parameters in a group with ``quaternion=True`` and one with ``quaternion=False``.

    Optimizers take a trailing 4 for a quaternion, which is wrong for, say, the bias of a
    four-class ``nn.Linear``. Here the parameters of torch's own layers are real whatever their
    shape, as are those that a module names in its ``real_parameters`` attribute. An empty group
    is left out.

    >>> model = torch.nn.Sequential(qtorch.nn.QLinear(2, 1), torch.nn.Linear(4, 4))
    >>> [(g["quaternion"], len(g["params"])) for g in qtorch.optim.param_groups(model)]
    [(True, 2), (False, 2)]
    """
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module, got {type(model).__name__}")
    groups: dict[bool, list[Tensor]] = {True: [], False: []}
    for path, parameter in model.named_parameters():
        groups[parameter.shape[-1:] == (4,) and not _declared_real(model, path)].append(parameter)
    return [{"params": group, "quaternion": kind} for kind, group in groups.items() if group]


def is_quaternion(parameter: Tensor, group: Mapping[str, Any]) -> bool:
    return parameter.shape[-1:] == (4,) and bool(group.get("quaternion", True))


def _declared_real(model: nn.Module, path: str) -> bool:
    *parents, name = path.split(".")
    owner = model.get_submodule(".".join(parents))
    if isinstance(owner, ParametrizationList):  # owner.parametrizations.name.original
        owner, name = model.get_submodule(".".join(parents[:-2])), parents[-1]
    if name in getattr(owner, "real_parameters", ()):
        return True
    return any(
        issubclass(base, nn.Module)
        and base.__module__.startswith("torch.nn.modules")
        and base not in _CONTAINERS
        for base in type(owner).__mro__
    )
