"""``qtorch fit``, ``validate``, ``test`` and ``predict``: LightningCLI."""

import sys
from pathlib import Path

import pytorch_lightning as pl

from qtorch._core.lightning_compat import config_first_cli


def run_trainer(arguments: list[str]) -> None:
    # An installed command does not look in the working directory, where a config's classes are.
    sys.path.insert(0, str(Path.cwd()))
    # The arguments go through sys.argv, because DDP starts the other ranks from it.
    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        config_first_cli()(
            pl.LightningModule,
            pl.LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            save_config_kwargs={"overwrite": True},
            parser_kwargs={"prog": "qtorch"},
        )
    finally:
        sys.argv = original
