"""Runs kernels in forked children of a process that has used torch's threads.

The parent forks before it imports qtorch, after that, and after it has run kernels itself.
"""

import importlib
import os
import signal
import traceback

import torch
from torch.utils.data import DataLoader

SECONDS = 100


def run_kernels(threads):
    """No torch op here is large enough to use threads, as it would hang in a forked child."""
    signal.alarm(SECONDS)  # so that a child that hangs does not outlive the test
    import qtorch
    from qtorch._kernels import recording
    from qtorch.filters import QLMS

    if threads:
        torch.set_num_threads(threads)
    i, j, k = (unit.repeat(8000, 1) for unit in torch.eye(4)[1:])
    ones = torch.eye(4)[0].repeat(4, 2000, 1, 1)
    with recording() as ran:
        assert torch.equal(qtorch.mul(i, j), k)
        settled = QLMS(1, 1, 64, step=0.01, streams=4)(ones, ones)[:, -1]
    assert torch.allclose(settled, ones[:, -1])
    assert ran == {"multiply": 1, "run_filter": 1}
    return 1


def by_loader(threads):
    loader = DataLoader(
        [threads] * 2,
        batch_size=None,
        collate_fn=run_kernels,
        num_workers=2,
        multiprocessing_context="fork",
    )
    assert list(loader) == [1, 1]


def by_fork(threads):
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
        return
    try:
        run_kernels(threads)
    except BaseException:
        traceback.print_exc()
        os._exit(1)
    os._exit(0)


def main():
    torch.set_num_threads(2)
    torch.ones(2**20).sin()
    by_fork(3)

    importlib.import_module("qtorch")
    by_fork(0)
    by_loader(3)

    run_kernels(0)
    signal.alarm(0)
    for threads in (0, 3):
        by_fork(threads)
        by_loader(threads)
    from tests.kernels.toy_kernels import visited

    assert len(visited(2, 2**20)[1]) == 2, "the parent lost its threads"


if __name__ == "__main__":
    main()
