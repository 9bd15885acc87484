"""Which checkpoint a command runs, and whether it fits the config."""

import pkgutil
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from qtorch.cli._runs import Run, command_for_newest
from qtorch.lightning import AdaptiveFilterModule

#: The ``--ckpt_path`` that asks for the model as the config builds it.
UNTRAINED = "none"

# Settings that change what the weights mean, though perhaps not their shapes.
_PARTS = ("model.network.", "model.filter.")
_OF_THE_DATA = {
    f"data.{name}"
    for name in ("class_path", "horizon", "inputs", "label", "layout", "taps", "targets", "window")
}
# Those of a network that do not.
_HARMLESS = ("algorithm", "device", "dropout", "dtype", "init")


def choose_checkpoint(settings: Any, subcommand: str, typed: Collection[str]) -> str | None:
    """The path or URL of the checkpoint, if any. ``typed`` are the command line's options."""
    given = settings.ckpt_path
    if given == UNTRAINED or (subcommand == "fit" and not given):
        return None
    which = "last" if given == "last" or (subcommand == "fit" and given != "best") else "best"
    if given and given not in ("best", "last"):
        if (folder := Path(given).expanduser()).is_dir():
            return str(_run_in(folder, subcommand).checkpoint(which))
        # A resumed run's config names the checkpoint that it started from.
        run = None if names_checkpoint(typed) or subcommand == "fit" else _run_of(settings)
        return str(run.checkpoint(which)) if run and run.resumed_from(given) else given
    if run := _run_of(settings):
        return str(run.checkpoint(which))
    if subcommand == "fit" and given == "last" and _keeps_last_in_one_place(settings):
        return given  # Lightning resumes, or else starts, as a job that may be preempted needs
    if not given and issubclass(
        pkgutil.resolve_name(settings.model.class_path), AdaptiveFilterModule
    ):
        return None  # it learns as it goes
    root = settings.trainer.default_root_dir or "lightning_logs"
    command = command_for_newest(root, subcommand)
    raise FileNotFoundError(
        f"{f'--ckpt_path {given}' if given else subcommand} finds no checkpoint, since --config is "
        "not the config.yaml of a fit that saved one. "
        + (f"Give --ckpt_path, or for the newest run: {command}" if command else "")
        + ("" if command else "Run `qtorch fit` first, or give --ckpt_path")
    )


def names_checkpoint(typed: Collection[str]) -> bool:
    return any("ckpt_path".startswith(option) for option in typed)  # which may be abbreviated


def _run_of(settings: Any) -> Run | None:
    # A config may also be text, or a pipe that must not be opened again.
    configs = dict.fromkeys(Path(str(config)).expanduser() for config in settings.config or ())
    runs = [run for config in configs if config.is_file() and (run := Run(config))]
    if len(runs) > 1:
        raise ValueError(f"{runs[0].place} and {runs[1].place} are two runs: give --ckpt_path")
    return runs[0] if runs else None


def _run_in(folder: Path, subcommand: str) -> Run:
    if run := Run.in_folder(folder):
        return run
    command = command_for_newest(folder, subcommand)
    raise IsADirectoryError(
        f"--ckpt_path needs a file or one run's folder, and {folder} has no checkpoint of its own"
        + (f". For the newest run in it: {command}" if command else "")
    )


def _keeps_last_in_one_place(settings: Any) -> bool:
    callbacks = settings.trainer.callbacks or []
    return any(
        callback.get("init_args.save_last") and callback.get("init_args.dirpath")
        for callback in (callbacks if isinstance(callbacks, list) else [callbacks])
    )


def defining_settings(config: Mapping[str, Any]) -> dict[str, Any]:
    """Those that a checkpoint must share with the config, by their options' names."""
    return {
        option: value.rpartition(".")[2] if option.endswith("class_path") else value
        for option, value in _flat(config, "")
        if option.startswith(_PARTS) or option in _OF_THE_DATA
        if option.rpartition(".")[2] not in _HARMLESS
    }


def _flat(config: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in config.items():
        if isinstance(value, Mapping):
            yield from _flat(value, prefix if key == "init_args" else f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


def check_settings(
    source: str, trained: dict[str, Any], now: dict[str, Any], deliberate: Collection[str]
) -> None:
    """Refuse a checkpoint of other settings. A change under a ``deliberate`` option only warns."""
    for option in [option for option in now if trained.get(option, now[option]) != now[option]]:
        change = f"{source} was trained with {option} {trained[option]}, not {now[option]}"
        name = option.removesuffix(".class_path")
        if not any(
            name == given or (name.startswith(f"{given}.") and "." in given) for given in deliberate
        ):
            raise ValueError(
                f"the checkpoint is of another model: {change}. Give --config the config.yaml of "
                f"its run, or --{name} on the command line if you mean the change"
            )
        warnings.warn(change, stacklevel=1)
