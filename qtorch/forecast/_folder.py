"""The folder that holds a forecast's results, and a comparison's model."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
import torch

from qtorch._core.files import all_or_nothing, check_out
from qtorch.forecast._network import Network
from qtorch.forecast._plot import plot_forecast
from qtorch.forecast._progress import Advance, stage, unreported
from qtorch.forecast._report import Report
from qtorch.forecast._winner import Lead, Setup, Winner
from qtorch.lightning import Forecaster
from qtorch.lightning._quiet import quiet_lightning, quiet_trainer

_RESULTS = _PLOT, _PREDICTIONS, _FUTURE, _METRICS = (
    "forecast.png",
    "predictions.csv",
    "future.csv",
    "metrics.json",
)
_MODELS = _MODEL, _CHECKPOINT = "model.pt", "network.ckpt"
# A folder of version 1 has no model.pt.
_FORMAT_VERSION = 2
_ROWS_AT_ONCE = 5000


def check_folder(folder: Path, with_model: bool) -> tuple[str, ...]:
    """Require that a run's files can go there, and return their names."""
    if not with_model and any((folder / name).exists() for name in _MODELS):
        raise FileExistsError(
            f"{folder} holds a model and its own results: write these to another folder"
        )
    check_out(folder, names := _RESULTS + _MODELS * with_model)
    return names


def write_results(report: Report, out: Path, progress: bool) -> list[Path]:
    names = check_folder(out, with_model=report.is_comparison)
    rows = len(report.values) - report.first_scored
    with all_or_nothing(out, names) as folder, stage("Writing", rows, progress) as advance:
        plot_forecast(folder / _PLOT, report)
        starts = range(0, rows, _ROWS_AT_ONCE)
        parts = (report.predictions(slice(start, start + _ROWS_AT_ONCE)) for start in starts)
        # Excel reads UTF-8 only after a byte order mark, which other programs may trip over.
        encoding = "utf-8" if "".join(report.names).isascii() else "utf-8-sig"
        _write_table(folder / _PREDICTIONS, parts, encoding, advance)
        _write_table(folder / _FUTURE, [report.future], encoding, unreported)
        (folder / _METRICS).write_text(json.dumps(report.metrics(), indent=2) + "\n")
        if report.network is not None:
            torch.save(
                {"format_version": _FORMAT_VERSION, **report.winner.stored()}, folder / _MODEL
            )
            _write_checkpoint(folder / _CHECKPOINT, report.network, report.winner.setup)
    return [out / name for name in names]


def _write_table(
    path: Path, parts: Iterable[pd.DataFrame], encoding: str, advance: Advance
) -> None:
    with path.open("w", encoding=encoding, newline="") as file:
        for index, part in enumerate(parts):
            part.to_csv(file, header=index == 0, index=False)
            advance(len(part))


def _write_checkpoint(path: Path, network: Network, setup: Setup) -> None:
    with torch.random.fork_rng(devices=[]), quiet_lightning():
        sizes = setup.taps, network.hidden, setup.horizon
        model = Forecaster(
            setup.channels, setup.mean, setup.scale, *sizes, sensor_sizes=setup.sensor_sizes
        )
        model.network.load_state_dict(network.network.state_dict())
        trainer = quiet_trainer(accelerator="cpu", devices=1)
        trainer.strategy.connect(model)
        trainer.save_checkpoint(path, weights_only=True)


def read_winner(folder: Path) -> Winner:
    file = next((folder / name for name in _MODELS if (folder / name).is_file()), None)
    if file is None:
        problem = f"holds no {_MODEL}" if folder.is_dir() else "is no folder"
        raise FileNotFoundError(f"{folder} {problem}: give the folder that a comparison wrote")
    try:
        stored = torch.load(file, "cpu", weights_only=True)
        version = stored.get("hyper_parameters", stored)["format_version"]
        if version <= _FORMAT_VERSION:
            return Winner.restored(stored) if file.name == _MODEL else _from_checkpoint(stored)
    except PermissionError:
        raise
    except Exception as error:  # torch raises many kinds for a damaged file
        raise ValueError(f"{file} is damaged, or is not a forecast's model") from error
    raise ValueError(
        f"{file} has format version {version}, and this qtorch reads up to {_FORMAT_VERSION}: "
        "upgrade qtorch"
    )


def _from_checkpoint(stored: dict[str, Any]) -> Winner:
    """The network as the winner, for a folder of format version 1, which holds nothing else."""
    with torch.random.fork_rng(devices=[]):
        model = Forecaster(**stored["hyper_parameters"])
    model.load_state_dict(stored["state_dict"])
    sizes = model.taps, model.horizon
    setup = Setup(model.channels, model.sensor_sizes, model.mean, model.scale, *sizes, [])
    no_errors = torch.empty(0, len(model.channels), dtype=torch.float64)
    return Winner(
        setup, "network", [Lead(model.horizon, Network(*sizes, model.network).state(), no_errors)]
    )
