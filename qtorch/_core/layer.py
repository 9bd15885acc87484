"""The base of layers whose parameters hold quaternions."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from qtorch._core.compat import own_modules, own_parameters
from qtorch._core.parameters import is_renamed, mark
from qtorch._core.refusals import RefusesMisreading


class QuaternionLayer(RefusesMisreading):
    """Marks its quaternion parameters, so that an optimizer can tell them from real ones.

    A mark is an attribute, which a parameter's copy lacks, so the layer renews it.
    """

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        super().register_parameter(name, param)
        if not is_renamed(name):  # or else the tool has yet to show what it stands for
            mark(self, name, own_parameters(self)[name])

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._mark_parameters()

    def _after_conversion(self) -> None:
        super()._after_conversion()
        self._mark_parameters()

    def named_modules(self, *args: Any, **kwargs: Any) -> Iterator[tuple[str, nn.Module]]:
        # FSDP and loaders replace parameters unseen, but a model's parameters() passes here.
        if not torch.compiler.is_compiling():
            self._mark_parameters()
        return super().named_modules(*args, **kwargs)

    def _mark_parameters(self) -> None:
        for name, parameter in own_parameters(self).items():
            mark(self, name, parameter)
        if chains := own_modules(self).get("parametrizations"):
            for name, chain in own_modules(chains).items():
                for parameter in own_parameters(chain).values():
                    mark(self, name, parameter)
