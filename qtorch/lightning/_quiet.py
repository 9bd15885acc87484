"""Lightning without its messages, logs and checkpoints, for commands that print their own."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pytorch_lightning as pl
from lightning_fabric.plugins.environments.lightning import LightningEnvironment

#: The options that keep a Trainer from printing and logging.
QUIET: dict[str, Any] = {
    "logger": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
    "num_sanity_val_steps": 0,
}


def quiet_trainer(**options: Any) -> pl.Trainer:
    """A silent Trainer that neither validates nor saves checkpoints, for one process."""
    # Lightning would look for a cluster, and to look for MPI it starts MPI, which can abort.
    options["plugins"] = [LightningEnvironment()]
    return pl.Trainer(**QUIET, limit_val_batches=0, enable_checkpointing=False, **options)


@contextmanager
def quiet_lightning() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("pytorch_lightning", "lightning_fabric")]
    levels = [logger.level for logger in loggers]
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            for logger in loggers:
                logger.setLevel(logging.ERROR)
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
