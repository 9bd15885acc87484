"""What every optimizer shares: options are checked, and so is a state before it is loaded."""

import copy
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

# Each of torch's optimizers, and of ours, has one of these options, which gives its state away.
_TELLING_OPTIONS = ("betas", "damping", "max_iter", "maximize", "momentum", "momentum_decay")


class CheckedOptimizer(torch.optim.Optimizer):
    """An optimizer that loads a state whole and at its own precision, or else not at all."""

    #: The options that a stored state may lack. This optimizer then keeps its own.
    _optional: ClassVar[tuple[str, ...]] = ()

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if isinstance(param_group, dict):  # torch refuses anything else
            self._check_groups([*self.param_groups[:1], self.defaults | param_group])
        super().add_param_group(param_group)

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Load a state. One that does not fit raises ``ValueError``, and changes nothing."""
        loaded: dict[Any, Any] = {}

        def read(_: object, stored: dict[str, Any]) -> dict[str, Any]:
            try:
                groups = self._read_groups(stored)
                loaded.update(self._read_state(_by_parameter(stored, groups), groups))
            except (TypeError, ValueError) as error:
                name = type(self).__name__
                raise ValueError(f"{name} cannot load this state: {error}") from None
            # The state goes around torch, which would cast it to the parameters' dtypes.
            pairs = zip(groups, stored["param_groups"], strict=True)
            return {"state": {}, "param_groups": [g | {"params": s["params"]} for g, s in pairs]}

        # As hooks, these follow the user's that adapt a state, and precede those that read it.
        with (
            self.register_load_state_dict_pre_hook(read),
            self.register_load_state_dict_post_hook(lambda _: self.state.update(loaded), True),
        ):
            super().load_state_dict(state_dict)

    def _check_groups(self, groups: list[dict[str, Any]]) -> None:
        raise NotImplementedError

    def _read_state(self, state: dict[Any, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
        """A checked copy of a stored state. Both are keyed by parameter. It may edit ``groups``."""
        raise NotImplementedError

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
            kept = {name: own[name] for name in (*self._optional, "quaternion") if name in own}
            group = kept | copy.deepcopy(dict(group)) | {"params": own["params"]}
            # torch adds "differentiable" to the defaults of any optimizer that it loads.
            missing = sorted(self.defaults.keys() - group.keys() - {"differentiable"})
            foreign = [name for name in _TELLING_OPTIONS if name in group and name not in own]
            if missing or foreign:
                cause = f"lack {missing}" if missing else f"include {foreign}"
                raise ValueError(
                    f"its options {cause}, so it is another optimizer's. Load only the model's "
                    "weights, and start this optimizer afresh"
                )
            groups.append(group)
        self._check_groups(groups)
        return groups


def _by_parameter(stored: Mapping[str, Any], groups: list[dict[str, Any]]) -> dict[Any, Any]:
    parameters: dict[Any, Tensor] = {}
    for group, own in zip(stored["param_groups"], groups, strict=True):
        parameters.update(zip(group["params"], own["params"], strict=True))
    for key, entry in stored["state"].items():
        if not isinstance(entry, Mapping):
            raise ValueError(f"its entry {key!r} must be a dict, got {type(entry).__name__}")
    return {parameters.get(key, key): entry for key, entry in stored["state"].items() if entry}
