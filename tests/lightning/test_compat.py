"""Each use of Lightning's and torchmetrics' private parts, against the installed releases."""

import sys

import pytest
import pytorch_lightning as pl
import torch
from torchmetrics import CatMetric, MeanMetric

from qtorch._core.lightning_compat import (
    bound_modules,
    count_step,
    metric_state_names,
    skips_backward,
    stand_in_optimizer,
    unlogged,
)
from qtorch.cli._trainer import run_trainer
from tests.lightning.helpers import loader, trainer


class Counting(pl.LightningModule):
    """Its loss is the number of training steps so far."""

    def __init__(self, width: int = 1):
        super().__init__()
        self.save_hyperparameters()
        self.weight, self.calls = torch.nn.Parameter(torch.zeros(())), 0

    def training_step(self, batch, index):
        self.calls += 1
        self.log("calls", float(self.calls))
        return self.weight + self.calls

    def test_step(self, batch, index):
        print(f"width {self.hparams.width}")

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0)


class Zeros(pl.LightningDataModule):
    def test_dataloader(self):
        return loader(torch.zeros(1))


@pytest.mark.parametrize("kind", [MeanMetric, CatMetric])
def test_the_names_cover_all_that_using_a_metric_changes(kind):
    metric = kind()
    before = {name: repr(value) for name, value in vars(metric).items()}
    metric(torch.tensor([1.0, 2.0]))
    metric.compute()
    changed = {name for name, value in vars(metric).items() if repr(value) != before.get(name)}
    assert changed == set(metric_state_names(metric))
    assert metric_state_names(torch.nn.BatchNorm1d(1)) == ()


def test_a_closure_can_be_repeated_off_the_record():
    class Repeating(torch.optim.SGD):
        def step(self, closure):
            assert not skips_backward(closure)
            assert set(bound_modules(closure)) == {module}
            closure()
            with unlogged(closure, [module]):
                closure()

    class Module(Counting):
        def configure_optimizers(self):
            return Repeating(self.parameters(), 0)

        def on_train_batch_end(self, outputs, *_):
            self.output = outputs["loss"]
            self.log("later", 5.0)

    module, fit = Module(), trainer()
    fit.fit(module, loader(torch.zeros(1)))
    assert (module.calls, module.output) == (2, 1)
    assert fit.callback_metrics == {"calls": 1, "later": 5}


def test_steps_are_counted_without_an_optimizer(recwarn):
    class Module(Counting):
        def training_step(self, batch, index):
            count_step(self.trainer)

        def configure_optimizers(self):
            return stand_in_optimizer()

    module, fit = Module(), trainer(max_epochs=2)
    module.automatic_optimization = False
    fit.fit(module, loader(torch.zeros(3), batch_size=1))
    assert fit.global_step == 6
    assert not [warning for warning in recwarn if "optimizer" in str(warning.message)]


def test_the_command_line_outranks_a_checkpoint(tmp_path, monkeypatch, capsys):
    fit = trainer()
    fit.fit(Counting(width=3), loader(torch.zeros(1)))
    fit.save_checkpoint(tmp_path / "a.ckpt")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    before = sys.argv.copy()
    classes = [f"--model={__name__}.Counting", f"--data={__name__}.Zeros"]
    options = ["--trainer.logger=false", "--trainer.accelerator=cpu", "--seed_everything=false"]
    run_trainer(["test", *classes, *options, "--model.width=7", "--ckpt_path=a.ckpt"])
    assert "width 7" in capsys.readouterr().out
    assert sys.argv == before
