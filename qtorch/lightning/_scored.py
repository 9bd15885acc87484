"""Logging a loss and metrics, for each stage and each of its loaders."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from qtorch._core.lightning_compat import attached_trainer
from qtorch._core.numerics import widen
from qtorch.filters import AdaptiveFilter
from qtorch.lightning._loading import SafelyLoaded, load_weights_only

_STAGES = ("train", "val", "test")


class ScoredModule(SafelyLoaded, pl.LightningModule):
    """Logs torchmetrics metrics as ``train_<name>``, ``val_<name>`` and ``test_<name>``."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        super().__init__()
        collection = MetricCollection(dict(metrics), compute_groups=False)
        self._metrics = nn.ModuleList(collection.clone(f"{stage}_") for stage in _STAGES)
        self._losses = nn.ModuleList(_MeanLoss() for _ in _STAGES)
        # Metrics and losses of loaders after the first, in a plain dict to stay out of checkpoints.
        self._further: dict[tuple[str, str, int], Any] = {}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"_further": {}} | state)  # which pickles of 0.1.0 lack

    def setup(self, stage: str) -> None:
        load_weights_only(self.trainer)  # which restores its checkpoint after this hook

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        return self._evaluate("val", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor | None:
        return self._evaluate("test", batch, dataloader_idx)

    def _evaluate(self, stage: str, batch: Any, loader: int) -> Tensor | None:
        raise NotImplementedError

    def _score(self, stage: str, loader: int, preds: Tensor, target: Tensor, *more: Any) -> None:
        metrics = self._of_loader("_metrics", stage, loader)
        metrics.update(preds.detach(), target, *more)
        for name, metric in metrics.items():
            self._log_metric(stage, loader, name, metric, len(target))

    def _log_loss(self, stage: str, loader: int, loss: Tensor, rows: int) -> None:
        mean = self._of_loader("_losses", stage, loader)
        mean.update(loss.detach(), rows)
        self._log_metric(stage, loader, f"{stage}_loss", mean, rows)

    def _of_loader(self, kind: str, stage: str, loader: int) -> Any:
        first = getattr(self, kind)[_STAGES.index(stage)]
        if loader == 0:
            return first
        if (kind, stage, loader) not in self._further:
            self._further[kind, stage, loader] = first.clone()
            self._further[kind, stage, loader].reset()
        return self._further[kind, stage, loader].to(self.device)

    def _log_metric(self, stage: str, loader: int, name: str, metric: Metric, rows: int) -> None:
        for suffix in self._suffixes(stage, loader):
            self.log(
                name + suffix,
                metric,
                on_step=False,
                on_epoch=True,
                prog_bar=isinstance(metric, _MeanLoss) or (stage == "val" and not suffix),
                batch_size=rows,
                add_dataloader_idx=False,
                metric_attribute=name + suffix,
            )

    def _suffixes(self, stage: str, loader: int) -> list[str]:
        trainer = attached_trainer(self)
        loaders = getattr(trainer, f"{stage}_dataloaders", None)
        if not isinstance(loaders, Mapping | list | tuple) or len(loaders) == 1:
            return [""]
        if isinstance(loaders, Mapping):
            own = f"/{list(loaders)[loader]}"
        else:
            batches = getattr(trainer, f"num_{stage}_batches")
            if loader == 0 and len(batches) == 1:  # a list of batches is one loader
                return [""]
            own = f"/dataloader_idx_{loader}"
        # Schedulers and checkpoints watch val_loss, so the first loader has the plain names too.
        return ["", own] if (stage, loader) == ("val", 0) else [own]

    def _cast(self, data: Any) -> Any:
        """Floats in the module's own dtype: recordings come in float64."""
        # A filter keeps its own dtype in a half-precision model, so its tensors are asked last.
        tensors = chain(
            (p for module in _outside_filters(self) for p in module.parameters(recurse=False)),
            (b for module in _outside_filters(self) for b in module.buffers(recurse=False)),
            self.parameters(),
            self.buffers(),
        )
        own = next((t.dtype for t in tensors if t.is_floating_point()), None)
        return apply_to_collection(
            data, Tensor, lambda t: t.to(own) if t.is_floating_point() else t
        )


def _outside_filters(module: nn.Module) -> Iterator[nn.Module]:
    if not isinstance(module, AdaptiveFilter):
        yield module
        for child in module.children():
            yield from _outside_filters(child)


class _MeanLoss(Metric):
    """Lightning's own mean is wrong over uneven ranks, and torchmetrics' would drop a NaN."""

    full_state_update = False

    total: Tensor
    rows: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("total", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("rows", torch.zeros((), dtype=torch.int64), dist_reduce_fx="sum")

    def update(self, loss: Tensor, rows: int) -> None:
        self.total, self.rows = self.total + widen(loss) * rows, self.rows + rows

    def compute(self) -> Tensor:
        return self.total / self.rows
