"""What every optimizer shares: options are checked, and so is a state before it is loaded."""

import copy
import warnings
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from qtorch._core.checks import check_option
from qtorch._core.lazy_imports import import_compiler
from qtorch.optim import _sphere
from qtorch.optim._groups import MARKS, check_units_unmixed, is_unit, marks_in

# Options by which another optimizer's stored state is recognised, if this one lacks them.
_IDENTIFYING_OPTIONS = ("betas", "damping", "max_iter", "maximize", "momentum", "momentum_decay")


class CheckedOptimizer(torch.optim.Optimizer):
    """An optimizer that loads a state whole and at its own precision, or else not at all."""

    #: The options that a stored state may lack. This optimizer then keeps its own.
    _optional: ClassVar[tuple[str, ...]] = ()
    #: The options that release 0.1.0 lacked, with the values that do as it did.
    _later_options: ClassVar[dict[str, Any]] = {"unit": False}
    _is_built = True

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        import_compiler()
        self._is_built = False
        super().__init__(params, defaults)
        if defaults["unit"]:
            _check_has_units(self.param_groups)
            check_units_unmixed(self.param_groups)
        self._is_built = True
        self._normalize_units()

    def __setstate__(self, state: dict[str, Any]) -> None:
        import_compiler()
        super().__setstate__(state)
        for options in (self.defaults, *self.param_groups):  # a pickle of an earlier release
            for name, value in self._later_options.items():
                options.setdefault(name, value)
        for group in self.param_groups:  # which took every trailing 4 for a quaternion
            group.setdefault(MARKS, ["marked"] * len(group["params"]))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        asks_for_units = False
        if isinstance(param_group, dict):  # torch refuses anything else
            options, asks_for_units = self.defaults | param_group, param_group.get("unit", False)
            check_option("unit", options["unit"], (True, False))
            self._check_groups([*self.param_groups[:1], options])
            param_group.pop(MARKS, None)  # another optimizer's
        super().add_param_group(param_group)
        try:
            param_group[MARKS] = marks_in(param_group)
            check_units_unmixed([param_group])
            self._check_parameters(param_group)
            if asks_for_units:
                _check_has_units([param_group])
        except BaseException:
            self.param_groups.pop()
            raise
        if self._is_built:  # until then, a later group may still be refused
            self._normalize_units()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state. One that does not fit raises ``ValueError``, and changes nothing."""
        # In a hook, to run after the user's, which may adapt the stored state.
        with self.register_load_state_dict_pre_hook(_read):
            super().load_state_dict(state_dict)

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        raise NotImplementedError

    def _check_parameters(self, group: dict[str, Any]) -> None:
        for p in _moving_units([group]):
            _sphere.check_can_be_normalized(p)

    def _normalize_units(self) -> dict[Tensor, Tensor]:
        """Bring unit quaternions to modulus 1. Returns the old values of those that changed."""
        units = _moving_units(self.param_groups)
        for p in units:
            _sphere.check_can_be_normalized(p)
        return {p: old for p in units if (old := _sphere.normalize(p)) is not None}

    def _read_state(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
        """A checked copy of a stored state. Both are keyed by parameter. It may edit ``groups``."""
        raise NotImplementedError

    def _kinds_for_earlier_state(self, own: dict[str, Any], started: list[bool]) -> dict[str, Any]:
        """The keys that a group of torch's, or of release 0.2.0, lacks."""
        return {MARKS: marks_in(own)}

    def _read_groups(self, stored: Mapping[str, Any]) -> list[dict[str, Any]]:
        """The stored options, with this optimizer's parameters."""
        if not isinstance(stored.get("state"), Mapping) or "param_groups" not in stored:
            raise ValueError("it needs the 'state' and 'param_groups' of optimizer.state_dict()")
        sizes, own_sizes = (
            [len(group["params"]) if "params" in group else None for group in groups]
            for groups in (stored["param_groups"], self.param_groups)
        )
        if sizes != own_sizes:
            raise ValueError(f"its groups have {sizes} parameters, and this one's {own_sizes}")
        groups = []
        for group, own in zip(stored["param_groups"], self.param_groups, strict=True):
            kept = {
                name: own[name]
                for name in (*self._optional, *self._later_options, "quaternion", "stacked")
                if name in own
            }
            if MARKS not in group:
                started = [key in stored["state"] for key in group["params"]]
                kept |= self._kinds_for_earlier_state(own, started)
            elif not isinstance(group[MARKS], list):
                raise ValueError(f"its {MARKS} must be a list, got {group[MARKS]!r}")
            group = kept | copy.deepcopy(dict(group)) | {"params": own["params"]}
            # torch adds "differentiable" to the defaults of any optimizer that it loads.
            missing = sorted(self.defaults.keys() - group.keys() - {"differentiable"})
            foreign = [name for name in _IDENTIFYING_OPTIONS if name in group and name not in own]
            if missing or foreign:
                cause = f"lack {missing}" if missing else f"include {foreign}"
                raise ValueError(
                    f"its options {cause}, so it is another optimizer's. Load only the model's "
                    "weights, and start this optimizer afresh"
                )
            groups.append(group)
        self._check_groups(groups)
        return groups


def _read(optimizer: Any, stored: dict[str, Any]) -> dict[str, Any]:
    """A checked copy, which torch puts in place all at once.

    Its state is keyed by parameter, as torch would cast numbered entries to the parameters' dtypes.
    Reading the copy changes nothing more, in case Ctrl-C has left this hook behind.
    """
    try:
        groups = optimizer._read_groups(stored)
        state = optimizer._read_state(_by_parameter(stored, groups), groups)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{type(optimizer).__name__} cannot load this state: {error}") from None
    if set(_units(optimizer.param_groups)) - set(_units(groups)):
        warnings.warn(
            "the stored options replace this optimizer's, and they turn unit=True off. To keep "
            "the moduli at 1, load only the model's weights",
            stacklevel=2,
        )
    pairs = zip(groups, stored["param_groups"], strict=True)
    return {"state": state, "param_groups": [g | {"params": s["params"]} for g, s in pairs]}


def _units(groups: list[dict[str, Any]]) -> list[Tensor]:
    return [p for group in groups for p in group["params"] if is_unit(p, group)]


def _moving_units(groups: list[dict[str, Any]]) -> list[Tensor]:
    return [p for p in _units(groups) if p.requires_grad]


def _check_has_units(groups: list[dict[str, Any]]) -> None:
    shapes = [tuple(p.shape) for group in groups for p in group["params"]]
    if shapes and not _units(groups):
        raise ValueError(
            "unit=True needs quaternions: parameters with a trailing 4, in a group without "
            f"quaternion=False or unit=False. There are none among the shapes {shapes}"
        )


def _by_parameter(stored: Mapping[str, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
    parameters: dict[Any, Tensor] = {}
    for group, own in zip(stored["param_groups"], groups, strict=True):
        parameters.update(zip(group["params"], own["params"], strict=True))
    for key, entry in stored["state"].items():
        if not isinstance(entry, Mapping):
            raise ValueError(f"its entry {key!r} must be a dict, got {type(entry).__name__}")
    return {parameters.get(key, key): entry for key, entry in stored["state"].items() if entry}
