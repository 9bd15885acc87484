"""Runs kernels in forked children of a process that has used torch's threads.

The arguments are how to fork, the module that the parent imports, and the children's threads.
"""

import importlib
import os
import signal
import sys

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


def main(how, imported, threads):
    torch.set_num_threads(2)
    torch.ones(2**20).sin()
    importlib.import_module(imported)
    if imported.startswith("qtorch._kernels"):
        run_kernels(0)
    if how == "loader":
        loader = DataLoader(
            [threads] * 2,
            batch_size=None,
            collate_fn=run_kernels,
            num_workers=2,
            multiprocessing_context="fork",
        )
        assert list(loader) == [1, 1]
    elif child := os.fork():
        assert os.waitpid(child, 0)[1] == 0
    else:
        run_kernels(threads)
        return
    if imported.startswith("qtorch._kernels"):
        from tests.kernels.toy_kernels import visited

        assert len(visited(2, 2**20)[1]) == 2, "the parent lost its threads"


if __name__ == "__main__":
    main(sys.argv[1], sys.argv[2], int(sys.argv[3]))
