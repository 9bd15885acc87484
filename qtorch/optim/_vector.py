"""An optimizer's parameters as one flat vector, quaternions first."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor

from qtorch.optim._groups import is_quaternion


class ParameterVector:
    """The parameters that a step moves: those with a gradient and a learning rate."""

    def __init__(self, groups: Iterable[dict[str, Any]]) -> None:
        everything = [(p, group) for group in groups for p in group["params"]]
        places = {p: place for place, (p, _) in enumerate(everything)}
        members = [
            (p, group)
            for p, group in dict(everything).items()
            if p.requires_grad and p.grad is not None and p.numel() and group["lr"] != 0
        ]
        members.sort(key=lambda member: not is_quaternion(*member))
        self.parameters: list[Tensor] = [p for p, _ in members]
        self._groups = [group for _, group in members]
        #: Each one's place among all the parameters, and then its shape.
        self.layout = [[places[p], *p.shape] for p in self.parameters]
        self.sizes = [p.numel() for p in self.parameters]
        #: Where each parameter starts, and where the last one ends.
        self.edges = list(accumulate(self.sizes, initial=0))
        self.size = sum(self.sizes)
        #: How many of the leading entries are components of quaternions.
        self.quaternion_size = sum(p.numel() for p, group in members if is_quaternion(p, group))
        self.dtype = reduce(torch.promote_types, (p.dtype for p in self.parameters), torch.float32)
        for p in self.parameters:
            if p.is_complex() or (p.grad is not None and p.grad.is_sparse):
                raise TypeError(
                    "parameters must be real, with dense gradients: store complex ones with "
                    "torch.view_as_real, and build embeddings with sparse=False"
                )

    def flatten(self, tensors: Sequence[Tensor | None]) -> Tensor:
        """One tensor for each parameter, as a vector. None stands for zeros."""
        device = self.parameters[0].device
        parts = (
            (torch.zeros_like(p) if t is None else t).reshape(-1).to(device, self.dtype)
            for p, t in zip(self.parameters, tensors, strict=True)
        )
        return torch.cat(list(parts))

    def split(self, vector: Tensor) -> list[Tensor]:
        """The inverse of :meth:`flatten`, in each parameter's own dtype."""
        parts = vector.split(self.sizes)
        return [part.view(p.shape).to(p) for p, part in zip(self.parameters, parts, strict=True)]

    def read(self) -> Tensor:
        return self.flatten([p.detach() for p in self.parameters])

    def write(self, vector: Tensor, *, final: bool = False) -> None:
        """Set the parameters. Until ``final`` autograd is not told, so its graph stays usable."""
        for p, part in zip(self.parameters, self.split(vector), strict=True):
            (p.detach() if final else p.data).copy_(part)
        torch.clear_autocast_cache()

    def setting(self, name: str) -> Tensor | float:
        """A per-group number: itself if all groups agree, or else a value for every entry."""
        values = [float(group[name]) for group in self._groups]
        if len(set(values)) == 1:
            return values[0]
        pairs = zip(self.parameters, values, strict=True)
        return self.flatten([torch.full_like(p, value, dtype=self.dtype) for p, value in pairs])


def dot(a: Tensor, b: Tensor) -> float:
    dtype = torch.promote_types(a.dtype, b.dtype)
    product = float(torch.dot(a.to(dtype), b.to(dtype)))
    if dtype == torch.float64 or 1e-25 < abs(product) < math.inf:
        return product
    return float(torch.dot(a.double(), b.double()))  # its terms may have left float32's range


def norm(vector: Tensor) -> float:
    return float(torch.linalg.vector_norm(vector, dtype=torch.float64))


def random_signs(like: Tensor, count: int, seed: int) -> Tensor:
    """Rows of ±1 that are the same on every rank, and leave torch's random state alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    bits = torch.randint(2, (count, len(like)), generator=generator, device="cpu", dtype=torch.int8)
    return (2 * bits - 1).to(like)
