"""Agreement between the processes that train one model."""

import warnings
from collections.abc import Iterable

import torch
from torch import Tensor, distributed, nn
from torch.distributed.algorithms.join import Join
from torch.nn.parallel import DistributedDataParallel

from qtorch._core.compat_optim import may_be_joined


class Ranks:
    """The ranks of the DDP wrapper among some modules, or this process alone if there is none.

    DDP averages only ``.grad``. Every number that decides a branch must be shared too, so that all
    ranks call the closure equally often and stay identical.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        self._wrappers = [m for m in modules if isinstance(m, DistributedDataParallel)]
        self._group = self._wrappers[0].process_group if self._wrappers else None

    @property
    def distributed(self) -> bool:
        return self._group is not None

    def check_none_joined(self) -> None:
        """Refuse a step that some rank would sit out in ``join()``.

        Such a rank mirrors only DDP's own exchanges. Each round of them starts with a count of the
        ranks that still have batches, so that is the one question that it can answer.
        """
        joinable = [wrapper for wrapper in self._wrappers if may_be_joined(wrapper)]
        if not joinable:
            return
        active = torch.ones(1, device=joinable[0].join_device)
        distributed.all_reduce(active, group=self._group)
        if int(active) == distributed.get_world_size(self._group):
            return
        for wrapper in joinable:  # complete the round, and then let the waiting ranks go
            wrapper.join_hook().main_hook()
        with warnings.catch_warnings(), Join(list(joinable)):
            pass
        raise RuntimeError(
            "another rank has run out of batches under DistributedDataParallel.join(), and "
            "QuaternionNewton and QuaternionCG need every rank in every step. Give the ranks equal "
            "numbers of batches, as DistributedSampler does, or use a first-order optimizer"
        )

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
