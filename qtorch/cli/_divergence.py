"""Stopping a fit whose loss or weights turn NaN, before a checkpoint of them is kept."""

from collections.abc import Mapping
from typing import Any

import pytorch_lightning as pl
import torch

# Each look waits for the device. A NaN stays in the weights, so none is missed in between.
_STEPS_BETWEEN_LOOKS = 100


class DivergenceCheck(pl.Callback):
    def __init__(self) -> None:
        self._loss: torch.Tensor | None = None

    def on_train_batch_end(self, trainer: pl.Trainer, _: Any, outputs: Any, *__: Any) -> None:
        self._loss = outputs.get("loss") if isinstance(outputs, Mapping) else outputs
        if trainer.global_step % _STEPS_BETWEEN_LOOKS == 0:
            self._check(trainer)

    def on_save_checkpoint(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if not trainer.interrupted:
            self._check(trainer)

    # A checkpoint of weights only is saved without that hook.
    on_validation_end = on_train_epoch_end = on_save_checkpoint

    def _check(self, trainer: pl.Trainer) -> None:
        # Under a gradient scaler a float16 loss may overflow, and that step is skipped.
        scaled = getattr(trainer.precision_plugin, "scaler", None) is not None
        if not scaled and self._loss is not None and not self._loss.isfinite().all():
            fault = f"the loss is {float(self._loss.sum())}"
        elif any(weight.isnan().any() for weight in trainer.lightning_module.parameters()):
            fault = "the weights are nan"
        else:
            return
        raise FloatingPointError(
            f"{fault} at step {trainer.global_step}, so training stops, and earlier checkpoints "
            "stay: lower the learning rate, or scale the data"
        )
