"""A LightningModule's network, optimizer and schedule."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from pytorch_lightning.callbacks import BaseFinetuning
from torch import nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR, LRScheduler, ReduceLROnPlateau
from torchmetrics import Metric

from qtorch._core.checks import check_option, check_range
from qtorch._core.lightning_compat import attached_trainer
from qtorch.lightning._scored import ScoredModule
from qtorch.optim import param_groups

# pytorch_lightning.cli has these too, but importing it would load jsonargparse.
OptimizerCallable = Callable[[Iterable[Any]], Optimizer]
LRSchedulerCallable = Callable[[Optimizer], LRScheduler | ReduceLROnPlateau]


class TrainedModule(ScoredModule):
    # Nothing is saved as a hyperparameter: a module or a callable in a checkpoint would stop it
    # from loading with weights_only=True.

    lr: float | None = None

    def __init__(
        self,
        network: nn.Module,
        metrics: Mapping[str, Metric],
        optimizer: Callable[[Iterable[Any]], Any],
        scheduler: LRSchedulerCallable | None,
        interval: str,
        warmup: float | None,
    ) -> None:
        super().__init__(metrics)
        if not isinstance(network, nn.Module):
            raise TypeError(f"network must be an nn.Module, got {type(network).__name__}")
        check_option("scheduler_interval", interval, ("epoch", "step"))
        if warmup is not None:
            check_range("warmup", warmup, 0, 1)
            if scheduler is not None:
                raise ValueError("warmup sets the whole schedule: give it or a scheduler, not both")
        self.network, self._make_optimizer = network, optimizer
        self._make_scheduler, self._scheduler_interval, self._warmup = scheduler, interval, warmup

    def configure_optimizers(self) -> Any:
        optimizer = self._optimizer()
        if self._warmup is not None:
            rise_and_fall = _triangle(self.trainer.estimated_stepping_batches, self._warmup)
            schedule = {"scheduler": LambdaLR(optimizer, rise_and_fall), "interval": "step"}
        elif self._make_scheduler is not None:
            scheduler = self._make_scheduler(optimizer)
            schedule = {"scheduler": scheduler, "interval": self._scheduler_interval}
            if isinstance(scheduler, ReduceLROnPlateau):
                schedule["monitor"] = getattr(scheduler, "monitor", "val_loss")
        else:
            return optimizer
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_train_epoch_start(self) -> None:
        if not self._is_finetuning():
            return
        groups = (group for each in self.trainer.optimizers for group in each.param_groups)
        stepped = {p for group in groups for p in group["params"]}
        for name, parameter in self.named_parameters():
            if parameter.requires_grad and parameter not in stepped:
                raise RuntimeError(
                    f"{name} is trainable, but no optimizer has it: unfreeze it by the "
                    "callback's unfreeze_and_add_param_group"
                )

    def _is_finetuning(self) -> bool:
        callbacks = getattr(attached_trainer(self), "callbacks", ())
        return any(isinstance(callback, BaseFinetuning) for callback in callbacks)

    def _groups(self, roles: bool = False) -> list[dict[str, Any]]:
        groups = param_groups(self, roles=roles)
        return _trainable(groups) if self._is_finetuning() else groups

    def _optimizer(self) -> Any:
        groups = self._groups()
        try:
            optimizer = self._make_optimizer(groups)
        except ValueError:
            if len(groups) == 1:
                raise
            optimizer = self._make_optimizer(self.parameters())  # LBFGS takes only one group
        # Only Muon and SOAP get groups by role. For other optimizers, different groups would stop
        # existing checkpoints from loading.
        if "matrix" in getattr(optimizer, "defaults", ()):
            optimizer = self._make_optimizer(self._groups(roles=True))
        for group in optimizer.param_groups if self.lr is not None else ():
            group["lr"] = self.lr
        return optimizer


def _trainable(groups: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """A fine-tuning callback adds the frozen parameters later, at a learning rate of its own."""
    kept = [group | {"params": [p for p in group["params"] if p.requires_grad]} for group in groups]
    return [group for group in kept if group["params"]]


def _triangle(steps: float, warmup: float) -> Callable[[int], float]:
    """The rate's factor at each step, which is above zero at the first and at the last."""
    if not 0 <= steps < math.inf:
        raise ValueError("warmup needs to know the run's length: give the Trainer max_steps")
    rising, falling = max(warmup * steps, 1), max((1 - warmup) * steps, 1)
    return lambda step: max(min((step + 1) / rising, (steps - step) / falling, 1), 0)
