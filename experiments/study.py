"""Training the variants of one config over several seeds, with the same tuning for each."""

import copy
import math
import os
import pkgutil
import re
import statistics
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pytorch_lightning as pl
import yaml
from torch import nn

from qtorch.cli._trainer import Command
from qtorch.lightning._quiet import QUIET

CONFIGS = Path(__file__).parents[1] / "configs"

#: Changes to a config, by dotted paths that leave out ``init_args``.
Settings = Mapping[str, Any]


class Run(NamedTuple):
    model: Any
    data: Any
    #: Each logged ``val_`` metric after each epoch, and ``step``, the steps taken by then.
    history: dict[str, list[float]]
    #: Each logged ``test_`` metric.
    scores: Mapping[str, float]
    #: The time in training steps and their batches, except the first, which may compile kernels.
    seconds: float


class Entry(NamedTuple):
    """One variant's runs, at the learning rate that was chosen for it."""

    rate: float | None
    runs: list[Run]
    seconds_a_run: float

    def row(self, metric: str, digits: int, factor: float = 1) -> list[str]:
        """Its weights, its learning rate and its score."""
        weights = count_weights(self.runs[0].model)
        score = spread([factor * run.scores[metric] for run in self.runs], f".{digits}f")
        return [f"{weights:,}", "" if self.rate is None else f"{self.rate:g}", score]


@dataclass
class Study:
    config: Path
    data: Path | None
    seeds: int
    out: Path
    #: A cap on each run's steps, for a quick look.
    steps: int | None = None
    #: Where a benchmark notes each run as it ends, and finds those that have.
    record: Path = Path(os.devnull)

    def settled(self, settings: Settings, seed: int) -> dict[str, Any]:
        """The config with these changes."""
        config: dict[str, Any] = yaml.safe_load(self.config.read_text(encoding="utf-8-sig"))
        common: dict[str, Any] = {"seed_everything": seed}
        common |= {} if self.data is None else {"data.path": str(self.data)}
        cap = {}
        if self.steps is not None:
            cap = {"trainer.max_steps": self.steps, "trainer.limit_train_batches": self.steps}
        for path, value in (common | dict(settings) | cap).items():
            section, (*parents, key) = config, path.split(".")
            for parent in parents:
                section = section[parent]
                if "class_path" in section:
                    section = section.setdefault("init_args", {})
            section[key] = copy.deepcopy(value)
        return config

    def network_arguments(self, settings: Settings) -> dict[str, Any]:
        return dict(self.settled(settings, 0)["model"]["init_args"]["network"]["init_args"])

    def twins(self, width: str = "width") -> dict[str, Settings]:
        """The config's quaternion network, and the real ones of its width and of its size.

        ``width`` names the network's argument that sets it, a number or a list of them.
        """
        network = self.build({}, 0).settings.model.init_args.network  # with the data's sizes
        kind, arguments = pkgutil.resolve_name(network.class_path), network.init_args.as_dict()
        size, full = count_weights(kind(**arguments)), np.array(arguments[width])

        def misfit(narrower: Any) -> float:
            changes = {"quaternion": False, width: narrower}
            try:
                return abs(count_weights(kind(**arguments | changes)) - size)
            except ValueError:  # such as a width that the attention heads do not divide
                return math.inf

        scaled = (full * widest / full.max() for widest in range(2, full.max() + 1))
        matched = min((each.round().clip(1).astype(int).tolist() for each in scaled), key=misfit)
        real = {"model.network.quaternion": False}
        return {
            "quaternion": {},
            "real, same width": real,
            "real, same size": real | {f"model.network.{width}": matched},
        }

    def build(self, settings: Settings, seed: int) -> Command:
        """The config's model, data and trainer, ready to run quietly."""
        config = self.settled(settings, seed)
        config["trainer"] |= QUIET
        with patch.object(sys, "argv", sys.argv[:1]):
            return Command(save_config_callback=None, args=config, run=False)

    def train(self, settings: Settings, seed: int, test: bool = True) -> Run:
        """Fit, and test the checkpoint that the config keeps."""
        with tempfile.TemporaryDirectory() as folder:
            cli = self.build({**settings, "trainer.default_root_dir": folder}, seed)
            trainer: Any = cli.trainer
            trainer.callbacks.append(history := _History())
            trainer.fit(cli.model, cli.datamodule)
            if history.values["step"][-1:] != [trainer.global_step] and trainer.enable_validation:
                trainer.validate(cli.model, cli.datamodule, verbose=False)
            kept = trainer.checkpoint_callback and trainer.checkpoint_callback.best_model_path
            loaders = trainer.test(cli.model, cli.datamodule, kept or None, False) if test else []
        scores = {name: value for loader in loaders for name, value in loader.items()}
        return Run(cli.model.cpu().eval(), cli.datamodule, history.values, scores, history.seconds)

    def enter(
        self,
        name: str,
        settings: Settings,
        rates: Sequence[float] = (),
        tuning: Settings | None = None,
    ) -> Entry:
        """Choose among ``rates`` by the validation loss, and run every seed at the best.

        The trials take a seed that is not scored, and the further changes in ``tuning``.
        """

        def validation_loss(rate: float) -> float:
            trial = {**settings, **(tuning or {}), "model.optimizer.lr": rate}
            losses = self.train(trial, self.seeds, test=False).history["val_loss"]
            return min(filter(math.isfinite, losses), default=math.inf)

        rate = min(rates, key=validation_loss, default=None)
        settings = settings if rate is None else {**settings, "model.optimizer.lr": rate}
        self.save_config(name, settings)
        start = time.perf_counter()
        runs = [self.train(settings, seed) for seed in range(self.seeds)]
        print(f"Trained: {name}", flush=True)
        return Entry(rate, runs, (time.perf_counter() - start) / self.seeds)

    def save_config(self, name: str, settings: Settings) -> None:
        """Keep a variant as a file for ``qtorch fit``."""
        stem = re.sub(r"[^\w*]+", "-", name.lower()).replace("*", "c")
        text = yaml.safe_dump(self.settled(settings, 0), sort_keys=False)
        (self.out / f"{stem}.yaml").write_text(text, encoding="utf-8")


class _History(pl.Callback):
    def __init__(self) -> None:
        self.values: dict[str, list[float]] = defaultdict(list)
        self.seconds = 0.0
        self._last_step: float | None = None

    def on_train_batch_end(self, *_: Any) -> None:
        now = time.perf_counter()
        self.seconds += now - (self._last_step or now)
        self._last_step = now

    def on_validation_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self._last_step = time.perf_counter()
        self.values["step"].append(trainer.global_step)
        for name, value in trainer.callback_metrics.items():
            if name.startswith("val_"):
                self.values[name].append(float(value))


def count_weights(model: nn.Module) -> int:
    return sum(p.numel() for p in model.parameters())


def spread(values: Iterable[float], form: str) -> str:
    """The mean ± the standard deviation over seeds."""
    values = list(values)
    mean = f"{statistics.fmean(values):{form}}"
    varies = len(set(values)) > 1 and all(map(math.isfinite, values))
    return f"{mean} ± {statistics.stdev(values):{form}}" if varies else mean
