"""A run's folder: the config that is saved there, and the way from that to its checkpoints."""

import itertools
import json
import locale
import os
import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import pytorch_lightning as pl
from fsspec.core import url_to_fs
from pytorch_lightning.cli import SaveConfigCallback

from qtorch.cli._checkpoint_io import STAMP, keeper_states, kept_paths, write_whole
from qtorch.lightning._loading import read_checkpoint

CONFIG = "config.yaml"
# Starts a comment in a fit's saved config, which the parser and older releases pass over.
_MARK = "# qtorch run: "


class ConfigSaver(SaveConfigCallback):
    """Saves the config under a free name. A fit's also says where its checkpoints go."""

    def __init__(self, *arguments: Any, run: str) -> None:
        super().__init__(*arguments)
        self._run = run

    def setup(self, trainer: pl.Trainer, pl_module: pl.LightningModule, stage: str) -> None:
        """Too early: the checkpoints' folders are not known yet."""

    def on_fit_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        folder = trainer.log_dir or "."  # every rank must ask
        places = [getattr(keeper, "dirpath", None) for keeper in trainer.checkpoint_callbacks]
        # The path from here holds if both folders move, and the full one if only this does.
        ways = [way for place in places if place for way in _ways(folder, str(place))]
        if trainer.is_global_zero:
            note = json.dumps({"id": self._run, "checkpoints": [*dict.fromkeys(ways)]})
            names = (f"{folder}/config{end}.yaml" for end in _endings())
            self._save(next(name for name in names if not _exists(name)), f"{_MARK}{note}\n")

    def on_test_start(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        if trainer.state.fn != "fit":
            path = f"{trainer.log_dir or '.'}/{CONFIG}"
            if trainer.is_global_zero and not _exists(path):
                self._save(path, "")

    on_validation_start = on_predict_start = on_test_start

    def _save(self, path: str, heading: str) -> None:
        lines = self.parser.dump(self.config, skip_none=False).splitlines(keepends=True)
        # Without one command's own options, the config serves all four.
        shared = [line for line in lines if not re.match("(verbose|return_predictions|out):", line)]
        # The user's word holds for this command's data only.
        shared = [re.sub(r"^( +all_new:) true", r"\1 false", line) for line in shared]
        encoding = locale.getpreferredencoding(False)  # in which the parser reads it
        write_whole(path, "".join([heading, *shared]).encode(encoding))


def spare_earlier_logs(loggers: Any) -> None:
    """Give a CSVLogger with a fixed version a new one, where it would delete the earlier logs."""
    for logger in loggers if isinstance(loggers, list) else [loggers]:
        if getattr(logger, "class_path", "").endswith(".CSVLogger"):
            options = logger.init_args
            if (version := options.get("version")) is not None:
                stem = version if isinstance(version, str) else f"version_{version}"
                root = f"{options.save_dir or '.'}/{options.get('name') or '.'}"
                for end in _endings():
                    logs = (f"{root}/{stem}{end}/{name}" for name in ("metrics.csv", CONFIG))
                    if not any(map(_exists, logs)):
                        options.version = stem + end if end else version
                        break


def saved_config(run: str, logs: str, checkpoint: str) -> Path | None:
    """The config that this run saved. Only spawned ranks know their logs' true folder."""
    configs = (*Path(logs).glob("config*.yaml"), Path(checkpoint).parent.parent / CONFIG)
    return next((config for config in configs if _note(config).get("id") == run), None)


class _Saved(NamedTuple):
    """What one checkpoint says of its run."""

    path: Path
    stamp: dict[str, Any]
    step: int
    #: The names of the run's best checkpoint, and of all that it kept, when this one was saved.
    best: str
    kept: set[str]

    @classmethod
    def read(cls, path: Path) -> "_Saved":
        stored = read_checkpoint(path)
        best = next((state["best_model_path"] for state in keeper_states(stored)), "")
        # A Windows path splits at both kinds of slash.
        best, *kept = (PureWindowsPath(name).name for name in (best, *kept_paths(stored)))
        return cls(path, stored.get(STAMP, {}), stored.get("global_step", 0), best, {*kept})


class Run:
    """The checkpoints that belong to a fit's saved config, or that lie in a folder."""

    def __init__(self, place: Path) -> None:
        self.place, note = place, {} if place.is_dir() else _note(place)
        if place.is_dir():
            folders = [place, place / "checkpoints"]
        else:
            ways = note.get("checkpoints", ["checkpoints"] if place.name == CONFIG else [])
            folders = [Path(os.path.normpath(place.parent / way)) for way in ways]
        self._files = [*dict.fromkeys(f for folder in folders for f in _checkpoints(folder))]
        found = map(_Saved.read, self._files)
        saved = [each for each in found if not note or each.stamp.get("id") == note.get("id")]
        # Of one step's, the best was saved last. Of copies, those nearest the config come first.
        self._saved = sorted(saved, key=lambda s: (-s.step, s.best != s.path.name))

    @classmethod
    def in_folder(cls, folder: Path) -> "Run":
        """A run's own folder, or that of its checkpoints."""
        configs = [config for config in folder.glob("config*.yaml") if _note(config)]
        return cls(configs[0] if len(configs) == 1 else folder)

    def __bool__(self) -> bool:
        return bool(self._saved)

    def resumed_from(self, checkpoint: str) -> bool:
        """Whether that checkpoint is where this run began, and so not a choice among its own."""
        if stamp := self._saved[0].stamp:
            return stamp.get("resumed_from") == checkpoint
        was_saved = self.place.read_bytes().startswith(b"# pytorch_lightning==")
        return was_saved and PureWindowsPath(checkpoint).name not in self._saved[0].kept

    def checkpoint(self, which: str) -> Path:
        """The run's "best" checkpoint, or its "last"."""
        newest, choices = self._saved[0], ", ".join(str(s.path) for s in self._saved[:10])
        if any(
            each.stamp.get("id") != newest.stamp.get("id")
            or not (each.stamp or each.path.name in {newest.path.name, *newest.kept})
            for each in self._saved
        ):
            raise ValueError(
                f"{self.place} may have several runs' checkpoints: give --ckpt_path one of "
                f"{choices}"
            )
        if which == "last" or not newest.best:
            return newest.path
        # A run that resumed in the same folder may never have bettered the earlier one.
        earlier = self._files if newest.stamp.get("resumed_from") else []
        for file in (*(each.path for each in self._saved), *earlier):
            if file.name == newest.best:
                return file
        raise FileNotFoundError(
            f"the best checkpoint of {self.place}, {newest.best}, is gone: give --ckpt_path one of "
            f"{choices}"
        )


def command_for_newest(root: str | Path, subcommand: str) -> str | None:
    """The command that takes the newest run under this folder that has checkpoints."""
    configs = [c for depth in range(4) for c in Path(root).glob("*/" * depth + "config*.yaml")]
    for config in sorted(configs, key=os.path.getmtime, reverse=True):
        ways = _note(config).get("checkpoints", ["checkpoints"])
        if any(_checkpoints(config.parent / way) for way in ways):
            resume = ["--ckpt_path", "last"] if subcommand == "fit" else []
            return shlex.join(["qtorch", subcommand, "--config", str(config), *resume])
    return None


def _note(config: Path) -> dict[str, Any]:
    with (
        suppress(OSError, ValueError),
        config.open(encoding="utf-8-sig", errors="replace") as lines,
    ):
        for line in lines:
            if line.startswith(_MARK):
                return json.loads(line.removeprefix(_MARK))
    return {}


def _checkpoints(folder: Path) -> list[Path]:
    # A Mac leaves a hidden twin of each file on a shared disk.
    return sorted(file for file in folder.glob("[!.]*.ckpt") if file.is_file())


def _ways(start: str, end: str) -> Iterator[str]:
    with suppress(ValueError):  # Windows has no path from one drive to another
        way = Path(os.path.relpath(os.path.realpath(end), os.path.realpath(start))).as_posix()
        yield way
        if not way.startswith(".."):
            return
    yield end


def _endings() -> Iterator[str]:
    return (f"_{number}" if number else "" for number in itertools.count())


def _exists(path: str) -> bool:
    system, name = url_to_fs(path)
    return system.lexists(name)
