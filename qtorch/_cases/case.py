"""One row of the table, and the two ways to write one."""

from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, nn

import qtorch

#: A shape to draw a standard normal tensor at, or a function that makes a tensor.
Input = tuple[int, ...] | Callable[[], Tensor]

#: Feature maps, by their number of sides. A side of 4 shows if it is mistaken for the components.
MAPS = {1: (2, 2, 4, 4), 2: (2, 2, 4, 2, 4), 3: (2, 2, 2, 4, 2, 4)}

ANY_WIDTH = {"refusals": "its last dimension is free"}
NO_HALF = {"half": "LAPACK has no half precision, so torch.linalg has none"}
NO_OPERAND = {"derivatives": "it takes no tensor"}
STATEFUL = {"vmap": "it updates its running statistics in place, as torch's does"}


@dataclass(frozen=True, eq=False)
class Case:
    #: The public name below ``qtorch``, then any variant after a space.
    name: str
    #: Makes the function or the module.
    make: Callable[[], Any]
    inputs: Sequence[Input]
    module: bool = False
    #: The further arguments of a function's call, which its oracle gets too.
    arguments: tuple[Any, ...] = ()
    options: Mapping[str, Any] = field(default_factory=dict)
    #: For a module, the dimensions of its inputs that may take any size, such as batch and length.
    free: tuple[int, ...] = (0,)
    #: Clauses of the contract that do not apply, each with its reason.
    exempt: Mapping[str, str] = field(default_factory=dict)
    #: A row that stands for this one in the costly clauses: the layer that calls this function, the
    #: same code for two sides, a whole that holds this part, or another user of the same kernels.
    like: str | None = None
    #: At a size that selects them, all the algorithms and kernels that training takes on a CPU.
    takes: Set[str] = frozenset()
    #: The kind of processor that chooses those.
    processor: str = "Arm"
    #: How many times the usual tolerance it gets, for a computation that magnifies rounding.
    slack: float = 1.0

    @property
    def differentiable(self) -> bool:
        return "derivatives" not in self.exempt

    def has_half(self, device: torch.device) -> bool:
        return not self.exempt.keys() & {"half", f"half on {device.type}"}

    def build(
        self, dtype: torch.dtype = torch.float64, device: torch.device | str = "cpu"
    ) -> tuple[Any, list[Tensor]]:
        """The function or module, and its inputs. Their values depend on the seed alone."""
        inputs = [x() if callable(x) else randn(*x) for x in self.inputs]
        inputs = [x.to(dtype if x.is_floating_point() else x.dtype).to(device) for x in inputs]
        target = self.make()
        if isinstance(target, nn.Module):
            for parameter in target.to(dtype).parameters():  # so that no bias is 0 and no gain 1
                parameter.detach().add_(0.1 * randn(*parameter.shape))
            target.to(device)
        return target, inputs


def op(
    name: str, inputs: Sequence[Input], *arguments: Any, call: Any = None, **options: Any
) -> Case:
    """``function(*inputs, *arguments, **options)``, or the same through ``call(function, ...)``.

    Options that name a field of :class:`Case` set that field.
    """

    def make() -> Any:
        function = _public(name)
        run, first = (call, [function]) if call else (function, [])
        return lambda *tensors: run(*first, *tensors, *arguments, **options)

    row = _take_fields(options)
    return Case(name, make, inputs, arguments=arguments, options=options, **row)


def layer(
    name: str, inputs: Sequence[Input], *arguments: Any, build: Any = None, **options: Any
) -> Case:
    """The module ``kind(*arguments, **options)``, or ``build(kind, ...)``. Otherwise as ``op``."""

    def make() -> Any:
        kind = _public(name)
        return build(kind, *arguments, **options) if build else kind(*arguments, **options)

    row = _take_fields(options)
    return Case(name, make, inputs, module=True, **row)


def layer_and_function(
    name: str, function: str, inputs: Sequence[Input], *arguments: Any, **options: Any
) -> Iterator[Case]:
    """A layer without parameters, which stands for the function that it calls."""
    yield layer(f"nn.{name}", inputs, *arguments, **options)
    options["like"] = options.get("like") or f"nn.{name}"
    yield op(f"nn.functional.{function}", inputs, *arguments, **options)


def _public(name: str) -> Any:
    return attrgetter(name.split()[0])(qtorch)


def _take_fields(options: dict[str, Any]) -> dict[str, Any]:
    return {f.name: options.pop(f.name) for f in fields(Case) if f.name in options}


def sided(name: str, sides: int) -> dict[str, Any]:
    """The fields of a row on ``MAPS[sides]``. The {} in its name stands for that number."""
    like = None if sides == 2 else name.format(2)
    return {"free": (0, *range(2, 2 + sides)), "like": like}


def fused(kernel: str) -> set[str]:
    return {f"kernel {kernel}", f"kernel {kernel}_gradients"}


def randn(*shape: int) -> Tensor:
    return torch.randn(shape, dtype=torch.float64)


def small(*shape: int) -> Callable[[], Tensor]:
    """Values whose long sums stay near 1."""
    return lambda: randn(*shape) / 16


def channels_last() -> Tensor:
    return randn(3, 10, 7, 6, 4).movedim(-2, 1)


def indices(count: int, *shape: int) -> Input:
    return lambda: torch.randint(count, shape)


def placed(function: Callable[..., Tensor], like: Tensor, *arguments: Any) -> Tensor:
    """A ``call`` for a function that takes a device and a dtype, but no tensor."""
    return function(*arguments, device=like.device, dtype=like.dtype)


def instead(_: type, subclass: Any, *arguments: Any, **options: Any) -> Any:
    """A ``build`` that makes a subclass, whose ``forward`` calls the class in another way."""
    return subclass(*arguments, **options)


def evaluating(kind: Any, *arguments: Any, **options: Any) -> Any:
    return kind(*arguments, **options).eval()
