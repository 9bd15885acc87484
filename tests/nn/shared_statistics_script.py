"""Run by test_batch_norm.py: three ranks that share statistics must match one process."""

import copy
import importlib
import sys
from datetime import timedelta
from functools import partial

import torch
from torch import distributed as dist
from torch.nn.parallel import DistributedDataParallel

from qtorch import nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.nn import references as layers
from tests.nn.test_equivariant_layers import check_shared_statistics
from tests.optim.helpers import run
from tests.oracles import close, randn

RANKS = 3
convert = torch.nn.SyncBatchNorm.convert_sync_batchnorm


def check_derivatives(rank, sizes, whiten, group=None, prepare=lambda module: module):
    alone = nn.QBatchNorm1d(2, whiten=whiten, momentum=None).double()
    for parameter in alone.parameters():
        parameter.detach().normal_()
    shared = convert(copy.deepcopy(alone), group)
    whole = (randn(sum(sizes), 2, 4) + 100).requires_grad_()
    own = whole.detach().split(sizes)[rank].requires_grad_()
    results = []
    for output, x in ((prepare(shared)(own), own), (layers.batch_norm(alone, whole), whole)):
        twice = type(prepare(shared)) is type(shared)  # a compiled graph has one derivative
        first = torch.autograd.grad(output.sin().sum(), x, create_graph=twice)[0]
        second = torch.autograd.grad(first.square().sum(), x) if twice else ()
        results.append([output, first, *second])
    close(results[0], [t.split(sizes)[rank] for t in results[1]], 1e-8)
    alone(whole)
    close(shared.state_dict(), alone.state_dict())
    if rank == 0:  # evaluation needs no other rank
        close(shared.eval()(whole), alone.eval()(whole))


def check_too_few_values(rank):
    norm = nn.QBatchNorm1d(2, synchronize=True)
    for rows in (0, int(rank == 0)):
        assert norm(torch.ones(rows, 2, 4)).isfinite().all()
    close([norm.running_mean, norm.running_var], [torch.zeros(2, 4), torch.ones(2)], 0)


def check_large_mean(rank):
    whole = torch.randn(RANKS, 50, 1, 4) + 1e4
    norm = nn.QBatchNorm1d(1, momentum=1.0, synchronize=True)
    norm(whole[rank])
    close(norm.running_var, whole.double().flatten(0, 1).var(0).mean(-1), 1e-3)


def check_training(rank, optimizer):
    alone = torch.nn.Sequential(
        nn.QLinear(2, 2, bias=False), nn.QBatchNorm1d(2), torch.nn.Tanh()
    ).double()
    shared = DistributedDataParallel(convert(copy.deepcopy(alone)))
    x, y = randn(12, 2, 4), randn(12, 2, 4)
    rows = slice(rank, None, RANKS)
    run(optimizer(shared.parameters()), lambda: (shared(x[rows]) - y[rows]).square().mean(), 3)
    run(optimizer(alone.parameters()), lambda: (alone(x) - y).square().mean(), 3)
    close(shared.module.state_dict(), alone.state_dict(), 1e-6)


def main(rank, folder):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    dist.init_process_group("gloo", f"file://{folder}/ranks", timedelta(seconds=120), RANKS, rank)
    for whiten in (False, True):
        for sizes in ([4, 4, 4], [7, 0, 1], [300, 0, 5]):  # the last takes kernels on one rank
            check_derivatives(rank, sizes, whiten)
    for sizes in ([5, 1, 2], [0, 4, 0]):
        check_shared_statistics(rank, sizes)
    check_too_few_values(rank)
    check_large_mean(rank)
    check_training(rank, partial(torch.optim.SGD, lr=0.1))
    for optimizer in (
        QuaternionCG,
        *(partial(QuaternionNewton, solver=s) for s in ("dense", "cg")),
    ):
        check_training(rank, optimizer)
    compiled = partial(torch.compile, fullgraph=True, backend="aot_eager")
    check_derivatives(rank, [4, 3, 2], False, prepare=compiled)
    pair = dist.new_group([0, 1])
    if rank < 2:
        check_derivatives(rank, [3, 4], False, pair)
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    importlib.import_module("torch._dynamo")  # once, for the forked ranks to share
    method = "fork" if sys.platform == "linux" else "spawn"
    torch.multiprocessing.start_processes(main, (sys.argv[1],), RANKS, start_method=method)
