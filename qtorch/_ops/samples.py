"""Each fast op's sample: a few calls of it on random operands, which take its kernels.

The doctor and the tests run those calls. A GPU's trial runs the same function on calls like the one
that needs a new binary.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from qtorch._kernels.gate import AnyKernel
from qtorch._kernels.trust import TRIALS, Draw

#: A function's arguments, with a :class:`Random` in place of each tensor.
Call = Sequence[Any]


class Random(NamedTuple):
    """An operand of standard normal numbers."""

    shape: tuple[int, ...]
    #: Only a trial reads it. Whoever runs a sample's own calls chooses their dtype.
    dtype: torch.dtype
    requires_grad: bool
    #: Turns those numbers into what the op needs, such as a variance.
    then: Callable[[Tensor], Tensor] | None


def variable(
    *shape: int,
    like: Tensor | torch.dtype | None = torch.float32,
    then: Callable[[Tensor], Tensor] | None = None,
) -> Random | None:
    """An operand whose gradient is checked. One ``like`` a missing operand is missing too."""
    if like is None:
        return None
    return Random(shape, like.dtype if isinstance(like, Tensor) else like, True, then)


def constant(*shape: int, **options: Any) -> Random | None:
    """:func:`variable`, without a gradient."""
    operand = variable(*shape, **options)
    return operand and operand._replace(requires_grad=False)


def operands_of(call: Call) -> list[Random]:
    return [argument for argument in call if isinstance(argument, Random)]


@dataclass(frozen=True)
class Sample:
    """Called with a tensor for each of :attr:`shapes`, it gives the output of its first call."""

    name: str
    #: Gives the output, or that and further results to compare. It changes no operand.
    function: Callable[..., Any]
    kernels: Sequence[AnyKernel]
    #: The first takes every kernel that a device has. Any others reach other binaries or branches.
    calls: Sequence[Call]
    #: For a GPU's kernels: from their arguments, to small calls that launch the same binaries and
    #: repeat every loop in them.
    trial: Callable[..., Iterable[Call]] | None

    def __call__(self, *tensors: Tensor) -> Tensor:
        return self.results(self.calls[0], tensors)[0]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        return [operand.shape for operand in operands_of(self.calls[0])]

    @property
    def differentiable(self) -> bool:
        return all(operand.requires_grad for operand in operands_of(self.calls[0]))

    def takes(self, device_type: str) -> frozenset[str]:
        """Kernels that the first call runs there, with its backward if it is differentiable."""
        return frozenset(kernel.name for kernel in self.kernels if device_type in kernel.backends)

    def results(self, call: Call, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """The output and any further results, with these numbers for the call's operands."""
        given, arguments = iter(tensors), list(call)
        for place, operand in enumerate(call):
            if isinstance(operand, Random):
                tensor = next(given)
                arguments[place] = tensor if operand.then is None else operand.then(tensor)
        results = self.function(*arguments)
        return (results,) if isinstance(results, Tensor) else results

    def train(
        self, call: Call, draw: Callable[[Sequence[int], torch.dtype], Tensor]
    ) -> list[Tensor]:
        """The call's results and its variables' gradients, on tensors that ``draw`` makes."""
        tensors = [
            draw(o.shape, o.dtype).requires_grad_(o.requires_grad) for o in operands_of(call)
        ]
        output, *others = self.results(call, tensors)
        if variables := [tensor for tensor in tensors if tensor.requires_grad]:
            others += torch.autograd.grad(output, variables, draw(output.shape, output.dtype))
        return [output, *others]

    def _tried(self, draw: Draw, arguments: Sequence[Any]) -> Iterator[Tensor]:
        assert self.trial is not None
        for call in self.trial(*arguments):
            yield from self.train(
                [draw.dtype(a) if isinstance(a, torch.dtype) else a for a in call], draw
            )


#: Every sample, by name.
SAMPLES: dict[str, Sample] = {}


def declare_sample(
    name: str,
    function: Callable[..., Any],
    kernels: Sequence[AnyKernel],
    calls: Sequence[Call],
    trial: Callable[..., Iterable[Call]] | None = None,
) -> None:
    """List a :class:`Sample`, and make it the trial of its kernels."""
    SAMPLES[name] = sample = Sample(name, function, kernels, calls, trial)
    if trial is not None:
        TRIALS[name] = sample._tried
        for kernel in kernels:
            kernel.trial = name
