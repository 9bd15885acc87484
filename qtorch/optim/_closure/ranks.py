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
        groups = (m.process_group for m in modules if isinstance(m, DistributedDataParallel))
        self._group = next(groups, None)

    @property
    def distributed(self) -> bool:
        return self._group is not None

    @property
    def count(self) -> int:
        return 1 if self._group is None else distributed.get_world_size(self._group)

    def mean(self, local: Tensor) -> Tensor:
        """The mean over ranks. It may overwrite ``local``."""
        if self._group is None:
            return local
        local = local.contiguous()
        distributed.all_reduce(local, group=self._group)
        return local / self.count

    def total(self, local: int, device: torch.device) -> int:
        """The sum of the ranks' counts, exchanged on ``device``."""
        return sum(self._each(local, device))

    def stacked(self, rows: Tensor) -> Tensor:
        """The rows of all ranks, in their order. Ranks may have different numbers of them."""
        if self._group is None:
            return rows
        counts = self._each(len(rows), rows.device)
        whole = rows.new_zeros(sum(counts), rows.shape[1])
        whole.split(counts)[distributed.get_rank(self._group)].copy_(rows)
        distributed.all_reduce(whole, group=self._group)
        return whole

    def least(self, local: float, device: torch.device) -> float:
        """The smallest of the ranks' numbers, exchanged on ``device``."""
        if self._group is None:
            return local
        shared = torch.tensor(local, dtype=torch.float64, device=device)
        distributed.all_reduce(shared, distributed.ReduceOp.MIN, group=self._group)
        return float(shared)

    def _each(self, local: int, device: torch.device) -> list[int]:
        if self._group is None:
            return [local]
        counts = torch.zeros(self.count, dtype=torch.int64, device=device)
        counts[distributed.get_rank(self._group)] = local
        distributed.all_reduce(counts, group=self._group)
        return counts.tolist()
