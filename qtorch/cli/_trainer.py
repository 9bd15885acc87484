"""``qtorch fit``, ``validate``, ``test`` and ``predict``: LightningCLI."""

import sys
from pathlib import Path
from unittest.mock import patch

import pytorch_lightning as pl
from pytorch_lightning.cli import LightningCLI


class _ConfigFirstCLI(LightningCLI):
    def _parse_ckpt_path(self) -> None:
        """Keep a checkpoint's hyperparameters from overriding the command line in silence."""


def run_trainer(arguments: list[str]) -> None:
    # An installed command does not look in the working directory, where a config's classes are.
    sys.path.insert(0, str(Path.cwd()))
    # Through sys.argv, because DDP starts the other ranks from it.
    with patch.object(sys, "argv", [sys.argv[0], *arguments]):
        _ConfigFirstCLI(
            pl.LightningModule,
            pl.LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "qtorch"},
        )
