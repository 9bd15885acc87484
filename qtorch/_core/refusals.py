"""Refusing those of torch's tools that misread quaternions.

torch's spectral norm, orthogonal weights and unstructured pruning would read the trailing 4 as a
real dimension. They have no hook, but each reaches the layer through a method that a module may
override. By then it has done part of its work, which the layer undoes before it raises.
"""

import threading
import weakref
from dataclasses import dataclass, field
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm

from qtorch._core import compat
from qtorch._core.parameters import holds_quaternions

_SPECTRAL_NORM = (
    "torch's spectral_norm would normalise the wrong matrix, since {} holds quaternions: "
    "use qtorch.nn.utils.spectral_norm"
)
_ORTHOGONAL = (
    "torch's orthogonal would constrain the wrong matrices, since {} holds quaternions: "
    "use qtorch.nn.utils.unitary"
)
_ORTHOGONAL_COLUMNS = (
    "torch's orthogonal would only normalise the rows of {}, which has a trailing 1: register a "
    "parametrization of your own that leaves that dimension out"
)
_PRUNING = (
    "torch's pruning would zero single components of the quaternions in {}: use "
    "qtorch.nn.utils.prune or global_prune, or qtorch.lightning.QuaternionPruning"
)
_OWN_MASK = ". If this mask is your own, pass its clone() to custom_from_mask"


@dataclass
class _Before:
    """What a tool loses before the layer can tell which tool it is."""

    order: list[str] = field(default_factory=list)
    mask: Tensor | None = None
    #: Aliases, not copies: a parametrization gives the parameter another storage.
    values: dict[str, Tensor] = field(default_factory=dict)


class _Latest(threading.local):
    """Kept outside the layer, so never copied, and for one layer only, so it pins no model."""

    def __init__(self) -> None:
        self.notes: weakref.WeakKeyDictionary[nn.Module, _Before] = weakref.WeakKeyDictionary()

    def of(self, layer: nn.Module) -> _Before:
        if layer not in self.notes:
            self.notes = weakref.WeakKeyDictionary({layer: _Before()})
        return self.notes[layer]


_latest = _Latest()


class RefusesMisreading(compat.QuaternionModule):
    """A layer on which such a tool raises, and changes nothing."""

    def register_parameter(self, name: str, param: nn.Parameter | None) -> None:
        if name.endswith("_orig"):  # pruning begins
            self._note_order(name.removesuffix("_orig"))
        super().register_parameter(name, param)

    def _after_conversion(self) -> None:
        _latest.notes.pop(self, None)

    def register_buffer(self, name: str, tensor: Tensor | None, persistent: bool = True) -> None:
        if name.endswith("_mask"):
            _latest.of(self).mask = getattr(self, name, None)
        super().register_buffer(name, tensor, persistent)

    def register_forward_pre_hook(self, hook: Any, **options: Any) -> Any:
        if isinstance(hook, SpectralNorm):
            self._refuse_spectral_norm(hook.name)
        elif isinstance(hook, prune.BasePruningMethod):
            self._check_pruning(compat.pruned_name(hook), hook)
        return super().register_forward_pre_hook(hook, **options)

    def _refuse_spectral_norm(self, name: str) -> None:
        if holds_quaternions(self, name, weight := getattr(self, f"{name}_orig")):
            self._remove(name, "", "_orig", "_u", "_v")
            self._restore(name, weight)
            raise TypeError(_SPECTRAL_NORM.format(_describe(self, name)))

    def _check_pruning(self, name: str, hook: Any) -> None:
        weight, mask = getattr(self, f"{name}_orig"), getattr(self, f"{name}_mask")
        earlier, _latest.of(self).mask = _latest.of(self).mask, None
        method = hook[-1] if isinstance(hook, prune.PruningContainer) else hook
        given = isinstance(method, prune.CustomFromMask)
        # A user's mask means what it says. global_unstructured passes pieces of a flat one.
        if given and not compat.is_piece_of_a_vector(method.mask):
            return
        if not holds_quaternions(self, name, weight) or not _splits_quaternions(mask, earlier):
            return
        if earlier is None:  # torch then removes weight_orig
            self._remove(name, "", "_mask")
            self._restore(name, weight)
        else:  # torch has taken the earlier rounds' hook away, and does not put it back
            order = list(compat.own_parameters(self))
            self._remove(name, "", "_orig", "_mask")
            self.register_parameter(name, weight)
            prune.custom_from_mask(self, name, earlier)
            _reorder(self, order)
        raise TypeError(_PRUNING.format(_describe(self, name)) + _OWN_MASK * given)

    def _remove(self, name: str, *suffixes: str) -> None:
        for suffix in suffixes:
            super().__delattr__(name + suffix)

    @property
    def parametrizations(self) -> nn.Module:
        """torch's dict of them. It asks for this just before it overwrites a parameter."""
        chains = compat.own_modules(self).get("parametrizations")
        if not torch.compiler.is_compiling():
            if chains is None:
                self._note_values()
            elif isinstance(chains, nn.ModuleDict):
                chains.__class__ = _Parametrizations
                vars(chains)["layer"] = weakref.ref(self)
        if chains is None:
            raise AttributeError("parametrizations")
        return chains

    def __dir__(self) -> list[str]:
        absent = {"parametrizations"} - compat.own_modules(self).keys()
        return sorted({*super().__dir__()} - absent)

    def __delattr__(self, name: str) -> None:
        self._note_order(name)
        super().__delattr__(name)

    def _note_order(self, leaving: str) -> None:
        if leaving in (parameters := compat.own_parameters(self)):
            _latest.of(self).order = list(parameters)

    def _note_values(self) -> None:
        parameters = compat.own_parameters(self).items()
        _latest.of(self).values.update({name: p.data for name, p in parameters if p is not None})

    def _restore(self, name: str, parameter: nn.Parameter) -> None:
        self.register_parameter(name, parameter)
        _reorder(self, _latest.of(self).order)


class _Parametrizations(nn.ModuleDict):
    """A layer's ``parametrizations``, which checks the first one of each tensor."""

    def layer(self) -> RefusesMisreading | None:
        """A layer puts a weak reference to itself here, each time that it hands this out."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in super().__getstate__().items() if name != "layer"}

    def __contains__(self, name: str) -> bool:
        if not torch.compiler.is_compiling() and (layer := self.layer()) is not None:
            layer._note_values()
        return super().__contains__(name)

    def __setitem__(self, name: str, chain: Any) -> None:
        super().__setitem__(name, chain)
        layer = self.layer()
        if layer is None or not isinstance(chain, parametrize.ParametrizationList):
            return
        before = _latest.of(layer)
        values, before.values = before.values, {}
        original = next(chain.parameters(recurse=False), None)
        if original is None:  # a buffer
            return
        chain.__class__ = _Chain
        checked = cast(_Chain, chain)
        checked.refusals = _refusals(layer, name, values.get(name, original))
        if message := checked.refusal_of(chain[0]):
            parametrize.remove_parametrizations(layer, name, leave_parametrized=False)
            original.data = values[name]
            layer._restore(name, original)
            raise TypeError(message)


class _Chain(parametrize.ParametrizationList):
    """The parametrizations of one tensor, which checks each further one."""

    refusals: dict[type, str]

    def refusal_of(self, module: nn.Module | None) -> str | None:
        return next((t for kind, t in self.refusals.items() if isinstance(module, kind)), None)

    def add_module(self, name: str, module: nn.Module | None) -> None:
        if message := self.refusal_of(module):
            raise TypeError(message)
        super().add_module(name, module)


def _refusals(layer: nn.Module, name: str, tensor: Tensor) -> dict[type, str]:
    """The message for each of torch's parametrizations that would misread this tensor."""
    described = _describe(layer, name)
    if holds_quaternions(layer, name, tensor):
        return {
            compat.SpectralNormParametrization: _SPECTRAL_NORM.format(described),
            compat.OrthogonalParametrization: _ORTHOGONAL.format(described),
        }
    if tensor.ndim > 2 and tensor.shape[-1] == 1:
        return {compat.OrthogonalParametrization: _ORTHOGONAL_COLUMNS.format(described)}
    return {}


def _splits_quaternions(mask: Tensor, earlier: Tensor | None) -> bool:
    if mask.is_meta:
        return False
    split = (mask != mask[..., :1]).any(-1)
    return bool((split if earlier is None else split & (mask != earlier).any(-1)).any())


def _reorder(layer: nn.Module, order: list[str]) -> None:
    """An optimizer's state dict knows parameters only by their order."""
    parameters = compat.own_parameters(layer)
    for name in filter(parameters.__contains__, order):
        parameters[name] = parameters.pop(name)


def _describe(layer: nn.Module, name: str) -> str:
    return f"{parametrize.type_before_parametrizations(layer).__name__}.{name}"
