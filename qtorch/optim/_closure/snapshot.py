"""Making a closure repeatable: buffers, metrics and random numbers advance once a step."""

import copy
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from qtorch._core.compat import own_buffers, set_buffer, version_restorer
from qtorch._core.lightning_compat import metric_state_names
from qtorch.optim._closure.sharding import check_module_unsharded

_Restore = Callable[[], object]
#: Reads some state, and returns a function that puts it back.
_Save = Callable[[], _Restore]


class Snapshot:
    """The random state, and each module, tensor and generator as it is when first added."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.modules: dict[int, nn.Module] = {}
        self._saves: dict[Hashable, _Save] = {}
        self._restores: list[_Restore] = []
        self._visited: dict[int, nn.Module] = {}
        self._add("cpu", partial(_save_generator, torch.default_generator))
        for device in devices:
            if device.type not in ("cpu", "meta"):
                self._add(device, partial(_save_device_random, device))

    def before_reading(self, module: nn.Module, attribute: str) -> None:
        if id(module) not in self._visited:
            self._add_module(module)
        elif attribute == "forward" and id(module) in self.modules:
            self._add_buffers(module)  # functional_call may have lent it others

    def add_tensor(self, tensor: Tensor) -> None:
        if id(tensor) not in self._saves and not nn.parameter.is_lazy(tensor):
            self._add(id(tensor), partial(_save_values, tensor))

    def add_generator(self, generator: torch.Generator) -> None:
        self._add(id(generator), partial(_save_generator, generator))

    def again(self) -> "Snapshot":
        """A snapshot of the same things as they are now."""
        later = copy.copy(self)
        later._saves, later._restores = {}, []
        for key, save in self._saves.items():
            later._add(key, save)
        for module in self.modules.values():  # which may have new buffers
            later._add_buffers(module)
        return later

    def restore(self) -> None:
        # Tensors can share memory, and then the one added first holds its earliest values.
        for restore in reversed(self._restores):
            restore()

    def _add_module(self, module: nn.Module) -> None:
        """Add the buffers, tensor attributes and metric states of a module and its children."""
        if id(module) in self._visited:
            return
        self._visited[id(module)] = module
        if "training" not in vars(module) and not isinstance(module, torch.jit.ScriptModule):
            return  # the closure is building it, and will build another at its next call
        check_module_unsharded(module)
        self.modules[id(module)] = module
        self._add_buffers(module)
        self._add(id(module), partial(_save_members, module))
        for child in module.children():
            self._add_module(child)

    def _add_buffers(self, module: nn.Module) -> None:
        # All of them, as our filters' kernels write theirs with no torch op that could be seen.
        for buffer in own_buffers(module).values():
            if buffer is not None:
                self.add_tensor(buffer)

    def _add(self, key: Hashable, save: _Save) -> None:
        if key not in self._saves:
            self._saves[key] = save
            self._restores.append(save())


def _save_generator(generator: torch.Generator) -> _Restore:
    return partial(generator.set_state, generator.get_state())


def _save_device_random(device: torch.device) -> _Restore:
    backend = torch.get_device_module(device)
    return partial(backend.set_rng_state, backend.get_rng_state(device), device)


def _save_values(tensor: Tensor) -> _Restore:
    # Writing through .data is unseen by autograd, whose graph may hold the tensor.
    memory, values, restore_version = tensor.data, tensor.data.clone(), version_restorer(tensor)

    def restore() -> None:
        if memory.layout == torch.strided and 0 not in memory.stride():
            tensor.data = memory.copy_(values)
        else:  # a sparse or an expanded tensor cannot be written in place
            tensor.data = memory if memory.layout == torch.strided else values.clone()
        restore_version()

    return restore


def _save_members(module: nn.Module) -> _Restore:
    """Which tensor each name stands for. A metric also has lists and counts."""
    attributes, buffers = vars(module), dict(own_buffers(module).items())
    held = {name: value for name, value in attributes.items() if _holds_tensors(value)}
    metric = {name: _unshared(attributes.get(name)) for name in metric_state_names(module)}

    def restore() -> None:
        for name, buffer in buffers.items():
            set_buffer(module, name, buffer)
        for name, value in held.items():
            if _holds_tensors(attributes.get(name, "deleted")):
                attributes[name] = value
        for name, value in metric.items():
            attributes[name] = _unshared(value)

    return restore


def _holds_tensors(value: Any) -> bool:
    """Whether an attribute can be a state that a call replaces, such as a recurrent layer's."""
    if type(value) is tuple:
        return bool(value) and isinstance(value[0], Tensor)
    return value is None or isinstance(value, Tensor)


def _unshared(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else copy.copy(value)
