"""LightningModules that train any network on (input, target) batches."""

from collections.abc import Callable, Mapping
from typing import Any

from torch import Tensor, nn
from torchmetrics import Metric
from torchmetrics.classification import MulticlassAccuracy

from qtorch._core.checks import check_count
from qtorch._core.lightning_compat import attached_trainer
from qtorch._core.numerics import widen
from qtorch.lightning._batches import (
    Arguments,
    Forward,
    Layout,
    check_labelled,
    drop_target,
    is_nested,
    layout_of,
    split_target,
)
from qtorch.lightning._data.base import TensorDataModule, note_states
from qtorch.lightning._scored import _MeanLoss  # noqa: F401 (release 0.1.0's pickles look here)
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
        self.inputs_in_a_batch: int | None = None
        self._layout: Layout = []

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles of 0.1.0 lack these, and those of 0.2.0 have the count under a private name.
        count = state.pop("_inputs_in_a_batch", None)
        count = None if count == 1 else count  # which would take any second item for a target
        added = {"_warmup": None, "_target_key": None, "_class_dim": 1, "inputs_in_a_batch": count}
        super().__setstate__({**added, "_layout": [], **state})

    def forward(self, input: Any, *args: Any, **kwargs: Any) -> Tensor:
        args, kwargs = self._cast(((input, *args), kwargs))
        return self.network(*args, **kwargs)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        return self._evaluate("train", batch, 0)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        forward = self._receiver()
        inputs = drop_target(batch, self._target_key, forward, *self._known_layout())
        args, kwargs = self._arguments(inputs, forward)
        return self(*args, **kwargs)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(inputs_in_a_batch=self.inputs_in_a_batch, batch_layout=self._layout)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        note_states(self, checkpoint)
        self._layout = checkpoint.get("batch_layout") or self._layout
        if self.inputs_in_a_batch is None:
            self.inputs_in_a_batch = checkpoint.get("inputs_in_a_batch")

    def _known_layout(self) -> tuple[int | None, Layout]:
        """The number of inputs, if it is certain, and the layout of a labelled batch."""
        data = getattr(attached_trainer(self), "datamodule", None)
        count, layout = self.inputs_in_a_batch, self._layout
        if count is None and not layout and isinstance(data, TensorDataModule):
            labelled = data.splits.get("train", ())
            if labelled and "predict" not in data.splits:  # it serves its labelled test rows
                return max(len(labelled) - 1, 1), layout
            return None, layout_of(labelled)
        return count, layout

    def _receiver(self) -> Forward:
        """A subclass's own ``forward``, or the network's if that one passes ``*args`` on."""
        own = Forward(self)
        return Forward(self.network) if own.var_args else own

    def _arguments(self, inputs: Any, forward: Forward) -> Arguments:
        if is_nested(inputs):
            keeps_it_whole = forward.module is self or len(inputs[0]) > 1
            if forward.takes_apart(inputs[0]) or not keeps_it_whole:
                inputs = inputs[0]
        return forward.bind(inputs)

    def _for_scoring(self, output: Tensor) -> Tensor:
        return output

    def _evaluate(self, stage: str, batch: Any, loader: int) -> Tensor:
        inputs, target = split_target(batch, self._target_key)
        check_labelled(inputs, target, self.inputs_in_a_batch)
        args, kwargs = self._arguments(inputs, self._receiver())
        self._layout = layout_of(batch)
        preds, target = self._for_scoring(self(*args, **kwargs)), self._cast(target)
        # Widen for our loss, whose squares overflow float16. A user's may hold float16 weights.
        loss = self.loss(widen(preds) if self.loss is functional.mse_loss else preds, target)
        self._log_loss(stage, loader, loss, len(target))
        self._score(stage, loader, preds, target)
        return loss


class QuaternionRegressor(_Supervised):
    """Trains a network to fit quaternion targets.

    It logs the loss and each metric once an epoch, as in ``train_loss``, ``val_mse`` and
    ``test_gain``. With several loaders, each name ends in ``/dataloader_idx_N``, or in ``/KEY`` for
    a dict of loaders.

    A batch is ``(x, y)``, ``(x, mask, y)``, ``((x, mask), y)`` or a dict. All but the target goes
    to the network: a tuple's items in order, and a dict's by the names of the network's arguments.
    Floats are cast to the network's dtype. To predict, the target may be left out. See
    :doc:`/lightning` for the whole rule.

    Args:
        network: any module whose output has the target's shape.
        optimizer: a function from parameter groups to an optimizer, such as ``torch.optim.Adam``.
            By default, :class:`~qtorch.optim.QuaternionNewton`. Muon and SOAP get the groups of
            :func:`~qtorch.optim.param_groups` with ``roles=True``.
        scheduler: a function from the optimizer to a learning-rate scheduler.
        loss: a module called as ``loss(output, target)``. By default, the mean of
            |target − output|² over quaternions.
        metrics: torchmetrics metrics, by name. By default, :class:`~qtorch.metrics.QuaternionMSE`
            as ``mse`` and :class:`~qtorch.metrics.PredictionGain` as ``gain``.
        scheduler_interval: whether the scheduler steps each ``"epoch"`` or each ``"step"``.
        warmup: in place of a scheduler, the share of the run's steps over which the learning rate
            rises linearly. It then falls linearly, to zero at the end.
        target_key: the target's key in a dict. By default, whichever of ``target``, ``targets``,
            ``y``, ``label`` and ``labels`` is there.

    Attributes:
        lr: if set, as Lightning's ``Tuner.lr_find`` does, it replaces the optimizer's own rate.
        inputs_in_a_batch: how many of a tuple's items are inputs, which tells
            ``(x, mask)`` from ``(x, y)``. An error asks for it where it is needed.

    Shape:
        - input: whatever the network takes
        - output and target: ``(batch, *, 4)``, or any shape with your own ``loss`` and ``metrics``

    Example:
        A few Newton steps find q from samples of y = q ⊗ x:

        >>> import pytorch_lightning as pl
        >>> from qtorch.lightning import QuaternionRegressor
        >>> q, x = torch.tensor([1.0, 2, 3, 4]), torch.randn(16, 1, 4)
        >>> loader = torch.utils.data.DataLoader(list(zip(x, qtorch.mul(q, x))), 16)
        >>> module = QuaternionRegressor(qtorch.nn.QLinear(1, 1, bias=False))
        >>> trainer = pl.Trainer(
        ...     max_epochs=8, devices=1, logger=False,
        ...     enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(module, loader, loader)
        >>> module.network.weight.round(decimals=2).tolist()
        [[[1.0, 2.0, 3.0, 4.0]]]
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
    """Trains a network whose outputs are real logits to predict class indices.

    It logs the loss and each metric once an epoch, as in ``train_loss``, ``val_accuracy`` and
    ``test_accuracy``. :class:`QuaternionRegressor` describes the forms that a batch may take, and
    the logged names with several loaders.

    Args:
        network: any module that returns logits.
        num_classes: the number of classes, which is at least 2.
        optimizer: a function from parameter groups to an optimizer, such as ``torch.optim.Adam``.
            By default, :class:`~qtorch.optim.QuaternionNewton`.
        scheduler: a function from the optimizer to a learning-rate scheduler.
        loss: a module called as ``loss(logits, target)``, with the classes in dimension 1. By
            default, the cross-entropy.
        metrics: torchmetrics metrics, by name. By default, ``accuracy`` over all targets.
        scheduler_interval: whether the scheduler steps each ``"epoch"`` or each ``"step"``.
        warmup: in place of a scheduler, the share of the run's steps over which the learning rate
            rises linearly. It then falls linearly, to zero at the end.
        target_key: the target's key in a dict. By default, whichever of ``target``, ``targets``,
            ``y``, ``label`` and ``labels`` is there.
        class_dim: the dimension of the network's output that holds the classes. It is -1 for a
            language model's ``(batch, length, num_classes)``.

    Shape:
        - input: whatever the network takes
        - output: ``(batch, num_classes, *)`` with the default ``class_dim``
        - target: integers, ``(batch, *)``

    Example:
        It learns to tell 1, i, j and k apart:

        >>> import pytorch_lightning as pl
        >>> from qtorch.lightning import QuaternionClassifier
        >>> loader = torch.utils.data.DataLoader(list(zip(torch.eye(4)[:, None], range(4))), 4)
        >>> module = QuaternionClassifier(qtorch.models.QMLP(1, 4, [2], real_output=True), 4)
        >>> trainer = pl.Trainer(
        ...     max_epochs=8, devices=1, logger=False,
        ...     enable_checkpointing=False, enable_progress_bar=False, enable_model_summary=False,
        ... )
        >>> trainer.fit(module, loader, loader)
        >>> trainer.callback_metrics["val_accuracy"].item()
        1.0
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
