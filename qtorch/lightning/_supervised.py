"""LightningModules that train any network on (input, target) batches."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import chain
from typing import Any

import pytorch_lightning as pl
import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau
from torchmetrics import Metric, MetricCollection
from torchmetrics.classification import MulticlassAccuracy

from qtorch._core.checks import check_count, check_option
from qtorch._core.numerics import widen
from qtorch.filters import AdaptiveFilter
from qtorch.metrics import PredictionGain, QuaternionMSE
from qtorch.nn import functional
from qtorch.optim import QuaternionNewton, param_groups

_STAGES = ("train", "val", "test")

# As in Lightning's command line, which would import jsonargparse.
OptimizerCallable = Callable[[Iterable[Any]], Optimizer]
LRSchedulerCallable = Callable[[Optimizer], LRScheduler | ReduceLROnPlateau]


class ScoredModule(pl.LightningModule):
    """Logs torchmetrics metrics as ``train_<name>``, ``val_<name>`` and ``test_<name>``."""

    def __init__(self, metrics: Mapping[str, Metric]) -> None:
        super().__init__()
        collection = MetricCollection(dict(metrics), compute_groups=False)
        self._metrics = nn.ModuleList(collection.clone(f"{stage}_") for stage in _STAGES)

    def _score(self, stage: str, preds: Tensor, target: Tensor) -> None:
        metrics: Any = self._metrics[_STAGES.index(stage)]
        metrics.update(preds.detach(), target)
        self.log_dict(metrics, on_step=False, on_epoch=True, batch_size=len(target))

    def _cast(self, tensor: Tensor) -> Tensor:
        """Floats in the module's own dtype: recordings come in float64."""
        # A filter's tensors stay wide in a half model, so they come last.
        tensors = chain(
            (p for module in _outside_filters(self) for p in module.parameters(recurse=False)),
            (b for module in _outside_filters(self) for b in module.buffers(recurse=False)),
            self.parameters(),
            self.buffers(),
        )
        own = (t.dtype for t in tensors if t.is_floating_point())
        return tensor.to(next(own, tensor.dtype)) if tensor.is_floating_point() else tensor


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


class _Supervised(ScoredModule):
    # Nothing is saved as a hyperparameter: a module or a callable in a checkpoint would stop it
    # from loading with weights_only=True.

    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        metrics: Mapping[str, Metric],
        optimizer: OptimizerCallable | None,
        scheduler: LRSchedulerCallable | None,
        scheduler_interval: str,
    ) -> None:
        super().__init__(metrics)
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}")
        check_option("scheduler_interval", scheduler_interval, ("epoch", "step"))
        self.network, self.loss = network, loss
        self._losses = nn.ModuleList(_MeanLoss() for _ in _STAGES)
        self._make_optimizer: Callable[[Iterable[Any]], Any] = optimizer or QuaternionNewton
        self._make_scheduler, self._scheduler_interval = scheduler, scheduler_interval

    def forward(self, input: Tensor) -> Tensor:
        output: Tensor = self.network(self._cast(input))
        return output

    def training_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self._step("train", *batch)

    def validation_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self._step("val", *batch)

    def test_step(self, batch: tuple[Tensor, Tensor], batch_idx: int) -> Tensor:
        return self._step("test", *batch)

    def predict_step(self, batch: Tensor | tuple[Tensor, ...], batch_idx: int) -> Tensor:
        output: Tensor = self(batch if isinstance(batch, Tensor) else batch[0])
        return output

    def configure_optimizers(self) -> Any:
        groups = param_groups(self)
        try:
            optimizer = self._make_optimizer(groups)
        except ValueError:
            if len(groups) == 1:
                raise
            optimizer = self._make_optimizer(self.parameters())  # LBFGS takes only one group
        if "matrix" in getattr(optimizer, "defaults", ()):  # others' checkpoints fix their groups
            optimizer = self._make_optimizer(param_groups(self, roles=True))
        if self._make_scheduler is None:
            return optimizer
        scheduler = self._make_scheduler(optimizer)
        schedule = {"scheduler": scheduler, "interval": self._scheduler_interval}
        if isinstance(scheduler, ReduceLROnPlateau):
            schedule["monitor"] = getattr(scheduler, "monitor", "val_loss")
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def _step(self, stage: str, input: Tensor, target: Tensor) -> Tensor:
        preds, target = self(input), self._cast(target)
        # Squares overflow float16. A user's own loss may hold weights in that type.
        loss = self.loss(widen(preds) if self.loss is functional.mse_loss else preds, target)
        mean: Any = self._losses[_STAGES.index(stage)]
        mean.update(loss.detach(), len(target))
        self.log(f"{stage}_loss", mean, on_step=False, on_epoch=True, prog_bar=True)
        self._score(stage, preds, target)
        return loss


class QuaternionRegressor(_Supervised):
    """Fits a network's quaternion outputs to targets of the same shape.

    It logs ``loss`` and each metric, after ``train_``, ``val_`` or ``test_``.

    Args:
        network: any module.
        optimizer: a function of the parameter groups, such as ``torch.optim.Adam``. By default,
            :class:`~qtorch.optim.QuaternionNewton`. Muon and SOAP get groups with ``roles=True``.
        scheduler: a function of the optimizer.
        loss: a module of (output, target). By default, the mean of |e|².
        metrics: by name. By default, ``mse`` and ``gain``.
        scheduler_interval: ``"epoch"`` or ``"step"``.
    """

    def __init__(
        self,
        network: nn.Module,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        *,
        loss: nn.Module | None = None,
        metrics: dict[str, Metric] | None = None,
        scheduler_interval: str = "epoch",
    ) -> None:
        metrics = metrics or {"mse": QuaternionMSE(), "gain": PredictionGain()}
        criterion = functional.mse_loss if loss is None else loss
        super().__init__(network, criterion, metrics, optimizer, scheduler, scheduler_interval)


class QuaternionClassifier(_Supervised):
    """Fits a network's real logits ``(batch, num_classes, ...)`` to class indices.

    It logs ``loss`` and ``accuracy``, after ``train_``, ``val_`` or ``test_``. The other arguments
    are :class:`QuaternionRegressor`'s, and the default loss is the cross-entropy.
    """

    def __init__(
        self,
        network: nn.Module,
        num_classes: int,
        optimizer: OptimizerCallable | None = None,
        scheduler: LRSchedulerCallable | None = None,
        *,
        loss: nn.Module | None = None,
        metrics: dict[str, Metric] | None = None,
        scheduler_interval: str = "epoch",
    ) -> None:
        check_count("num_classes", num_classes, 2)
        metrics = metrics or {"accuracy": MulticlassAccuracy(num_classes, average="micro")}
        criterion = nn.CrossEntropyLoss() if loss is None else loss
        super().__init__(network, criterion, metrics, optimizer, scheduler, scheduler_interval)
