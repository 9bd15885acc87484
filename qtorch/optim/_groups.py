"""Which parameters are quaternions, and which are the matrices of linear maps."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from torch import Tensor, nn
from torch.nn.utils.parametrize import ParametrizationList

from qtorch._core.parameters import holds_quaternions, is_marked, is_marked_as_stack

_NOT_LINEAR = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm)
#: A group's key: each parameter's :data:`Mark` when the group was added. It is stored, since a copy
#: of a parameter has no mark.
MARKS = "marks"
#: A tensor that is no nn.Parameter counts as marked.
Mark = Literal["unmarked", "marked", "stack"]


def param_groups(model: nn.Module, *, roles: bool = False) -> list[dict[str, Any]]:
    """Sort a model's parameters into groups that say what each one's module knows about it.

    Quaternions are the parameters that qtorch's layers mark, and those with a trailing 4 that a
    module names in its ``quaternion_parameters`` attribute. Those that torch's layers define are
    real, as are those named in ``real_parameters``. Pruning and parametrizing change neither. Any
    other with a trailing 4 is left open: it is real, unless the optimizer has ``unit=True``.

    A convolution, which is any module with a ``kernel_size``, has weights of out × (in · kernel).
    Any other parameter with more than two dimensions is a stack of matrices.

    Args:
        model: any module.
        roles: also split the groups by the key ``matrix``. :class:`QuaternionMuon` and
            :class:`QuaternionSOAP` give Adam's step to groups with ``matrix=False``. Those hold
            embeddings, the parameters of normalisation layers, those that a module names in its
            ``non_matrix_parameters`` attribute, and real heads. A head is an ``nn.Linear`` that is
            the last layer with a matrix, or whose name ends in ``head`` or ``classifier``.

    Returns:
        Groups to give an optimizer in place of ``model.parameters()``. Each is a dict with the
        keys ``params`` and ``quaternion``, which is ``"auto"`` if one is left open. With
        ``roles`` it has ``matrix``, and with any parameter of more than two dimensions
        ``stacked``, which lists the stacks' shapes. Quaternions come first, and empty groups are
        left out.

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
    members = [_member(p, path, modules) for path, p in model.named_parameters()]
    # A checkpoint loads only into the groups that it had, so they split only where they must.
    declared = any(m.quaternion and not is_marked(m.parameter) for m in members)
    groups: dict[tuple[bool, bool], list[_Member]] = defaultdict(list)
    for m in members:
        first = not declared if m.quaternion is None else m.quaternion
        groups[first, m.parameter not in others].append(m)
    return [
        _group(groups[key], key[0]) | ({"matrix": key[1]} if roles else {})
        for key in sorted(groups, reverse=True)
    ]


def marks_in(group: Mapping[str, Any]) -> list[Mark]:
    """What is stored under :data:`MARKS`, unless the group's list has been edited since."""
    stored: list[Mark] = group.get(MARKS, [])
    return stored if len(stored) == len(group["params"]) else list(map(_mark, group["params"]))


def _mark(p: Tensor) -> Mark:
    if isinstance(p, nn.Parameter) and not is_marked(p):
        return "unmarked"
    return "stack" if is_marked_as_stack(p) else "marked"


def is_quaternion(parameter: Tensor, group: Mapping[str, Any], mark: Mark | None = None) -> bool:
    """A caller that has the parameter's entry of :func:`marks_in` saves a search for it."""
    if parameter.shape[-1:] != (4,):
        return False
    if (said := group.get("quaternion", "auto")) != "auto":
        return bool(said)
    if group.get("unit"):
        return True
    if mark is None:
        index = next(index for index, p in enumerate(group["params"]) if p is parameter)
        mark = marks_in(group)[index]
    return mark != "unmarked"


def is_unit(parameter: Tensor, group: Mapping[str, Any]) -> bool:
    return bool(group.get("unit")) and is_quaternion(parameter, group)


def check_units_unmixed(groups: list[dict[str, Any]]) -> None:
    """``unit=True`` vouches for unmarked parameters only where all could be of one kind."""
    doubts, has_marks = [], False
    for group in (group for group in groups if group["unit"]):
        has_marks |= any(is_marked(p) and is_unit(p, group) for p in group["params"])
        if group.get("quaternion", "auto") == "auto":
            pairs = zip(group["params"], marks_in(group), strict=True)
            shapes = [tuple(p.shape) for p, m in pairs if m == "unmarked" and is_unit(p, group)]
            doubts.append((shapes, len(shapes) < len(group["params"])))
    for shapes, mixed in doubts:
        if shapes and (mixed or has_marks):
            raise ValueError(
                f"unit=True cannot tell whether the parameters of shapes {shapes} are rotations or "
                "real weights, as they lie beside parameters of another kind. Give the rotations "
                "a group of their own: [{'params': rotations, 'unit': True}, {'params': others}]"
            )


def dimensions(parameter: Tensor, quaternion: bool) -> tuple[int, ...]:
    """The shape without a quaternion's 4, or the trailing 1 of our layers' real weights."""
    shape = tuple(parameter.shape)
    return shape[:-1] if quaternion or (len(shape) > 2 and shape[-1] == 1) else shape


class _Member(NamedTuple):
    parameter: Tensor
    #: None if its module does not say.
    quaternion: bool | None
    #: None if it has at most two dimensions.
    stacked: bool | None


def _member(p: Tensor, path: str, modules: Mapping[str, nn.Module]) -> _Member:
    place, name = _owner_and_name(modules, path)
    owner = modules[place]
    quaternion: bool | None = holds_quaternions(owner, name, p)
    declared = name.removesuffix("_orig") in getattr(owner, "quaternion_parameters", ())
    if quaternion and not (declared or is_marked(p)):
        quaternion = None
    if len(dimensions(p, bool(quaternion))) <= 2:
        return _Member(p, quaternion, None)
    # A leading 1 is for broadcasting, as in a table of positions.
    return _Member(p, quaternion, len(p) > 1 and not hasattr(owner, "kernel_size"))


def _group(members: list[_Member], quaternion: bool) -> dict[str, Any]:
    is_open = quaternion and not all(m.quaternion for m in members)
    group = {
        "params": [m.parameter for m in members],
        "quaternion": "auto" if is_open else quaternion,
    }
    if all(m.stacked is None for m in members):
        return group
    stacks = {tuple(m.parameter.shape) for m in members if m.stacked}
    kernels = {tuple(m.parameter.shape) for m in members if m.stacked is False}
    return group | {"stacked": None if stacks & kernels else sorted(stacks)}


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
