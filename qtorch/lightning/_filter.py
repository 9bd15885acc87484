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
from qtorch.lightning._batches import is_text
from qtorch.lightning._data.recording import RecordingDataModule
from qtorch.lightning._scored import ScoredModule
from qtorch.metrics import PredictionGain, QuaternionMSE

_SHUFFLING = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)


class AdaptiveFilterModule(ScoredModule):
    """Runs an adaptive filter under a Trainer, over consecutive chunks of one signal.

    A batch is ``(x, d)``, the input and the desired output, or a dict with the keys ``x`` and
    ``d``. The filter learns by its own rule, so there is no optimizer. Each epoch starts the signal
    again with the weights learnt so far. Validation, testing and prediction keep adapting, but on a
    copy of the filter for each loader.

    It logs the :class:`~qtorch.metrics.QuaternionMSE` and :class:`~qtorch.metrics.PredictionGain`
    of the outputs before each update, as ``train_mse`` and ``train_gain``, and likewise for ``val``
    and ``test``.

    Samples must come in order, so it refuses a shuffling loader and more than one process. Under a
    half ``precision`` the filter keeps its dtype, though Lightning may round the samples. With a
    :class:`RecordingDataModule`, it neither adapts nor scores while its taps span a hole in time.

    Args:
        filter: one of :mod:`qtorch.filters`. Its ``horizon`` must be at least that of a
            :class:`RecordingDataModule` that feeds it.

    Shape:
        - x: ``(time, in_features, 4)``, so a batch's rows are successive samples
        - d and output: ``(time, out_features, 4)``

    Example:
        The quaternion least-mean-squares (QLMS) filter finds q from samples of d = q ⊗ x:

        >>> import pytorch_lightning as pl
        >>> from qtorch.lightning import AdaptiveFilterModule
        >>> q, x = torch.tensor([1.0, 2, 3, 4]), torch.randn(200, 1, 4)
        >>> loader = torch.utils.data.DataLoader(list(zip(x, qtorch.mul(q, x))), 50)
        >>> module = AdaptiveFilterModule(qtorch.filters.QLMS(1, 1, step=0.1))
        >>> trainer = pl.Trainer(
        ...     max_epochs=1, devices=1, logger=False,
        ...     enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(module, loader, loader)
        >>> module.filter.weight.flatten().round(decimals=2).tolist()
        [1.0, 2.0, 3.0, 4.0]
    """

    #: Whether a RecordingDataModule feeds it.
    _is_fed = False

    def __init__(self, filter: AdaptiveFilter) -> None:
        super().__init__({"mse": QuaternionMSE(), "gain": PredictionGain()})
        if not isinstance(filter, AdaptiveFilter):
            raise TypeError(f"filter must be one of qtorch.filters, got {type(filter).__name__}")
        self.filter, self.automatic_optimization = filter, False
        self._copies: list[AdaptiveFilter] = []  # in a plain list, out of the checkpoint

    def forward(self, x: Tensor, d: Tensor | None = None) -> Tensor:
        return self._run(self.filter, x, d)

    def setup(self, stage: str) -> None:
        super().setup(stage)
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
        self._is_fed = data is not None
        if data is not None:
            data._serve_filter(self.filter.taps - 1)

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
        self._score_known("train", 0, self(x, d), d)
        count_step(self.trainer)  # or no checkpoint would be saved

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._run(self._copies[dataloader_idx], *_signals(batch, needs_d=False))

    def _evaluate(self, stage: str, batch: Any, loader: int) -> None:
        x, d = _signals(batch)
        self._score_known(stage, loader, self._run(self._copies[loader], x, d), d)

    def _score_known(self, stage: str, loader: int, y: Tensor, d: Tensor) -> None:
        if self._has_gaps(d):
            known = ~d.isnan().flatten(1).any(1)
            y, d = y[known], d[known]
        if len(d):
            self._score(stage, loader, y, d)

    def _has_gaps(self, d: Tensor | None) -> bool:
        """Whether a recording has marked some of these targets as not to be used."""
        return self._is_fed and d is not None and bool(d.isnan().any())

    def _run(self, filter: AdaptiveFilter, x: Tensor, d: Tensor | None = None) -> Tensor:
        own = filter.nonfinite
        filter.nonfinite = "skip" if self._has_gaps(d) else own
        try:
            return filter(x.to(filter.weight), None if d is None else d.to(filter.weight))
        finally:
            filter.nonfinite = own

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
        keys = [key for key in ("x", "d") if key in batch]
        unplaced = any(key not in keys and not is_text(batch[key]) for key in batch)
        items = [] if unplaced or "x" not in keys else [batch[key] for key in keys]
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
