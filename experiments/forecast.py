"""Forecasting recordings: the five methods of ``qtorch forecast``, and two more."""

import contextlib
import io
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import torch

from experiments.report import Report, markdown, panels
from experiments.sources import required
from experiments.study import Settings, Study, spread
from qtorch.cli import main
from qtorch.metrics import PredictionGain

_HINT = "Give a recording, or a folder of .csv recordings. docs/experiments.md names public ones"
# The inertial recording has three sensors, so its columns are not found by themselves.
_COLUMNS = {"broad07": ["gx", "gy", "gz"]}
_METHODS = {
    "last_value": "last value",
    "qlms": "QLMS",
    "wl_qlms": "widely linear QLMS",
    "qrls": "QRLS",
    "network": "network, in stages",
    "config": "network, from the config",
    "least_squares": "real least squares",
}


def compare(study: Study) -> Report:
    recordings: dict[str, Settings] = {"EEG": {"data.path": None}} if study.data is None else {}
    if study.data is not None:
        path = required(study.data, _HINT)
        if not (files := sorted(path.rglob("*.csv")) if path.is_dir() else [path]):
            raise FileNotFoundError(f"{path} holds no .csv file. {_HINT}")
        for file in files:
            columns = {"data.columns": _COLUMNS[file.stem]} if file.stem in _COLUMNS else {}
            name = file.stem if file.stem not in recordings else str(file)
            recordings[name] = {"data.path": str(file), **columns}
    gains = {name: _gains(study, name, settings) for name, settings in recordings.items()}

    figure, axes = panels(1, 1)
    places, width = np.arange(len(gains)), 1 / len(_METHODS)
    for index, method in enumerate(list(_METHODS)[1:]):
        leads = [np.mean(found[method]) - found["last_value"][0] for found in gains.values()]
        axes.bar(places + (index - 2.5) * width, leads, width, label=_METHODS[method])
    axes.set_xticks(places, list(gains), parse_math=False)
    axes.set_ylabel("gain over the last value (dB)")
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    rows = [[name, *(spread(found[m], ".2f") for m in _METHODS)] for name, found in gains.items()]
    return Report(markdown(["gain (dB)", *_METHODS.values()], rows), figure)


def _gains(study: Study, name: str, settings: Settings) -> dict[str, list[float]]:
    runs = study.enter(name, settings).runs
    data = runs[0].data
    windows, targets = data.splits["test"]

    def gain(forecasts: torch.Tensor) -> float:
        forecasts[..., : 4 - len(data.recording.channels)] = 0  # a padded real part is not scored
        return float(PredictionGain()(forecasts, targets))

    reports = [_run_command(data, seed) for seed in range(study.seeds)]
    found = {m: [np.inf if r[m] is None else r[m] for r in reports] for m in reports[0]}
    with torch.no_grad():
        found["config"] = [gain(run.model(windows)) for run in runs]
    known, wanted = (torch.cat([data.splits[s][n] for s in ("train", "val")]) for n in (0, 1))
    weights = np.linalg.lstsq(_with_ones(known), wanted[:, 0].numpy())[0]
    found["least_squares"] = [gain(torch.from_numpy(_with_ones(windows) @ weights)[:, None])]
    return found


def _with_ones(windows: torch.Tensor) -> Any:
    return np.pad(windows.flatten(1).numpy(), ((0, 0), (0, 1)), constant_values=1)


def _run_command(data: Any, seed: int) -> dict[str, Any]:
    arguments = ["--taps", data.taps, "--horizon", data.horizon, "--seed", seed]
    arguments = arguments if data.path is None else [data.path, *arguments]
    arguments += [] if data.columns is None else ["--columns", *data.columns]
    for option, value in data.reading.items():
        if value is not None and value is not False:
            arguments += [f"--{option}", *([] if value is True else np.atleast_1d(value))]
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        if main(["forecast", "--out", out, *map(str, arguments)]):
            raise ValueError(f"qtorch forecast failed on {data.path}")
        return json.loads(Path(out, "metrics.json").read_text())["gain_db"]
