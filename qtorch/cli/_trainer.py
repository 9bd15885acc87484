"""``qtorch fit``, ``validate``, ``test`` and ``predict``: LightningCLI."""

import argparse
import re
import shlex
import signal
import sys
import textwrap
import warnings
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import LightningArgumentParser
from pytorch_lightning.utilities.exceptions import SIGTERMException

from qtorch._core.lightning_compat import config_first_cli
from qtorch.cli import _configs
from qtorch.cli._predictions import PredictionWriter
from qtorch.cli._sizes import fill_sizes, open_sizes

# What jsonargparse says around the cause, when a value fits none of an option's types.
_TYPE_CHECKING = re.compile(
    r"Does not validate against|Subtypes:|Errors:|- Expected a <class 'NoneType'>"
    r"|Given value( type:|: (Namespace|NestedArg)\()"
)


class Command(config_first_cli()):  # type: ignore[misc]
    """A config's model, data and trainer. ``options`` are LightningCLI's."""

    def __init__(self, **options: Any) -> None:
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

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.epilog = f"--config takes a file, or one of: {', '.join(_configs.names())}"
        if sys.argv[1:2] == ["predict"]:
            summary = "The folder for the predictions. By default, the run's own."
            parser.add_argument("--out", type=str | None, default=None, help=summary)

    def before_instantiate_classes(self) -> None:
        settings = self.settings
        if (checkpoint := settings.get("ckpt_path")) and Path(checkpoint).is_dir():
            found = sorted(map(str, Path(checkpoint).rglob("*.ckpt")))
            raise IsADirectoryError(f"--ckpt_path needs a file. {checkpoint} holds {found[:10]}")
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
            fill_sizes(settings.model, data, self.subcommand or "fit", checkpoint)
            self._sized_data = data

    def after_instantiate_classes(self) -> None:
        self.datamodule: Any = self._sized_data or self.datamodule  # so that it is read only once
        if self.subcommand in ("validate", "test", "predict") and not self.settings.ckpt_path:
            self._say(
                "No --ckpt_path was given, so the model is as the config builds it, untrained"
            )

    def before_predict(self) -> None:
        out = self.settings.get("out")
        self.trainer.callbacks.append(PredictionWriter(out and Path(out).expanduser()))

    def after_fit(self) -> None:
        keeper = self.trainer.checkpoint_callback
        if kept := getattr(keeper, "best_model_path", None):
            if isinstance(keeper, ModelCheckpoint) and keeper.best_model_score is not None:
                self._say(f"The best {keeper.monitor} was {float(keeper.best_model_score):.4g}.")
            config = Path(self.trainer.log_dir or "", "config.yaml")
            options = shlex.join(["--config", str(config), "--ckpt_path", kept])
            self._say(f"To test, predict or resume:\nqtorch test {options}")

    def _say(self, message: str) -> None:
        if self.trainer.is_global_zero:
            print(message, file=sys.stderr)


def run_trainer(arguments: list[str]) -> int:
    """Run a subcommand, and return its exit status."""
    # An installed command does not look in the working directory, where a config's classes are.
    sys.path.insert(0, str(Path.cwd()))
    # The arguments go through sys.argv, because DDP starts the other ranks from it.
    original, sys.argv = sys.argv, [sys.argv[0], *_configs.with_paths(arguments)]
    try:
        # Lightning gives this warning for an empty validation split, which is allowed here.
        warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")
        if arguments[0] != "fit":  # only fit saves checkpoints, so their folder does not matter
            warnings.filterwarnings("ignore", "The dirpath has changed")
        parser = {"prog": "qtorch", "exit_on_error": False}
        Command(save_config_kwargs={"overwrite": True}, parser_kwargs=parser)
    except argparse.ArgumentError as error:
        print(_briefly(error, arguments[0]), file=sys.stderr)
        raise SystemExit(2) from None
    except RuntimeError as error:
        heading, _, details = str(error).partition("\n")
        if not heading.startswith("Error(s) in loading state_dict"):
            raise
        raise ValueError(
            "the checkpoint is of another model. Give --config the config.yaml that fit saved "
            f"beside its logs. {textwrap.shorten(details, 200)}"
        ) from error
    except ValueError as error:
        # Lightning found nothing for one of its keywords, such as "best".
        if not (keyword := re.match(r'.*`\.\w+\(ckpt_path="(\w+)"\)`', str(error))):
            raise
        raise ValueError(
            f"--ckpt_path {keyword[1]} finds no checkpoint, since each command starts a new run. "
            "Give the path of a .ckpt file, which fit prints when it ends"
        ) from error
    except SIGTERMException:  # which would exit with 0, as if the run had finished
        return 128 + signal.SIGTERM
    finally:
        sys.argv = original
    return 0


def _briefly(error: argparse.ArgumentError, subcommand: str) -> str:
    """The parser's error, without its page of usage."""
    lines = [line.strip() for line in str(error).splitlines()]
    cause = " ".join(line.removeprefix("- ") for line in lines if not _TYPE_CHECKING.match(line))
    wants_list = re.search(r"Expected a .*(Sequence|list)", cause)
    advice = 'Write a list as "[a, b]". ' if wants_list else ""
    return f"qtorch: {cause}\n{advice}`qtorch {subcommand} --help` lists the options."
