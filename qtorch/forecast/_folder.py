"""The folder that holds a forecast's results, and a comparison's model."""

import json
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import pandas as pd
import torch

from qtorch._core.files import all_or_nothing, check_out
from qtorch.forecast._legacy import CHECKPOINT, winner_of_checkpoint
from qtorch.forecast._plot import plot_forecast
from qtorch.forecast._progress import Advance, stage, unreported
from qtorch.forecast._report import Report
from qtorch.forecast._winner import Winner

_RESULTS = _PLOT, _PREDICTIONS, _FUTURE, _METRICS = (
    "forecast.png",
    "predictions.csv",
    "future.csv",
    "metrics.json",
)
_MODEL = "model.pt"
_FORMAT_VERSION = 2
_ROWS_AT_ONCE = 5000


def check_folder(folder: Path, with_model: bool) -> tuple[str, ...]:
    """Require that a run's files can go there, and return their names."""
    if not with_model and any((folder / name).exists() for name in (_MODEL, CHECKPOINT)):
        raise FileExistsError(
            f"{folder} holds a model and its own results: write these to another folder"
        )
    check_out(folder, names := _RESULTS + (_MODEL,) * with_model)
    return names


def write_results(report: Report, out: Path, progress: bool) -> list[Path]:
    names = check_folder(out, with_model=report.is_comparison)
    rows = len(report.values) - report.first_scored
    replaced = (*names, CHECKPOINT) if _holds_an_old_run(out) else names
    with all_or_nothing(out, replaced) as folder, stage("Writing", rows, progress) as advance:
        plot_forecast(folder / _PLOT, report)
        starts = range(0, rows, _ROWS_AT_ONCE)
        parts = (report.predictions(slice(start, start + _ROWS_AT_ONCE)) for start in starts)
        # Excel reads UTF-8 only after a byte order mark, which other programs may trip over.
        encoding = "utf-8" if "".join(report.names).isascii() else "utf-8-sig"
        _write_table(folder / _PREDICTIONS, parts, encoding, advance)
        _write_table(folder / _FUTURE, [report.future], encoding, unreported)
        (folder / _METRICS).write_text(json.dumps(report.metrics(), indent=2) + "\n")
        if report.is_comparison:
            torch.save(
                {"format_version": _FORMAT_VERSION, **report.winner.stored()}, folder / _MODEL
            )
    return [out / name for name in names]


def _write_table(
    path: Path, parts: Iterable[pd.DataFrame], encoding: str, advance: Advance
) -> None:
    with path.open("w", encoding=encoding, newline="") as file:
        for index, part in enumerate(parts):
            part.to_csv(file, header=index == 0, index=False)
            advance(len(part))


def read_winner(folder: Path) -> Winner:
    files = [file for file in (folder / _MODEL, folder / CHECKPOINT) if file.is_file()]
    if not files:
        problem = f"holds no {_MODEL}" if folder.is_dir() else "is no folder"
        raise FileNotFoundError(f"{folder} {problem}: give the folder that a comparison wrote")
    winner = _read(files[0])
    if winner.network is None:
        with suppress(OSError, ValueError):  # the best method does not need it
            return replace(winner, network=_read(folder / CHECKPOINT).network)
    return winner


def _holds_an_old_run(folder: Path) -> bool:
    """Whether an earlier release wrote its checkpoint, which a new run would leave stale."""
    with suppress(OSError, ValueError):
        _read(folder / CHECKPOINT)
        if (folder / _MODEL).exists():
            return _read(folder / _MODEL).network is None
        return (folder / _METRICS).exists()
    return False


def _read(file: Path) -> Winner:
    try:
        stored = torch.load(file, "cpu", weights_only=True)
        version = stored.get("hyper_parameters", stored)["format_version"]
        if version <= _FORMAT_VERSION:
            return Winner.restored(stored) if file.name == _MODEL else winner_of_checkpoint(stored)
    except PermissionError:
        raise
    except Exception as error:  # torch raises many kinds for a damaged file
        raise ValueError(f"{file} is damaged, or is not a forecast's model") from error
    raise ValueError(
        f"{file} has format version {version}, and this qtorch reads up to {_FORMAT_VERSION}: "
        "upgrade qtorch"
    )
