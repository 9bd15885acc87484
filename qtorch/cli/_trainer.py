"""``qtorch fit``, ``validate``, ``test`` and ``predict``: LightningCLI."""

import sys
from pathlib import Path

import pytorch_lightning as pl
from pytorch_lightning.accelerators import MPSAccelerator

from qtorch._core.lightning_compat import config_first_cli


class _Command(config_first_cli()):  # type: ignore[misc]
    def before_instantiate_classes(self) -> None:
        """Lightning would take Apple's GPU for a run in float64, which it lacks."""
        trainer = self.config[self.subcommand].trainer
        wide = str(trainer.precision) in ("64", "64-true")
        if wide and trainer.accelerator == "auto" and MPSAccelerator.is_available():
            trainer.accelerator = "cpu"


def run_trainer(arguments: list[str]) -> None:
    # An installed command does not look in the working directory, where a config's classes are.
    sys.path.insert(0, str(Path.cwd()))
    # The arguments go through sys.argv, because DDP starts the other ranks from it.
    original, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        _Command(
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
