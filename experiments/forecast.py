"""Forecasting recordings: the six methods of ``qtorch forecast``, and the config's network."""

import numpy as np
import torch

from experiments.record import spread
from experiments.report import Report, markdown, panels
from experiments.sources import required
from experiments.study import Settings, Study
from qtorch import forecast
from qtorch.forecast._glyphs import drawable
from qtorch.metrics import PredictionGain

_HINT = "Give a recording, or a folder of .csv recordings. docs/experiments.md names public ones"
# The inertial recording has three sensors, of which the gyroscope is forecast.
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
    labels = [drawable(name)[0] for name in gains]
    axes.set_xticks(places, labels, parse_math=False, family=drawable("".join(gains))[1])
    axes.set_ylabel("gain over the last value (dB)")
    figure.legend(frameon=False, ncols=3, loc="outside upper center")
    rows = [[name, *(spread(found[m], ".2f") for m in _METHODS)] for name, found in gains.items()]
    return Report(markdown(["gain (dB)", *_METHODS.values()], rows), figure)


def _gains(study: Study, name: str, settings: Settings) -> dict[str, list[float]]:
    runs = study.repeat(name, settings, keep=True).runs
    data = runs[0].data
    windows, targets = data.splits["test"]

    def gain(forecasts: torch.Tensor) -> float:
        forecasts[:, [size == 3 for size in data.sensor_sizes], 0] = 0  # padding is not scored
        return float(PredictionGain()(forecasts, targets))

    options = {"taps": data.taps, "horizon": data.horizon, **data.reading}
    scores = [
        forecast.compare(data.path, data.columns, seed=seed, **options).scores["gain_db"]
        for seed in range(study.seeds)
    ]
    found = {method: [each[method] for each in scores] for method in scores[0].index}
    with torch.no_grad():
        found["config"] = [gain(run.model(windows)) for run in runs]
    return found
