"""One of the two ranks that test_ranks.py starts: ``python -m ... RANK FOLDER``."""

import copy
import os
import sys
from datetime import timedelta

import pytest
import torch
from torch import distributed, nn
from torch.distributed import checkpoint
from torch.distributed.checkpoint.state_dict import (
    StateDictOptions,
    get_model_state_dict,
    set_model_state_dict,
)
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn.parallel import DistributedDataParallel

from qtorch.interop import to_quaternion, to_real
from tests.interop.test_real_norms import built
from tests.oracles import close, randn


def real_norms_share_their_statistics(rank):
    for name in ("batch", "batch untracked", "whitening", "equivariant"):
        alone, draw = built(name)
        shared = nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(alone))
        shared[0].process_group = distributed.new_group()
        reals, steps = [to_real(shared)], [(True, 1), (True, 0)]
        if name != "batch untracked":
            steps.append((False, 1))
            reals.append(nn.SyncBatchNorm.convert_sync_batchnorm(to_real(alone)))
        for mode, split in steps:
            x, own = draw(), slice(split, None) if rank else slice(split)
            expected = alone.train(mode)(x)
            (grad,) = torch.autograd.grad(expected.sin().sum(), x)
            for real in reals:
                output = real.train(mode)(x[own])
                close(output, expected[own], 1e-9)
                close(torch.autograd.grad(output.sin().sum(), x)[0][own], grad[own], 1e-9)


def converted():
    layers = nn.Linear(8, 16), nn.Tanh(), nn.Linear(16, 8)
    return to_quaternion(nn.Sequential(*layers).double(), weights="fresh")


def sharded(model):
    return fully_shard(model, mesh=init_device_mesh("cpu", (2,)))


def checkpoints_load(rank, folder):
    for wrap in (sharded, DistributedDataParallel):
        source, x = converted(), randn(3, 8)
        expected, source = source(x), wrap(source)
        path = f"{folder}/{wrap.__name__}"
        checkpoint.save(get_model_state_dict(source), checkpoint_id=path)
        state = get_model_state_dict(model := wrap(converted()))
        checkpoint.load(state, checkpoint_id=path)
        set_model_state_dict(model, state)
        close(model(x), expected)
        for broadcast in (False, True):
            options = StateDictOptions(full_state_dict=True, broadcast_from_rank0=broadcast)
            whole, model = get_model_state_dict(source, options=options), wrap(converted())
            set_model_state_dict(model, {} if broadcast and rank else whole, options=options)
            close(model(x), expected)


def a_sharded_weight_is_not_written():
    with pytest.raises(RuntimeError, match="unshard"):
        nn.init.zeros_(sharded(converted())[0].weight)


def a_collective_does_not_write():
    weight = converted()[0].weight.detach()
    with pytest.raises(RuntimeError, match="would be lost"):
        distributed.broadcast(weight, 0)


if __name__ == "__main__":
    rank, folder = int(sys.argv[1]), sys.argv[2]
    distributed.init_process_group(
        "gloo", f"file://{folder}/store", timedelta(seconds=120), world_size=2, rank=rank
    )
    torch.manual_seed(0)
    real_norms_share_their_statistics(rank)
    checkpoints_load(rank, folder)
    a_collective_does_not_write()
    a_sharded_weight_is_not_written()
    distributed.barrier()
    os._exit(0)  # gloo's threads can abort an interpreter that is shutting down
