"""Five forecasts of one recording, scored on the rows that none of them was tuned on."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import torch

from qtorch.forecast._filters import Prediction, filter_predictions, last_value
from qtorch.forecast._network import Training, train_network
from qtorch.lightning import RecordingDataModule
from qtorch.metrics import PredictionGain

_ROWS_PER_TAP, _FEWEST_ROWS = 8, 20


class Task(NamedTuple):
    """A recording that is read, scaled and split."""

    data: RecordingDataModule
    #: What to call it in a report.
    source: str
    #: How many of the first rows train. The rest score.
    training_rows: int


class Comparison(NamedTuple):
    task: Task
    seed: int
    predictions: dict[str, Prediction]
    #: Each method's prediction gain on the scored rows, in dB.
    gains: dict[str, float]
    training: Training


def read_task(
    file: Path | None,
    columns: Sequence[str] | None,
    taps: int,
    horizon: int,
    reading: dict[str, Any],
) -> Task:
    """Read a file, or else the sample EEG. ``reading`` holds options of ``read_recording``."""
    data = RecordingDataModule(file, columns, taps=taps, horizon=horizon, reading=reading)
    data.setup()
    rows = len(data.signal)
    if rows < (needed := max(_ROWS_PER_TAP * taps, _FEWEST_ROWS)):
        raise ValueError(f"{file}: {rows} rows are too few: {taps} taps need {needed}")
    source = "matplotlib's sample EEG" if file is None else str(file)
    return Task(data, source, rows - len(data.splits["test"][0]))


def compare_methods(
    task: Task, seed: int, device: torch.device, progress: TextIO | None = None
) -> Comparison:
    """Fit and score every method. The network trains on ``device``, with a bar on ``progress``."""
    data, known = task.data, task.training_rows
    signal, taps, horizon = data.signal, data.taps, data.horizon
    channels = len(data.recording.channels)
    torch.manual_seed(seed)
    predictions = {"last_value": last_value(signal, horizon)}
    predictions |= filter_predictions(signal, known, taps, horizon, channels)
    training = train_network(data, progress, device)
    predictions["network"] = _network_prediction(training, data)
    for prediction in predictions.values():
        prediction.values[:, : 4 - channels] = 0  # a padded real part is not scored
    gains = {
        name: float(PredictionGain()(prediction.values[known:], signal[known:]))
        for name, prediction in predictions.items()
    }
    return Comparison(task, seed, predictions, gains, training)


@torch.no_grad()
def _network_prediction(training: Training, data: RecordingDataModule) -> Prediction:
    windows = data.signal[: -data.horizon].unfold(0, data.taps, 1).mT
    forecasts = training.model(windows)[:, 0]
    values = torch.nn.functional.pad(forecasts, (0, 0, data.taps + data.horizon - 1, 0))
    path = "" if training.kept_step > 1 else ", linear path only"
    return Prediction(values, f"Newton step {training.kept_step}{path}")
