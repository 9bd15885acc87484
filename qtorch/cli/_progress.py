"""A Trainer's progress, on the standard error."""

import math
import sys
import time
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.callbacks import ProgressBar
from tqdm import tqdm

# The seconds between two lines in a log.
_INTERVAL = 30


class Progress(ProgressBar):
    """One bar for the whole command on a terminal, and elsewhere a line now and then."""

    def __init__(self) -> None:
        super().__init__()
        self._enabled = True
        self._bar: Any = None
        self._done, self._total = 0, math.inf
        self._started = self._shown = 0.0

    def disable(self) -> None:
        self._enabled = False

    def enable(self) -> None:
        self._enabled = True

    def on_train_start(self, trainer: pl.Trainer, *_: Any) -> None:
        epochs = trainer.max_epochs or 0
        steps = math.ceil(
            min(trainer.num_training_batches, sys.maxsize) / trainer.accumulate_grad_batches
        )
        limits = [n for n in (epochs * steps, trainer.max_steps) if 0 < n < sys.maxsize]
        self._start(trainer.global_step, min(limits, default=math.inf))

    def on_validation_start(self, trainer: pl.Trainer, *_: Any) -> None:
        if trainer.state.fn == "validate":
            self._start(0, sum(trainer.num_val_batches))

    def on_test_start(self, trainer: pl.Trainer, *_: Any) -> None:
        self._start(0, sum(trainer.num_test_batches))

    def on_predict_start(self, trainer: pl.Trainer, *_: Any) -> None:
        self._start(0, sum(trainer.num_predict_batches))

    def on_train_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        self._advance(trainer.global_step)

    def on_test_batch_end(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if trainer.state.fn != "fit":
            self._advance(self._done + 1)

    on_validation_batch_end = on_predict_batch_end = on_test_batch_end

    def on_train_end(self, *_: Any) -> None:
        if self._enabled:
            self._show()
        self.teardown()

    def teardown(self, *_: Any, **__: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None

    on_exception = on_predict_epoch_end = teardown

    def _start(self, done: int, total: float) -> None:
        self._done, self._total = done, total
        self._started = self._shown = time.monotonic()
        if self._enabled and sys.stderr.isatty():
            name, fitting = self._name(), self.trainer.state.fn == "fit"
            self._bar = tqdm(
                desc=name, total=total, initial=done, leave=fitting, dynamic_ncols=True
            )

    def _advance(self, done: int) -> None:
        self._done = done
        interval = _INTERVAL if self._bar is None else 0.1
        if self._enabled and time.monotonic() - self._shown >= interval:
            self._show()

    def _show(self) -> None:
        self._shown = time.monotonic()
        # Reading a metric waits for the device, so it is read only to be shown.
        scores = ", ".join(
            f"{k} {v:.4g}"
            for k, v in self.trainer.progress_bar_metrics.items()
            if isinstance(v, int | float)
        )
        if self._bar is not None:
            self._bar.set_postfix_str(scores, refresh=False)
            self._bar.update(self._done - self._bar.n)
            return
        total = f" of {self._total}" if self._total < math.inf else ""
        count = (
            f"{self._name()}: step {self._done}{total} after {self._shown - self._started:.0f} s"
        )
        print(f"{count}, {scores}" if scores else count, file=sys.stderr)

    def _name(self) -> str:
        return self.trainer.state.fn.value if self.trainer.state.fn else ""
