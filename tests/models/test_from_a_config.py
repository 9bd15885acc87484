"""``qtorch fit`` builds each model from YAML, and trains it."""

import pandas as pd
import pytest
import torch
import yaml

from qtorch.cli import main
from qtorch.lightning import TensorDataModule
from tests.manual import ROOT, code_blocks


class Noise(TensorDataModule):
    def __init__(self, task: str):
        super().__init__()
        self.task = task

    def load(self):
        rows, images = torch.randn(8, 2, 4), torch.rand(8, 3, 4, 4)
        indices = torch.randint(5, (8, 3))
        pair = {
            "tokens": (indices[:, :-1], indices[:, 1:]),
            "triples": (indices, torch.ones(8)),
            "rows": (rows, rows),
            "classes": (images, torch.arange(8)),
            "images": (images, images),
        }[self.task]
        return {"train": pair, "val": pair}


class NextToken(torch.nn.CrossEntropyLoss):
    def forward(self, logits, target):
        return super().forward(logits.mT, target)


def named(path, **arguments):
    return {"class_path": path, "init_args": arguments}


def regressor(network, **arguments):
    optimizer = named("torch.optim.Adam", lr=0.01)
    return named("QuaternionRegressor", network=network, optimizer=optimizer, **arguments)


def the_manuals():
    (code,) = [code for kind, code in code_blocks(ROOT / "docs/models.md") if kind == "yaml"]
    return yaml.safe_load(code)["model"]


MODULES = {
    "rows": lambda: regressor(named("qtorch.models.QMLP", in_features=2, out_features=2)),
    "classes": the_manuals,
    "tokens": lambda: regressor(
        named("qtorch.models.QLanguageModel", vocab_size=5, d_model=4, num_layers=1),
        loss=named(f"{__name__}.NextToken"),
        metrics={"perplexity": named("torchmetrics.text.Perplexity")},
    ),
    "triples": lambda: regressor(
        named("qtorch.models.QuatE", num_entities=5, num_relations=5),
        loss=named("torch.nn.BCEWithLogitsLoss"),
        metrics={"accuracy": named("torchmetrics.classification.BinaryAccuracy")},
    ),
    "images": lambda: regressor(
        named("qtorch.models.QAutoencoder", widths=[2], activation="tanh"),
        loss=named("torch.nn.MSELoss"),
        metrics={"mae": named("torchmetrics.MeanAbsoluteError")},
    ),
}


@pytest.mark.parametrize(
    ("task", "flags"),
    [*((task, []) for task in MODULES), ("classes", ["--model.network.quaternion=false"])],
)
def test_fit_lowers_the_loss(task, flags, tmp_path):
    logger = named("CSVLogger", save_dir=str(tmp_path), name="", version="run")
    quiet = {"enable_progress_bar": False, "enable_checkpointing": False, "log_every_n_steps": 1}
    config = {
        "seed_everything": 0,
        "trainer": {"max_epochs": 4, "accelerator": "cpu", "logger": logger, **quiet},
        "model": MODULES[task](),
        "data": named(f"{__name__}.Noise", task=task),
    }
    (tmp_path / "fit.yaml").write_text(yaml.safe_dump(config))
    assert main(["fit", "--config", str(tmp_path / "fit.yaml"), *flags]) == 0
    losses = pd.read_csv(tmp_path / "run/metrics.csv")["train_loss"].dropna()
    assert losses.iloc[-1] < losses.iloc[0]
