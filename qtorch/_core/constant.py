"""Small fixed tensors, made once per device and dtype."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from qtorch._core.compat import hidden_from_modes, in_func_transform, outside_transforms
from qtorch._core.dispatch import ORDINARY_TYPES, is_recorded
from qtorch._core.table import CONJUGATE_SIGNS, INVOLUTION_SIGNS, TABLE, Product


class Constant:
    """A table cached for each device and dtype, so that no call copies it from the host again."""

    def __init__(self, values: ArrayLike) -> None:
        array = np.asarray(values, dtype=np.float64)
        self.array, self._shape = array.copy(), array.shape
        self._entries = tuple((array.ravel() + 0.0).tolist())  # adding zero clears any -0.0
        self._made: dict[tuple[torch.device, torch.dtype], Tensor] = {}

    def row(self, index: int) -> tuple[float, ...]:
        """A matrix's row as numbers, which a compiler folds into its code."""
        return self._entries[index * self._shape[1] : (index + 1) * self._shape[1]]

    def like(self, operand: Tensor) -> Tensor:
        """The table for ``operand``. It is shared: never modify it or hand it to a user."""
        # Tracers and tensor subclasses make stand-ins that must not outlive the call.
        if is_recorded() or type(operand) not in ORDINARY_TYPES:
            return self._make(operand)
        if not in_func_transform():
            return self._shared(operand)
        if type(torch.func.debug_unwrap(operand)) not in ORDINARY_TYPES:
            return self._make(operand)
        table = self._made.get((operand.device, operand.dtype))
        return outside_transforms(self._shared, operand) if table is None else table

    def _shared(self, operand: Tensor) -> Tensor:
        key = (operand.device, operand.dtype)
        table = self._made.get(key)
        if table is None:
            # Autograd could not save an inference tensor, and selective checkpointing expects
            # the same ops from a first call as from a second.
            with torch.inference_mode(False), hidden_from_modes():
                table = self._make(operand)
            if type(table) is Tensor:
                self._made[key] = table
        return table

    def _make(self, operand: Tensor) -> Tensor:
        flat = torch.tensor(self._entries, dtype=operand.dtype, device=operand.device)
        return flat.reshape(self._shape)


ONE = Constant([1, 0, 0, 0])
BASIS = Constant(np.eye(4))
CONJUGATE = Constant(CONJUGATE_SIGNS)
INVOLUTIONS = Constant(INVOLUTION_SIGNS)
#: (q x q*)[c] = Σ SANDWICH[a, b, c, d] q[a] q[b] x[d]
SANDWICH = Constant(np.einsum("ade,ebc->abcd", TABLE, Product(conjugate_b=True).table()))
