"""One rank of two: trains each family of layers sharded, and compares with an unsharded twin."""

import copy
import sys
from datetime import timedelta

import torch
from torch import distributed
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.nn import Sequential

from qtorch import nn
from qtorch._kernels import recording
from qtorch.optim import QuaternionAdam, param_groups


class Output(torch.nn.Module):
    """A recurrent layer without its final state."""

    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, x):
        return self.layer(x)[0]


def families():
    """Layers, and a batch. Odd widths give the ranks shards of different sizes."""
    yield (
        "dense",
        [nn.QLinear(32, 33), nn.QLinear(33, 130, algorithm="eight"), nn.QLinear(130, 1)],
        torch.randn(80, 32, 4),
    )
    yield (
        "convolution",
        [nn.QConv2d(16, 17, 3), nn.QConvTranspose2d(17, 16, 3, algorithm="eight")],
        torch.randn(4, 16, 6, 6, 4),
    )
    norms = [nn.QLayerNorm(32), nn.QRMSNorm(32), nn.QGroupNorm(4, 32)]
    # In training mode, each rank would see the statistics of its own half of the batch.
    norms += [nn.QBatchNorm1d(32).eval(), nn.QBatchNorm1d(32, whiten=True).eval()]
    yield "norms", [nn.QLinear(32, 32), *norms], torch.randn(80, 32, 4)
    yield "embedding", [nn.QEmbedding(301, 32), nn.QLinear(32, 32)], torch.randint(301, (80,))
    kinds = nn.QLSTM, nn.QGRU, nn.QRNN
    recurrent = [Output(kind(32, 32, batch_first=True)) for kind in kinds]
    yield "recurrent", recurrent, torch.randn(4, 3, 32, 4)
    encoder = nn.QTransformerEncoderLayer(32, 4, 48, dropout=0.0, batch_first=True)
    yield "transformer", [encoder], torch.randn(8, 10, 32, 4)


OPTIMIZERS = {
    "AdamW": lambda model: torch.optim.AdamW(model.parameters(), 0.01, eps=1e-4),
    "QuaternionAdam": lambda model: QuaternionAdam(model.parameters(), 0.01, eps=1e-4),
    "QuaternionAdam with options": lambda model: QuaternionAdam(
        param_groups(model), 0.01, eps=1e-4, weight_decay=0.1, amsgrad=True
    ),
}


def train(model, optimizer, x):
    for _ in range(3):
        optimizer.zero_grad()
        (model(x) + 1).sin().mean().backward()
        optimizer.step()


def check_rotations(mesh, dtype):
    """Uneven shards of unit quaternions."""
    whole = nn.QLinear(2, 3, bias=False).to(dtype)
    sharded, x = fully_shard(copy.deepcopy(whole), mesh=mesh), torch.randn(5, 2, 4).to(dtype)
    for model in (whole, sharded):
        train(model, QuaternionAdam(model.parameters(), 0.05, unit=True), x)
    torch.testing.assert_close(sharded.weight.full_tensor(), whole.weight)


def main(rank, store):
    distributed.init_process_group(
        "gloo", f"file://{store}", timedelta(seconds=60), world_size=2, rank=rank
    )
    mesh = init_device_mesh("cpu", (2,))
    torch.manual_seed(0)
    for family, layers, x in families():
        for name, build in OPTIMIZERS.items():
            whole, sharded = (copy.deepcopy(Sequential(*layers)) for _ in range(2))
            for module in (*sharded, sharded):
                fully_shard(module, mesh=mesh)
            train(whole, build(whole), x)
            with recording() as ran:
                train(sharded, build(sharded), x.chunk(2)[rank])
            assert ran, f"{family} took no kernel"
            torch.testing.assert_close(
                {key: p.full_tensor() for key, p in sharded.named_parameters()},
                dict(whole.named_parameters()),
                rtol=0,
                atol=2e-5,
                msg=lambda message, case=f"{family}, {name}": f"{case}: {message}",
            )
    for dtype in (torch.float32, torch.bfloat16):
        check_rotations(mesh, dtype)
    distributed.destroy_process_group()


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2])
