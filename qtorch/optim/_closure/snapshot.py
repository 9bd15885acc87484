"""Making a closure repeatable: buffers, metrics and random numbers advance once a step."""

import copy
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, TypeGuard

import torch
from torch import Tensor, nn

from qtorch._core.compat import outside_transforms, own_buffers, set_buffer
from qtorch._core.lightning_compat import metric_state_names

_Restore = Callable[[], object]

# A longer list is data or only grows, and is too costly to copy whole at every step.
_LIST_TAIL = 2**14


class Snapshot:
    """Modules, tensors and generators, as they were before and after a closure's first call."""

    def __init__(self, devices: Iterable[torch.device]) -> None:
        self.modules: dict[int, nn.Module] = {}
        self.tensors: dict[int, Tensor | None] = {}
        self._before: list[_Restore] = []
        self._after: list[_Restore] = []
        #: What only a whole step takes back. A trial that saw it would repeat a one-off set-up.
        self._before_step: list[_Restore] = []
        #: By module and name, the buffers that the first call replaced, and all that it left.
        self._replaced: dict[tuple[int, str], Tensor | None] = {}
        self._left: dict[tuple[int, str], Tensor | None] = {}
        #: How to read and to set each generator, and its first state.
        self._random: dict[Hashable, tuple[Callable[[], Tensor], Callable[..., Any], Tensor]] = {}
        self.add_generator(torch.default_generator)
        for device in devices:
            if device.type not in ("cpu", "meta"):
                backend = torch.get_device_module(device)
                read = partial(backend.get_rng_state, device)
                self._random[device] = read, partial(backend.set_rng_state, device=device), read()

    def add_module(self, module: nn.Module) -> None:
        """Add its own buffers and metric states, and its tensors, numbers, flags and lists."""
        self.modules[id(module)] = module
        self._before.append(_save_attributes(module))
        if _is_users(module):
            self._before.append(_save_plain(module, (int, float)))
            self._before_step.append(_save_plain(module, (bool, list)))
        self._add_buffers(module)

    def add_replaced_buffer(self, module: nn.Module, name: str) -> None:
        # Comparing afterwards would mistake the buffers that functional_call lends for its own.
        self._replaced.setdefault((id(module), name), own_buffers(module)[name])

    def add_tensor(self, tensor: Tensor, memory: Tensor, values: Tensor) -> None:
        """Add the ``values`` that a tensor's ``memory`` held before all that was added so far."""
        self.tensors[id(tensor)] = tensor
        self._before.insert(0, partial(_put_values, tensor, memory, values))

    def add_generator(self, generator: torch.Generator) -> None:
        if id(generator) not in self._random:
            saved = generator.get_state, generator.set_state, generator.get_state()
            self._random[id(generator)] = saved

    def end_first_call(self) -> None:
        for key, module in self.modules.items():
            self._after.append(_save_attributes(module))
            if _is_users(module):
                self._after.append(_save_plain(module, (int, float, bool, list)))
            self._add_buffers(module)  # it may have new ones
            self._left.update({(key, name): b for name, b in own_buffers(module).items()})
        self._after += [_save_values(t) for t in self.tensors.values() if can_copy(t)]
        # Other threads share torch's generators, so leave alone those that the call did not use.
        self._random = {k: r for k, r in self._random.items() if not torch.equal(r[0](), r[2])}

    def rewind(self) -> None:
        """Go back to before the first call, but for the generators."""
        self._restore(self._before + self._before_step, self._left | self._replaced)

    def rewind_for_trial(self) -> None:
        # Writes to an alias do not count as changes to the buffer that the first graph holds.
        buffers = (self._left | self._replaced).items()
        aliases = {key: b.data if can_copy(b) and not b.requires_grad else b for key, b in buffers}
        self._restore(self._before, aliases)

    def advance(self) -> None:
        """Go to after the first call, but for the generators."""
        self._restore(self._after, self._left)

    def rewind_generators(self) -> list[_Restore]:
        """Returns what brings each one back to its present state."""
        present: list[_Restore] = []
        for read, write, first in self._random.values():
            present.append(partial(write, read()))
            write(first)
        return present

    def _add_buffers(self, module: nn.Module) -> None:
        for buffer in own_buffers(module).values():
            if id(buffer) not in self.tensors and not nn.parameter.is_lazy(buffer):
                self.tensors[id(buffer)] = buffer
                if can_copy(buffer):
                    self._before.append(_save_values(buffer))

    def _restore(self, restores: list[_Restore], buffers: dict[tuple[int, str], Any]) -> None:
        # Tensors can share memory, and then the one added first holds its earliest values.
        for restore in reversed(restores):
            restore()
        for (key, name), buffer in buffers.items():
            set_buffer(self.modules[key], name, buffer)


def can_copy(tensor: Tensor | None) -> TypeGuard[Tensor]:
    """Whether it has values that can change, and that outlive any ``torch.func`` transform."""
    if tensor is None or nn.parameter.is_lazy(tensor):
        return False
    return torch.func.debug_unwrap(tensor) is tensor and not tensor.is_inference()


def _save_values(tensor: Tensor) -> _Restore:
    return outside_transforms(lambda own: partial(_put_values, tensor, own, own.clone()), tensor)


def _put_values(tensor: Tensor, memory: Tensor, values: Tensor) -> None:
    # Writing through .data is unseen by autograd, whose graph may hold the tensor.
    if memory.layout == torch.strided and 0 not in memory.stride():
        tensor.data = memory.data.copy_(values)
    else:  # a sparse or an expanded tensor cannot be written in place
        tensor.data = memory if memory.layout == torch.strided else values.clone()


def _save_attributes(module: nn.Module) -> _Restore:
    """Which tensor each name stands for. A metric also has lists and counts."""
    attributes = vars(module)
    saved = attributes.copy()
    metric = {name: _unshared(saved.get(name)) for name in metric_state_names(module)}

    def restore() -> None:
        for name, value in saved.items():
            now = attributes.get(name, value)
            if now is not value and _holds_tensors(now) and _holds_tensors(value):
                attributes[name] = value
        for name, value in metric.items():
            attributes[name] = _unshared(value)

    return restore


def _is_users(module: nn.Module) -> bool:
    """The numbers and flags of other modules describe what has been built, which stays built."""
    is_lazy = isinstance(module, nn.modules.lazy.LazyModuleMixin)
    return not (is_lazy or type(module).__module__.startswith(("torch.", "qtorch.nn.")))


def _save_plain(module: nn.Module, kinds: tuple[type, ...]) -> _Restore:
    """The attributes of these types, such as a count of steps or a list of outputs."""
    attributes = vars(module)
    saved = {name: value for name, value in attributes.items() if type(value) in kinds}
    saved.pop("training", None)  # which its children have too
    lists = [
        (value, value[-_LIST_TAIL:], len(value)) for value in saved.values() if type(value) is list
    ]

    def restore() -> None:
        attributes.update(saved)
        for value, tail, length in lists:
            value[length - len(tail) :] = tail

    return restore


def _holds_tensors(value: Any) -> bool:
    """Whether an attribute can be a state that a call replaces, such as a recurrent layer's."""
    if type(value) is tuple:
        return bool(value) and isinstance(value[0], Tensor)
    return value is None or isinstance(value, Tensor)


def _unshared(value: Any) -> Any:
    return value.detach().clone() if isinstance(value, Tensor) else copy.copy(value)
