"""Training the variants of one config: each is tuned alike, then tested over several seeds."""

import copy
import hashlib
import json
import math
import os
import pkgutil
import re
import sys
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pytorch_lightning as pl
import yaml
from torch import nn

from experiments.record import RECORD, TUNING_SEED, Entry, Result, Run, append, read
from qtorch.cli._command import Command
from qtorch.lightning._quiet import QUIET

CONFIGS = Path(__file__).parents[1] / "configs"

#: Changes to a config, by dotted paths that leave out ``init_args``.
Settings = Mapping[str, Any]
#: For a config whose many validations would only slow a comparison.
VALIDATE_LAST = {"trainer.check_val_every_n_epoch": sys.maxsize}

_RATE = "model.optimizer.lr"
# How often a rate at which training diverges is halved before giving up.
_MOST_HALVINGS = 8


@dataclass
class Study:
    config: Path
    data: Path | None
    seeds: int
    out: Path
    #: A cap on each run's steps, for a quick look.
    steps: int | None = None
    #: Where each run is noted as it ends, and where those that have ended are found.
    record: Path = Path(os.devnull)
    #: A cap on the runs that choose each learning rate.
    trials: int | None = None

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
        with warnings.catch_warnings():  # the command line is ours, and Lightning does not read it
            warnings.filterwarnings("ignore", "LightningCLI's args parameter")
            return Command(save_config_callback=None, args=config, run=False)

    def train(self, settings: Settings, seed: int, test: bool = True) -> Run:
        """Fit, and test the last step, or the best if the config's checkpoint watches a metric."""
        with tempfile.TemporaryDirectory() as folder:
            cli = self.build({**settings, "trainer.default_root_dir": folder}, seed)
            trainer: Any = cli.trainer
            trainer.callbacks.append(history := _History())
            trainer.fit(cli.model, cli.datamodule)
            if history.values["step"][-1:] != [trainer.global_step] and trainer.enable_validation:
                trainer.validate(cli.model, cli.datamodule, verbose=False)
            scores = {key: values[-1] for key, values in history.values.items() if key != "step"}
            keeper, best = trainer.checkpoint_callback, None
            if keeper and keeper.best_model_score is not None:
                best = keeper.best_model_path
                scores[keeper.monitor] = float(keeper.best_model_score)
            for loader in trainer.test(cli.model, cli.datamodule, best, False) if test else ():
                scores |= loader
        return Run(cli.model.cpu().eval(), cli.datamodule, history.values, scores, history.seconds)

    def enter(
        self,
        name: str,
        settings: Settings,
        trial: Settings | None = None,
        goal: str = "val_loss",
        keep: bool = False,
    ) -> Entry:
        """Search for the best learning rate, starting from the config's, and :meth:`repeat` at it.

        ``trial`` is what differs in the runs that choose it, which never see the test data.
        ``goal`` is their validation metric. It is lowered if it is a loss, else raised.
        """
        losses: dict[float, float] = {}

        def loss(rate: float) -> float:
            if rate not in losses and len(losses) != self.trials:
                changes = {**settings, **(trial or {}), _RATE: rate}
                value = self._run(name, changes, TUNING_SEED)[0].scores[goal]
                value = value if goal == "val_loss" else -value
                losses[rate] = math.inf if math.isnan(value) else value
            return losses.get(rate, math.inf)

        first = _rate_in(self.settled(settings, 0))
        if first is None:
            raise ValueError(f"the optimizer of {name} needs an lr in {self.config}, to tune from")
        return self.repeat(name, settings, best_rate(loss, first), keep=keep)

    def repeat(
        self,
        name: str,
        settings: Settings,
        rate: float | None = None,
        seeds: int | None = None,
        keep: bool = False,
    ) -> Entry:
        """Run at a rate, by default the config's, over ``seeds`` seeds, by default all.

        ``keep`` keeps the models and their curves, which no record holds, so it always trains.
        """
        settings = settings if rate is None else {**settings, _RATE: rate}
        self.save_config(name, settings)
        found = [self._run(name, settings, seed, keep) for seed in range(seeds or self.seeds)]
        return Entry([result for result, _ in found], tuple(run for _, run in found if run))

    def _run(
        self, name: str, settings: Settings, seed: int, keep: bool = False
    ) -> tuple[Result, Run | None]:
        # Only a callback of the config's own can choose a checkpoint to test.
        if not self.settled(settings, seed)["trainer"].get("callbacks"):
            settings = {**settings, "trainer.enable_checkpointing": False}
        config, run = self.settled(settings, seed), None
        digest = hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:12]
        result = {result.config: result for result in read(self.record)}.get(digest)
        if keep or result is None:
            run = self.train(settings, seed, test=seed != TUNING_SEED)
            scores = {key: round(value, 5) for key, value in run.scores.items()}
            costs = _rate_in(config), count_weights(run.model), round(run.seconds, 1)
            append(self.record, result := Result(name, seed, *costs, scores, digest))
            print(f"{name}: seed {seed}, rate {result.rate}, {run.seconds:.0f} s", flush=True)
        append(self.out / RECORD, result := result._replace(name=name))
        return result, run if keep else None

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


def best_rate(loss: Callable[[float], float], rate: float) -> float:
    """Double or halve ``rate`` until it beats both neighbours. ``loss`` should be cached."""
    lowest = rate / 2**_MOST_HALVINGS
    while loss(rate) == math.inf:
        if rate <= lowest:
            raise ValueError("training diverged at every learning rate that was tried")
        rate /= 2
    for factor in (2, 0.5):
        while loss(factor * rate) < loss(rate):
            rate *= factor
    return rate


def _rate_in(config: Mapping[str, Any]) -> float | None:
    optimizer = config["model"]["init_args"].get("optimizer") or {}
    rate = optimizer.get("init_args", {}).get("lr")
    return None if rate is None else float(rate)
