"""Refusing a step that some rank would sit out in DDP's ``join()``, which mirrors only DDP."""

import warnings
from collections.abc import Iterable

from torch import distributed, nn
from torch.distributed.algorithms.join import Join, Joinable
from torch.nn.parallel import DistributedDataParallel


def some_rank_has_joined(wrapper: DistributedDataParallel) -> bool:
    """Count the ranks that still have batches. Ask before the wrapper's forward pass."""
    work = Join.notify_join_context(wrapper)
    if work is None:
        return False
    if int(work.get_future().wait()[0]) == distributed.get_world_size(wrapper.process_group):
        return False
    # The waiting ranks now expect the rest of that pass, so it must not count them again. Only
    # the first of a Join's members does.
    Join([wrapper, wrapper])
    return True


def leave_join(modules: Iterable[nn.Module]) -> RuntimeError:
    """Release the waiting ranks, and return the error for this one."""
    wrappers: list[Joinable] = [m for m in modules if isinstance(m, DistributedDataParallel)]
    with warnings.catch_warnings(), Join(wrappers):  # it changes the warning filters
        pass
    return RuntimeError(
        "another rank has run out of batches under DistributedDataParallel.join(), and "
        "QuaternionNewton and QuaternionCG need every rank in every step. Give the ranks equal "
        "numbers of batches, as DistributedSampler does, or use a first-order optimizer"
    )
