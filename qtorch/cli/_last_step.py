"""What a fit must not end without."""

import os
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ModelCheckpoint

from qtorch.cli._notices import say


class LastStepKeeper(pl.Callback):
    """Saves the last step if ModelCheckpoint has had no occasion to, as without validation."""

    def __init__(self) -> None:
        self._trained = False

    def on_train_end(self, trainer: pl.Trainer, *_: Any) -> None:
        self._trained = True
        keeper = trainer.checkpoint_callback
        if (
            not isinstance(keeper, ModelCheckpoint)
            or keeper.save_top_k == 0
            or getattr(trainer, "fast_dev_run", False)
        ):
            return
        if keeper.best_model_score is None and (keeper.monitor or not keeper.best_model_path):
            name = f"step={trainer.global_step}"
            while keeper.file_exists(path := f"{keeper.dirpath}{os.sep}{name}.ckpt", trainer):
                name += "_1"
            keeper.best_model_path = path
            trainer.save_checkpoint(path, keeper.save_weights_only)
            if keeper.monitor and trainer.is_global_zero:
                say(f"No {keeper.monitor} was logged, so the checkpoint is of the last step.")

    def on_fit_end(self, trainer: pl.Trainer, *_: Any) -> None:
        if not self._trained and trainer.is_global_zero:
            say("No step was taken: to train further, raise --trainer.max_epochs or max_steps.")
