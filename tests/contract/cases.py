"""What one public op or module must supply to be held to the contract."""

from collections.abc import Callable
from dataclasses import dataclass, field

import torch
from torch.utils._pytree import tree_leaves

from tests.oracles import randn


@dataclass
class Case:
    #: The public name below ``qtorch``, then any variant after a space.
    name: str
    #: The op, or with ``module`` a function that builds the module.
    target: Callable
    #: For each input, a shape to draw it at, or a function that makes it.
    inputs: list
    #: The expected result from the inputs, after the module if there is one.
    oracle: Callable
    module: bool = False
    #: Clauses that do not apply, each with its reason.
    exempt: dict = field(default_factory=dict)
    #: The algorithms and kernels that training takes at this size, on a CPU.
    takes: frozenset = frozenset()
    #: The processor of tests/processors.py that chooses those, or None for this machine's.
    processor: str | None = None
    #: For a module, the dimensions of its inputs that may take any size, such as batch and length.
    free: tuple = (0,)

    def build(self, dtype=torch.float64, device="cpu"):
        """The op or module, and its inputs. Their values depend on the seed alone."""
        inputs = [make() if callable(make) else randn(*make) for make in self.inputs]
        inputs = [x.to(device, dtype if x.is_floating_point() else x.dtype) for x in inputs]
        if not self.module:
            return self.target, inputs
        module = self.target().double()
        with torch.no_grad():  # so that no bias is zero and no gain is one
            for parameter in module.parameters():
                parameter.add_(0.2 * torch.randn_like(parameter))
        return module.to(device, dtype), inputs


def flat(result):
    return torch.cat([leaf.reshape(-1) for leaf in tree_leaves(result) if leaf is not None])


NO_HALF = {"half": "LAPACK has no half precision, so torch.linalg has none"}
