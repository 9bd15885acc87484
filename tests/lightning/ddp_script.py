"""Run by test_ddp.py: trains under ``strategy="ddp"``, and saves what each rank ends with."""

import math
import sys
from functools import partial

import pytorch_lightning as pl
import torch
from torch.nn.parallel import DistributedDataParallel

from qtorch import nn
from qtorch.lightning import QuaternionRegressor, TensorDataModule
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests.lightning.helpers import loader, trainer
from tests.optim.helpers import run, vector

OPTIMIZERS = {
    "dense": partial(QuaternionNewton, solver="dense"),
    "cg": partial(QuaternionNewton, solver="cg"),
    "block": partial(QuaternionNewton, mode="approximate", block="auto"),
    "nonlinear cg": QuaternionCG,
}


class Uneven(TensorDataModule):
    def __init__(self, rows):
        super().__init__(batch_size=3)
        self.rows = rows

    def load(self):
        values = torch.arange(1.0, self.rows + 1)[:, None].expand(-1, 4)
        return {"test": (values, 0 * values)}


class Manual(pl.LightningModule):
    """Its closure runs inside the wrapper's forward pass, and so never calls the wrapper."""

    def __init__(self, network):
        super().__init__()
        self.network, self.automatic_optimization = network, False

    def training_step(self, batch, index):
        def closure():
            self.zero_grad()
            self.manual_backward((self.network(batch[0]) - batch[1]).square().mean())

        self.optimizers().step(closure=closure)

    def configure_optimizers(self):
        return QuaternionNewton(self.parameters())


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

    fit = trainer(max_epochs=2, devices=devices, strategy="ddp" if devices > 1 else "auto")
    fit.fit(Manual(network), loader(x, y))
    found["manual"] = vector(network)

    # Batch norm gives one process's result only if the ranks share its statistics.
    torch.manual_seed(0)
    network = torch.nn.Sequential(nn.QLinear(2, 1, bias=False), nn.QBatchNorm1d(1)).double()
    fit = trainer(
        max_epochs=3,
        devices=devices,
        strategy="ddp" if devices > 1 else "auto",
        sync_batchnorm=True,
    )
    fit.fit(QuaternionRegressor(network), loader(x, y))
    found["sync_batchnorm"] = list(network.state_dict().values())

    # The ranks divide neither split, so a padded sampler would count some rows twice.
    for rows in (1, 7):
        scores = fit.test(QuaternionRegressor(torch.nn.Identity()), Uneven(rows), verbose=False)[0]
        mean_square = 4 * sum(n**2 for n in range(1, rows + 1)) / rows
        assert math.isclose(scores["test_mse"], mean_square, rel_tol=1e-6), scores
        assert math.isclose(scores["test_loss"], mean_square, rel_tol=1e-6), scores
    return fit.global_rank, found


if __name__ == "__main__":
    rank, found = results(2)
    torch.save(found, f"{sys.argv[1]}/{rank}.pt")
    torch.distributed.barrier()
