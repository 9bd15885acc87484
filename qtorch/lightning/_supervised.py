"""LightningModules that train any network on (input, target) batches."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.classification import MulticlassAccuracy

from qtorch._core.checks import check_count
from qtorch._core.numerics import widen
from qtorch.lightning._batches import Call, call_of, split_batch, without_target
from qtorch.lightning._trained import LRSchedulerCallable, OptimizerCallable, TrainedModule
from qtorch.metrics import PredictionGain, QuaternionMSE
from qtorch.nn import functional
from qtorch.optim import QuaternionNewton


class _Supervised(TrainedModule):
    def __init__(
        self,
        network: nn.Module,
        loss: Callable[[Tensor, Tensor], Tensor],
        metrics: Mapping[str, Metric],
        optimizer: OptimizerCallable | None,
        target_key: str | None,
        **schedule: Any,
    ) -> None:
        super().__init__(network, metrics, optimizer or QuaternionNewton, **schedule)
        self.loss, self._target_key = loss, target_key
        # Tells a prediction's (input, mask) from (input, target), once labelled batches were seen.
        self._inputs_in_a_batch: int | None = None

    def forward(self, input: Any, *args: Any, **kwargs: Any) -> Tensor:
        args, kwargs = self._cast(((input, *args), kwargs))
        output: Tensor = self.network(*args, **kwargs)
        return output

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._step("train", batch)

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step("val", batch, dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self._step("test", batch, dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        inputs = without_target(batch, self.network, self._target_key, self._inputs_in_a_batch)
        return self._call(call_of(inputs, self.network))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if (self._inputs_in_a_batch or 1) > 1:
            checkpoint["inputs_in_a_batch"] = self._inputs_in_a_batch

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self._inputs_in_a_batch = checkpoint.get("inputs_in_a_batch", self._inputs_in_a_batch)

    def _call(self, call: Call) -> Tensor:
        output: Tensor = self(*call.args, **call.kwargs)
        return output

    def _for_scoring(self, output: Tensor) -> Tensor:
        return output

    def _step(self, stage: str, batch: Any, loader: int = 0) -> Tensor:
        inputs, target = split_batch(batch, self._target_key)
        call = call_of(inputs, self.network)
        self._inputs_in_a_batch = len(call.args) + len(call.kwargs)
        preds, target = self._for_scoring(self._call(call)), self._cast(target)
        # Squares overflow float16. A user's own loss may hold weights in that type.
        loss = self.loss(widen(preds) if self.loss is functional.mse_loss else preds, target)
        self._log_loss(stage, loader, loss, len(target))
        self._score(stage, loader, preds, target)
        return loss


class QuaternionRegressor(_Supervised):
    """Fits a network's quaternion outputs to targets of the same shape.

    It logs ``loss`` and each metric, after ``train_``, ``val_`` or ``test_``. With several loaders,
    each name ends in ``/dataloader_idx_N``, or in ``/KEY`` for a dict of loaders.

    A batch is ``(x, y)``, ``(x, mask, y)``, ``((x, mask), y)`` or a dict. All but the target goes
    to the network: a tuple's items in order, and a dict's by the names of its arguments.

    Args:
        network: any module.
        optimizer: a function of the parameter groups, such as ``torch.optim.Adam``. By default,
            :class:`~qtorch.optim.QuaternionNewton`. Muon and SOAP get groups with ``roles=True``.
        scheduler: a function of the optimizer.
        loss: a module of (output, target). By default, the mean of |e|².
        metrics: by name. By default, ``mse`` and ``gain``.
        scheduler_interval: ``"epoch"`` or ``"step"``.
        warmup: in place of a scheduler, the share of the run's steps over which the rate rises
            linearly. It then falls linearly, to zero at the end.
        target_key: the target's key in a dict. By default, whichever of ``target``, ``targets``,
            ``y``, ``label`` and ``labels`` is there.

    Attributes:
        lr: if set, as Lightning's ``Tuner.lr_find`` does, it replaces the optimizer's own rate.

    >>> from qtorch.lightning import QuaternionRegressor
    >>> module = QuaternionRegressor(qtorch.models.QMLP(3, 1), torch.optim.Adam, warmup=0.05)
    >>> module(torch.randn(8, 3, 4)).shape
    torch.Size([8, 1, 4])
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
        warmup: float | None = None,
        target_key: str | None = None,
    ) -> None:
        metrics = metrics or {"mse": QuaternionMSE(), "gain": PredictionGain()}
        criterion = functional.mse_loss if loss is None else loss
        schedule = {"scheduler": scheduler, "interval": scheduler_interval, "warmup": warmup}
        super().__init__(network, criterion, metrics, optimizer, target_key, **schedule)


class QuaternionClassifier(_Supervised):
    """Fits a network's real logits ``(batch, num_classes, ...)`` to class indices.

    It logs ``loss`` and ``accuracy``, after ``train_``, ``val_`` or ``test_``. Its batches and its
    other arguments are :class:`QuaternionRegressor`'s, and the default loss is the cross-entropy.

    Args:
        num_classes: the number of logits.
        class_dim: where the network puts them: -1 for a language model's
            ``(batch, length, num_classes)``.

    >>> from qtorch.lightning import QuaternionClassifier
    >>> module = QuaternionClassifier(qtorch.models.QResNet(10), 10, torch.optim.AdamW)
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
        warmup: float | None = None,
        target_key: str | None = None,
        class_dim: int = 1,
    ) -> None:
        check_count("num_classes", num_classes, 2)
        metrics = metrics or {"accuracy": MulticlassAccuracy(num_classes, average="micro")}
        criterion = nn.CrossEntropyLoss() if loss is None else loss
        schedule = {"scheduler": scheduler, "interval": scheduler_interval, "warmup": warmup}
        super().__init__(network, criterion, metrics, optimizer, target_key, **schedule)
        self._class_dim = class_dim

    def _for_scoring(self, output: Tensor) -> Tensor:
        return output if self._class_dim == 1 else output.movedim(self._class_dim, 1)
