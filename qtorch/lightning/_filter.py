"""An adaptive filter under a Trainer."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import (
    DistributedSampler,
    RandomSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from qtorch._core.lightning_compat import count_step, stand_in_optimizer
from qtorch.filters import AdaptiveFilter
from qtorch.lightning._data.recording import RecordingDataModule
from qtorch.lightning._scored import ScoredModule
from qtorch.metrics import PredictionGain, QuaternionMSE

_SHUFFLING = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


class AdaptiveFilterModule(ScoredModule):
    """Runs a filter over batches (x, d) that are consecutive chunks of one signal.

    A batch may also be a dict with the keys ``x`` and ``d``.

    Training adapts the filter, and each epoch starts the signal again with what has been learnt.
    Validation, testing and prediction keep adapting, but each loader on a copy. It logs ``mse`` and
    ``gain`` of the outputs before each update, after ``train_``, ``val_`` or ``test_``.

    Samples must come in order, so it refuses a shuffling loader and more than one process.
    Under a half ``precision`` the filter keeps its dtype, though Lightning may round the samples.
    """

    def __init__(self, filter: AdaptiveFilter) -> None:
        super().__init__({"mse": QuaternionMSE(), "gain": PredictionGain()})
        if not isinstance(filter, AdaptiveFilter):
            raise TypeError(f"filter must be one of qtorch.filters, got {type(filter).__name__}")
        self.filter, self.automatic_optimization = filter, False
        self._copies: list[AdaptiveFilter] = []  # in a plain list, out of the checkpoint

    def forward(self, x: Tensor, d: Tensor | None = None) -> Tensor:
        return self._run(self.filter, x, d)

    def setup(self, stage: str) -> None:
        if self.trainer.world_size > 1:
            raise ValueError(
                "an adaptive filter needs all samples in order, not sharded across ranks: "
                "use one device"
            )
        data = self._recording()
        if data is not None and data.horizon > self.filter.horizon:
            raise ValueError(
                f"the data's horizon is {data.horizon} but the filter's is {self.filter.horizon}, "
                "so it would adapt on samples that have not arrived: "
                f"give it horizon={data.horizon}"
            )

    def configure_optimizers(self) -> Optimizer:
        return stand_in_optimizer()

    def on_train_start(self) -> None:
        _check_order(self.trainer.train_dataloader)

    def on_train_epoch_start(self) -> None:
        _check_order(self.trainer.train_dataloader)  # Lightning may have reloaded it

    def on_validation_start(self) -> None:
        self._start_copy(self.trainer.val_dataloaders, catch_up=False)

    def on_test_start(self) -> None:
        self._start_copy(self.trainer.test_dataloaders, catch_up=True)

    def on_predict_start(self) -> None:
        self._start_copy(self.trainer.predict_dataloaders, catch_up=True)

    def training_step(self, batch: Any, batch_idx: int) -> None:
        # Not in on_train_epoch_start, which a run resumed after an epoch's last batch skips.
        if self.current_epoch and batch_idx == 0:
            self.filter.reset(weights=False)
        x, d = _signals(batch)
        self._score("train", 0, self(x, d), d)
        count_step(self.trainer)  # or no checkpoint would be saved

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score_copy("val", batch, batch_idx, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._score_copy("test", batch, batch_idx, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._run(self._copies[dataloader_idx], *_signals(batch, needs_d=False))

    def _score_copy(self, stage: str, batch: Any, batch_idx: int, loader: int) -> None:
        # A subclass's predict_step may not take a loader's index.
        y = self.predict_step(batch, batch_idx, *[loader] * bool(loader))
        self._score(stage, loader, y, _signals(batch)[1])

    def _run(self, filter: AdaptiveFilter, x: Tensor, d: Tensor | None = None) -> Tensor:
        y: Tensor = filter(x.to(filter.weight), None if d is None else d.to(filter.weight))
        return y

    def _start_copy(self, loaders: Any, catch_up: bool) -> None:
        _check_order(loaders)
        start = copy.deepcopy(self.filter)
        data = self._recording()
        if catch_up and data is not None:  # the validation part lies between training and test
            self._run(start, *data.splits["val"])
        self._copies = [copy.deepcopy(start) for _ in _listed(loaders)]

    def _recording(self) -> RecordingDataModule | None:
        data = getattr(self.trainer, "datamodule", None)
        return data if isinstance(data, RecordingDataModule) else None


def _signals(batch: Any, needs_d: bool = True) -> Any:
    """(x, d), or x alone."""
    items = [batch] if isinstance(batch, Tensor) else batch
    if isinstance(batch, Mapping):
        items = [batch[key] for key in ("x", "d") if key in batch and "x" in batch]
    if not 1 + needs_d <= len(items) <= 2:
        got = f"the keys {list(batch)}" if isinstance(batch, Mapping) else f"{len(items)} items"
        raise ValueError(f"a filter's batch must be (x, d), or a dict of x and d, got {got}")
    return items


def _listed(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        return list(loaders.values())
    return list(loaders) if isinstance(loaders, list | tuple) else [loaders]


def _check_order(loaders: Any) -> None:
    for loader in _listed(loaders):
        batches = getattr(loader, "batch_sampler", None)
        for sampler in (getattr(loader, "sampler", None), getattr(batches, "sampler", None)):
            if isinstance(sampler, _SHUFFLING):
                raise ValueError(
                    "an adaptive filter needs its samples in order, not shuffled: set shuffle=False"
                )
            if isinstance(sampler, DistributedSampler):
                raise ValueError(
                    "an adaptive filter needs all samples in order, "
                    "not sharded by a DistributedSampler"
                )
