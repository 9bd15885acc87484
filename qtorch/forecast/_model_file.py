"""A comparison's model on disk. Only tensors and plain values are read, so no code can run."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from qtorch._core.outputs import save_tensors
from qtorch.forecast._network import Network
from qtorch.forecast._winner import Lead, Setup, Winner
from qtorch.lightning import Forecaster
from qtorch.lightning._loading import load_tensors

MODEL = "model.pt"
#: The network's own file, which folders of 0.1.0 hold alone, and those of 0.2.0 beside the model.
CHECKPOINT = "network.ckpt"
_FORMAT_VERSION = 2


def write_model(winner: Winner, folder: Path) -> None:
    save_tensors({"format_version": _FORMAT_VERSION, **winner.stored()}, folder / MODEL)


def model_in(folder: Path) -> Path | None:
    return next(filter(Path.is_file, (folder / MODEL, folder / CHECKPOINT)), None)


def models_below(folder: Path) -> list[Path]:
    return sorted(file.parent for file in folder.glob(f"*/{MODEL}"))


def find_model(path: Path) -> Path:
    """The file itself, the model in this folder, or else the only one in its subfolders."""
    if found := path if path.is_file() else model_in(path):
        return found
    if len(below := models_below(path)) == 1:
        return below[0] / MODEL
    if below:
        raise ValueError(f"{path} holds several models: give one of {', '.join(map(str, below))}")
    problem = f"holds no {MODEL}" if path.is_dir() else "is no folder"
    raise FileNotFoundError(f"{path} {problem}: give the folder that a comparison wrote")


def read_winner(path: Path) -> Winner:
    winner = read_model(file := find_model(path))
    if winner.network is None:
        with suppress(OSError, ValueError):  # the best method does not need it
            return replace(winner, network=read_model(file.with_name(CHECKPOINT)).network)
    return winner


def read_model(file: Path) -> Winner:
    try:
        # torch warns about some files that are then refused.
        with file.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            stored = load_tensors(stream, file)
        version = stored.get("hyper_parameters", stored)["format_version"]
        if version <= _FORMAT_VERSION:
            return _of_checkpoint(stored) if "state_dict" in stored else Winner.restored(stored)
    except PermissionError:
        raise
    except Exception as error:  # torch raises many kinds for a damaged file
        raise ValueError(
            f"{file} is damaged, or is not a forecast's model: restore it, or compare afresh"
        ) from error
    raise ValueError(
        f"{file} has format version {version}, and this qtorch reads up to {_FORMAT_VERSION}: "
        "upgrade qtorch"
    )


def _of_checkpoint(stored: dict[str, Any]) -> Winner:
    """The network as the winner, with no past errors."""
    with torch.random.fork_rng(devices=[]):
        model = Forecaster(**stored["hyper_parameters"])
    model.load_state_dict(stored["state_dict"])
    sizes = model.taps, model.horizon
    setup = Setup(model.channels, model.sensor_sizes, model.mean, model.scale, *sizes, [])
    state = Network(*sizes, model.network).state()
    no_errors = torch.empty(0, len(model.channels), dtype=torch.float64)
    return Winner(setup, "network", [Lead(model.horizon, state, no_errors)], state)
