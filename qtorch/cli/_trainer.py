"""``qtorch fit``, ``validate``, ``test`` and ``predict``."""

import argparse
import math
import os
import re
import shlex
import sys
import textwrap
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

import pytorch_lightning as pl
import yaml
from pytorch_lightning.callbacks import ModelCheckpoint, ModelSummary, ProgressBar, RichModelSummary
from pytorch_lightning.cli import LightningArgumentParser
from pytorch_lightning.utilities.exceptions import SIGTERMException
from tabulate import tabulate
from torch.multiprocessing import ProcessRaisedException

from qtorch._core.terminal import printable
from qtorch.cli import _configs
from qtorch.cli._checkpoint_io import STAMP, GuardedCheckpointIO
from qtorch.cli._choice import (
    UNTRAINED,
    check_settings,
    choose_checkpoint,
    defining_settings,
    names_checkpoint,
)
from qtorch.cli._command import Command
from qtorch.cli._divergence import DivergenceCheck
from qtorch.cli._failures import causes, explanation, one_line, passed_users_code, unwrapped
from qtorch.cli._last_step import LastStepKeeper
from qtorch.cli._notices import lightning_logs_sifted, say, warnings_in_one_line
from qtorch.cli._predictions import PredictionWriter
from qtorch.cli._process import Terminated
from qtorch.cli._progress import Progress
from qtorch.cli._runs import ConfigSaver, saved_config, spare_earlier_logs
from qtorch.data._options import Reading
from qtorch.lightning._data.held_out import HeldOutDataModule
from qtorch.lightning._loading import read_checkpoint

# What jsonargparse says around the cause, when a value fits none of an option's types.
_TYPE_CHECKING = re.compile(
    r"Does not validate against|Subtypes:|Errors:|- Expected a <class 'NoneType'>"
    r"|Given value( type:|: (Namespace|NestedArg)\()"
)
_READING_OPTION = re.compile(rf"\b({'|'.join(Reading._fields)})( option|=)")
_FOREIGN_CLASS = re.compile(r"class_path: (?!(qtorch|torch|torchmetrics|pytorch_lightning)\.)")


class _SpawnedNotices(pl.Callback):
    """Sifts the notices of a rank that ``ddp_spawn`` starts, which unpickles this first."""

    def __getstate__(self) -> int:
        return os.getpid()

    def __setstate__(self, parent: int) -> None:
        if parent != os.getpid():
            self._for_good = ExitStack()
            self._for_good.enter_context(warnings_in_one_line())
            self._for_good.enter_context(lightning_logs_sifted())


class _Subcommand(Command):
    """Runs the subcommand in ``sys.argv``."""

    def __init__(self) -> None:
        self._run, self._dump = uuid.uuid4().hex, ""
        options = (word[2:].partition("=")[0] for word in sys.argv if word.startswith("--"))
        self._typed = {option.replace("init_args.", "") for option in options if option}
        try:
            super().__init__(
                save_config_callback=ConfigSaver,
                save_config_kwargs={"run": self._run},
                parser_kwargs={"prog": "qtorch", "exit_on_error": False},
            )
        except SIGTERMException as stop:  # which would exit with 0, as if the run had finished
            raise Terminated from stop
        except Exception as error:
            self._refuse(error)
        if self.trainer.received_sigterm:  # during its last batch
            raise Terminated

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.epilog = (
            f"--config takes a file, or one of: {', '.join(_configs.names())}. --ckpt_path takes a "
            f"file, a URL, a run's folder, best, last or {UNTRAINED}. With a run's config.yaml, "
            "validate, test and predict take its best. --weights_only is always true."
        )
        if sys.argv[1:2] == ["predict"]:
            summary = "The folder for the predictions. By default, the run's own."
            parser.add_argument("--out", type=str | None, default=None, help=summary)

    def before_instantiate_classes(self) -> None:
        settings = self.settings
        self._dump = self.parser.dump(self.config, skip_none=False)
        self._asked_for = settings.ckpt_path if names_checkpoint(self._typed) else None
        source = settings.ckpt_path = choose_checkpoint(settings, self.subcommand, self._typed)
        settings.weights_only = True
        if source and source not in ("last", "hpc"):  # Lightning looks for those
            self.checkpoint = read_checkpoint(source)
        spare_earlier_logs(settings.trainer.logger)
        super().before_instantiate_classes()
        self._plain = yaml.safe_load(self.parser.dump(self.config, skip_none=False))[
            self.subcommand
        ]
        now = defining_settings(self._plain)
        self._stamp = {"id": self._run, "resumed_from": source, "settings": now}
        trained = self.checkpoint.get(STAMP, {}).get("settings", {})
        # Further training may well change a setting, and the weights then follow.
        check_settings(source or "", trained, now, now if self.subcommand == "fit" else self._typed)

    def instantiate_trainer(self, **options: Any) -> pl.Trainer:
        given = self.config_init[self.subcommand].trainer
        callbacks = given.callbacks or []
        callbacks = [*callbacks] if isinstance(callbacks, list) else [callbacks]
        self._prints_progress = any(
            isinstance(c, ProgressBar | RichModelSummary) for c in callbacks
        )
        # Lightning's own choices would print on the standard output.
        for wanted, kind, ours in (
            (given.enable_progress_bar, ProgressBar, Progress),
            (given.enable_model_summary, ModelSummary, ModelSummary),
        ):
            if wanted is not False and not given.barebones:
                callbacks += [] if any(isinstance(c, kind) for c in callbacks) else [ours()]
        if "spawn" in str(given.strategy):
            callbacks.append(_SpawnedNotices())
        if self.subcommand == "fit":
            callbacks += [DivergenceCheck(), LastStepKeeper()]
        elif self.subcommand == "predict":
            callbacks.append(PredictionWriter(self.settings.out, self._plain.get("data") or {}))
        try:
            return super().instantiate_trainer(callbacks=callbacks, **options)
        except (
            ImportError,
            RuntimeError,
            TypeError,
        ) as error:  # such as a device that is not there
            if passed_users_code(error):
                raise
            raise ValueError(f"--trainer: {error}") from error

    def after_instantiate_classes(self) -> None:
        super().after_instantiate_classes()
        source = self.settings.ckpt_path
        loaded, self.checkpoint = {source: self.checkpoint}, {}
        self.trainer.strategy.checkpoint_io = GuardedCheckpointIO(self.trainer, self._stamp, loaded)
        if source and source != self._asked_for:
            say(f"Using the checkpoint {printable(source)}")
        elif not source and self.subcommand != "fit":
            say("Using no checkpoint, so the model starts as the config builds it, untrained")

    def fit(self, **arguments: Any) -> None:
        self._call(self.trainer.fit, arguments)
        keeper, folder = self.trainer.checkpoint_callback, self.trainer.log_dir or "."
        kept = getattr(keeper, "best_model_path", None)
        if kept and self.trainer.is_global_zero and not self.trainer.received_sigterm:
            if isinstance(keeper, ModelCheckpoint) and keeper.best_model_score is not None:
                say(f"The best {keeper.monitor} was {float(keeper.best_model_score):.4g}.")
            config = saved_config(self._run, folder, kept) or f"{folder}/config.yaml"
            options = shlex.join(["--config", str(config), "--ckpt_path", kept])
            say(f"To test, predict or resume:\nqtorch test {printable(options)}")

    def test(self, verbose: bool, **arguments: Any) -> None:
        loaders = self._call(getattr(self.trainer, self.subcommand), arguments | {"verbose": False})
        scores = {name: value for loader in loaders or () for name, value in loader.items()}
        data, split = self.datamodule, "test" if self.subcommand == "test" else "val"
        if isinstance(data, HeldOutDataModule) and (notice := data._scored_notice(split)):
            say(notice)
        if verbose and scores and self.trainer.is_global_zero:
            rows = [(printable(name), str(scores[name])) for name in sorted(scores)]
            print(tabulate(rows, tablefmt="plain", disable_numparse=True))
        for name, value in scores.items():
            if re.match("(val|test)_loss", name) and isinstance(value, float) and math.isnan(value):
                raise FloatingPointError(
                    f"{name} is nan: check the data, or give another --ckpt_path"
                )

    validate = test

    def predict(self, **arguments: Any) -> None:
        self._call(self.trainer.predict, arguments)

    def _call(self, method: Callable[..., Any], arguments: dict[str, Any]) -> Any:
        with redirect_stdout(sys.stderr if self._prints_progress else sys.stdout):
            return method(**arguments)

    def _refuse(self, error: Exception) -> NoReturn:
        """Raise the error, as a refusal if the config or the checkpoint is at fault."""
        if passed_users_code(error) or any(isinstance(c, SyntaxError) for c in causes(error)):
            raise error
        if isinstance(error, argparse.ArgumentError):
            say(_briefly(error, sys.argv[1]))
            raise SystemExit(2) from None
        cause = unwrapped(error)
        if isinstance(cause, UnicodeDecodeError) and not self._dump:
            raise ValueError(
                f"--config is not a text in {cause.encoding}: save it as that"
            ) from error
        if isinstance(cause, ValueError) and _READING_OPTION.search(str(cause)):
            raise ValueError(f"{cause} (here, as --data.reading.OPTION)") from error
        heading, _, details = str(cause).partition("\n")
        if heading.startswith("Error(s) in loading state_dict"):
            raise ValueError(
                "the checkpoint is of another model. Give --config the config.yaml that fit saved "
                f"beside its logs. {textwrap.shorten(details, 200)}"
            ) from error
        if 'ckpt_path="hpc"' in heading:
            raise FileNotFoundError("--ckpt_path hpc finds no checkpoint: give a file") from error
        # A user's class may be at fault without being on the stack, as by its output's shape.
        misconfigured = type(cause).__name__ == "MisconfigurationException"
        needs_traceback = sys.flags.dev_mode or (
            _FOREIGN_CLASS.search(self._dump) and not misconfigured
        )
        if needs_traceback or explanation(error, True):
            raise error
        text = str(cause) if misconfigured else f"{type(cause).__name__}: {cause}"
        if isinstance(cause, ProcessRaisedException):  # it holds a spawned rank's traceback
            text = text.strip().splitlines()[-1]
        raise ValueError(text) from error


def run_trainer(arguments: list[str]) -> None:
    with _as_a_script(_configs.with_paths(arguments)), lightning_logs_sifted():
        _Subcommand()


@contextmanager
def _as_a_script(arguments: list[str]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.callback(_restore_environment, dict(os.environ))  # Lightning's seed and ranks
        stack.callback(setattr, sys, "argv", sys.argv)
        stack.callback(sys.path.__setitem__, slice(None), [*sys.path])
        # The arguments go through sys.argv, because DDP starts the other ranks from it.
        sys.argv = [sys.argv[0], *arguments]
        # An installed command does not look in the working directory, where a config's classes are.
        sys.path.insert(0, str(Path.cwd()))
        yield


def _restore_environment(earlier: dict[str, str]) -> None:
    for name in os.environ.keys() - earlier.keys():
        del os.environ[name]
    os.environ.update(earlier)


def _briefly(error: argparse.ArgumentError, subcommand: str) -> str:
    """The parser's error, without its page of usage."""
    lines = [line.strip() for line in str(error).splitlines()]
    cause = " ".join(line.removeprefix("- ") for line in lines if not _TYPE_CHECKING.match(line))
    wants_list = re.search(r"Expected a .*(Sequence|list)", cause)
    advice = 'Write a list as "[a, b]". ' if wants_list else ""
    cause = textwrap.shorten(one_line(cause), 600).rstrip(".")
    return f"qtorch: {cause}. {advice}`qtorch {subcommand} --help` lists the options."
