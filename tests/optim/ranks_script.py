"""One of the two ranks that test_ranks.py starts: ``python -m ... RANK STORE``."""

import copy
import os
import sys
from contextlib import nullcontext
from datetime import timedelta
from functools import partial
from itertools import product
from unittest.mock import patch

import pytest
import torch
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from qtorch import nn
from qtorch.optim import (
    QuaternionCG,
    QuaternionMuon,
    QuaternionNewton,
    QuaternionSOAP,
    sum_of_squares,
)
from qtorch.optim._solvers import memory
from tests.optim.helpers import closure_of, run, vector
from tests.oracles import close, randn


def network():
    torch.manual_seed(0)
    layers = nn.QLinear(2, 2), torch.nn.Tanh(), nn.QLinear(2, 2)
    return torch.nn.Sequential(*layers).double(), randn(8, 2, 4)


def sharded_models_are_refused():
    mesh = init_device_mesh("cpu", (2,))
    for kind in (QuaternionNewton, QuaternionCG):
        for held in ("shards", "originals", "gathered", "another layer's"):
            model, x = network()
            twin, parameters = copy.deepcopy(model), list(model.parameters())
            fully_shard(model[2] if held == "another layer's" else model, mesh=mesh)
            if held == "another layer's":
                parameters = list(model[0].parameters())
            elif held == "shards":
                parameters = list(model.parameters())
            elif held == "gathered":
                model.unshard()
                parameters = list(model.parameters())
                model.reshard()
            optimizer = kind(parameters)
            with pytest.raises(RuntimeError, match=f"{kind.__name__} .*fully_shard"):
                optimizer.step(closure_of(optimizer, lambda m=model, x=x: m(x).square().mean()))
            assert not optimizer.state
            assert all(p.grad is None for p in model.parameters())

            # The model is as it was, and still trains.
            for m in (model, twin):
                run(
                    torch.optim.SGD(m.parameters(), 0.1, foreach=False),
                    lambda m=m, x=x: m(x).square().mean(),
                    2,
                )
            close(model(x), twin(x))


def one_rank_short_of_memory_stops_both():
    model, x = network()
    wrapped, before = DistributedDataParallel(model), vector(model)
    short = patch.object(memory, "available_memory", lambda device: 1000)
    refused = pytest.raises(torch.OutOfMemoryError, match="Use solver='cg'")
    with short if distributed.get_rank() == 1 else nullcontext(), refused:
        run(QuaternionNewton(wrapped.parameters()), lambda: wrapped(x).square().mean(), 1)
    assert torch.equal(vector(model), before)


def uneven_batches_under_join_are_named():
    rank = distributed.get_rank()
    for kind in (QuaternionNewton, QuaternionCG):
        for counts in ((2, 2), (2, 4), (1, 0)):
            model, x = network()
            model.insert(1, nn.QBatchNorm1d(2).double())  # DDP exchanges buffers too
            wrapped, optimizer = DistributedDataParallel(model), kind(model.parameters())
            closure = closure_of(optimizer, lambda m=wrapped, x=x: m(x + rank).cosh().mean())
            refused = pytest.raises(RuntimeError, match=r"run out of batches .*join\(\)")
            before = vector(model)
            with refused if counts[rank] > min(counts) else nullcontext(), wrapped.join():
                for _ in range(counts[rank]):
                    optimizer.step(closure)
            replicas = [torch.empty_like(before) for _ in range(2)]
            distributed.all_gather(replicas, vector(model))
            assert torch.equal(*replicas)
            assert torch.equal(replicas[0], before) == (min(counts) == 0)


def ranks_step_as_one_process_on_all_the_data():
    """Their shares of the rows are uneven, and one has fewer residuals than unknowns."""
    rank, gauss_newton = distributed.get_rank(), partial(QuaternionNewton, curvature="gauss_newton")
    kinds = [partial(kind, lr=0.03) for kind in (QuaternionMuon, QuaternionSOAP)] + [
        gauss_newton,
        partial(gauss_newton, solver="cg", damping=0.5),
        partial(gauss_newton, mode="approximate", block="auto"),
    ]
    for kind, sizes in product(kinds, ([2, 3], [3, 40])):
        for unit in (False, True):
            model, x = network()[0], randn(sum(sizes), 2, 4)
            twin, own = copy.deepcopy(model), x.split(sizes)[rank]
            ours, whole = (
                kind([{"params": [m[0].weight], "unit": unit}, {"params": [*m.parameters()][1:]}])
                for m in (model, twin)
            )
            wrapped = DistributedDataParallel(model)
            run(ours, lambda m=wrapped, x=own: 2 * sum_of_squares(m(x) - x.sin()), 4)
            run(whole, lambda m=twin, x=x: sum_of_squares(m(x) - x.sin()), 4)
            close(vector(model), vector(twin), 1e-6)
            replicas = [torch.empty_like(vector(model)) for _ in range(2)]
            distributed.all_gather(replicas, vector(model))
            assert torch.equal(*replicas)


def a_wrapper_that_is_not_called_must_be_named():
    (model, x), (twin, _) = network(), network()
    wrapped, own = DistributedDataParallel(model), x.chunk(2)[distributed.get_rank()]

    def loss():
        return wrapped.forward(own).cosh().mean()

    with pytest.raises(RuntimeError, match=r"modules=\[the_wrapper"):
        run(QuaternionCG(model.parameters()), loss, 1)
    run(QuaternionCG(model.parameters(), modules=wrapped), loss, 2)
    run(QuaternionCG(twin.parameters()), lambda: twin(x).cosh().mean(), 2)
    close(vector(model), vector(twin), 1e-8)


def muon_and_soap_refuse_shards():
    model = fully_shard(network()[0], mesh=init_device_mesh("cpu", (2,)))
    for kind in (QuaternionMuon, QuaternionSOAP):
        with pytest.raises(RuntimeError, match=f"{kind.__name__} .*fully_shard"):
            kind(model.parameters())


if __name__ == "__main__":
    rank, store = sys.argv[1:]
    distributed.init_process_group(
        "gloo", f"file://{store}", timedelta(seconds=120), world_size=2, rank=int(rank)
    )
    sharded_models_are_refused()
    one_rank_short_of_memory_stops_both()
    uneven_batches_under_join_are_named()
    ranks_step_as_one_process_on_all_the_data()
    a_wrapper_that_is_not_called_must_be_named()
    muon_and_soap_refuse_shards()
    distributed.barrier()
    distributed.destroy_process_group()
    os._exit(0)  # gloo's threads can abort an interpreter that is shutting down
