"""Agreement between the processes that train one model."""

from collections.abc import Iterable

import torch
from torch import Tensor, distributed, nn
from torch.nn.parallel import DistributedDataParallel


class Ranks:
    """The ranks of the DDP wrapper among some modules, or this process alone if there is none.

    DDP averages only ``.grad``. Every number that decides a branch must be shared too, so that all
    ranks call the closure equally often and stay identical.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        wrappers = (m for m in modules if isinstance(m, DistributedDataParallel))
        self._group = next((wrapper.process_group for wrapper in wrappers), None)

    @property
    def distributed(self) -> bool:
        return self._group is not None

    def mean(self, local: Tensor) -> Tensor:
        """The mean over ranks. It may overwrite ``local``."""
        if self._group is None:
            return local
        local = local.contiguous()
        distributed.all_reduce(local, group=self._group)
        return local / distributed.get_world_size(self._group)

    def least(self, local: float, device: torch.device) -> float:
        """The smallest of the ranks' numbers, exchanged on ``device``."""
        if self._group is None:
            return local
        shared = torch.tensor(local, dtype=torch.float64, device=device)
        distributed.all_reduce(shared, distributed.ReduceOp.MIN, group=self._group)
        return float(shared)
