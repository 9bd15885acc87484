"""Run by test_ddp.py: trains under ``strategy="ddp"``, and saves what each rank ends with."""

import sys
from functools import partial

import torch
from torch.nn.parallel import DistributedDataParallel

from qtorch import nn
from qtorch.lightning import QuaternionRegressor
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import run, vector

OPTIMIZERS = {
    "dense": partial(QuaternionNewton, solver="dense"),
    "cg": partial(QuaternionNewton, solver="cg"),
    "block": partial(QuaternionNewton, mode="approximate", block="auto"),
    "nonlinear cg": QuaternionCG,
}


def results(devices):
    found = {}
    for name, optimizer in OPTIMIZERS.items():
        torch.manual_seed(0)
        network = torch.nn.Sequential(nn.QLinear(2, 2), torch.nn.Tanh(), nn.QLinear(2, 1)).double()
        x, y = torch.randn(60, 2, 4).double(), torch.randn(60, 1, 4).double()
        fit = trainer(max_epochs=4, devices=devices, strategy="ddp" if devices > 1 else "auto")
        fit.fit(QuaternionRegressor(network, optimizer), loader(x, y), loader(x, y, batch_size=7))
        found[name] = [
            vector(network),
            *(fit.callback_metrics[key].double() for key in ("val_gain", "val_mse")),
        ]

        # And without Lightning, each rank on its own share.
        model = DistributedDataParallel(network) if devices > 1 else network
        share = slice(fit.global_rank, None, devices)
        run(
            optimizer(model.parameters()),
            lambda m=model, x=x[share], y=y[share]: (m(x) - y).square().mean(),
            2,
        )
        found[name].append(vector(network))
    return fit.global_rank, found


if __name__ == "__main__":
    rank, found = results(2)
    torch.save(found, f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.barrier()
