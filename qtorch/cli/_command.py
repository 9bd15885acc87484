"""Building a config's model, data and trainer: LightningCLI."""

from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.cli import LightningArgumentParser

from qtorch._core.lightning_compat import config_first_cli
from qtorch.cli._sizes import fill_sizes, open_sizes


class Command(config_first_cli()):  # type: ignore[misc]
    """A config's model, data and trainer. ``options`` are LightningCLI's."""

    def __init__(self, **options: Any) -> None:
        #: The checkpoint that is to be restored. Its data's state decides the open sizes.
        self.checkpoint: dict[str, Any] = {}
        self._sized_data: pl.LightningDataModule | None = None
        super().__init__(
            pl.LightningModule,
            pl.LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            **options,
        )

    @property
    def settings(self) -> Any:
        return self.config if self.subcommand is None else self.config[self.subcommand]

    def before_instantiate_classes(self) -> None:
        settings = self.settings
        # Lightning would take Apple's GPU for a run in float64, which it lacks.
        wide = str(settings.trainer.precision) in ("64", "64-true")
        if wide and settings.trainer.accelerator == "auto" and MPSAccelerator.is_available():
            settings.trainer.accelerator = "cpu"
        if settings.get("data") and open_sizes(settings.model):
            parser = LightningArgumentParser()
            parser.add_lightning_class_args(pl.LightningDataModule, "data", subclass_mode=True)
            # jsonargparse 4.49 renamed it.
            instantiate = getattr(parser, "instantiate", None) or parser.instantiate_classes
            data = instantiate(type(settings)(data=settings.data.clone())).data
            fill_sizes(settings.model, data, self.subcommand or "fit", self.checkpoint)
            self._sized_data = data

    def after_instantiate_classes(self) -> None:
        self.datamodule: Any = self._sized_data or self.datamodule  # so that it is read only once
