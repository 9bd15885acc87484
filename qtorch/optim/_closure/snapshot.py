"""Making a closure repeatable: buffers, metrics and random numbers advance once a step."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from qtorch._core.compat import own_buffers, set_buffer
from qtorch._core.lightning_compat import metric_state_names
from qtorch.optim._closure.sharding import check_module_unsharded

_Setter = Callable[[str, Any], None]


class Snapshot:
    """The random state, and the buffers and metric states of modules as each is first added."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.devices = {device for device in devices if device.type not in ("cpu", "meta")}
        self.modules: dict[int, nn.Module] = {}
        self._cpu_random = torch.get_rng_state()
        self._device_random = {d: torch.get_device_module(d).get_rng_state(d) for d in self.devices}
        self._saved: list[tuple[_Setter, str, Any, Any]] = []

    def add(self, root: nn.Module) -> None:
        if id(root) in self.modules:
            return
        for module in root.modules():
            if id(module) not in self.modules:
                check_module_unsharded(module)
                self.modules[id(module)] = module
                self._save(partial(set_buffer, module), own_buffers(module).items())
                attributes, names = vars(module), metric_state_names(module)
                self._save(attributes.__setitem__, [(name, attributes.get(name)) for name in names])

    def again(self) -> "Snapshot":
        """A snapshot of the same things as they are now."""
        later = Snapshot(self.devices)
        for module in self.modules.values():
            later.add(module)
        return later

    def restore(self) -> None:
        torch.set_rng_state(self._cpu_random)
        for device, state in self._device_random.items():
            torch.get_device_module(device).set_rng_state(state, device)
        for put, name, original, value in self._saved:
            if isinstance(original, Tensor) and original.shape == value.shape:
                original.data.copy_(value)  # unseen by autograd, whose graph may hold it
                put(name, original)
            else:
                put(name, _copied(value))

    @contextmanager
    def watching_calls(self) -> Iterator[None]:
        """Add every module that is called, just before it runs."""
        handle = register_module_forward_pre_hook(lambda module, _: self.add(module))
        try:
            yield
        finally:
            handle.remove()

    def _save(self, put: _Setter, entries: Iterable[tuple[str, Any]]) -> None:
        for name, value in entries:
            if not nn.parameter.is_lazy(value):
                self._saved.append((put, name, value, _copied(value)))


def _copied(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else copy.copy(value)
