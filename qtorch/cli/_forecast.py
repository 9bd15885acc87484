"""``qtorch forecast``: five forecasts of one recording, side by side."""

import json
import math
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch

from qtorch.cli._filters import Prediction, filter_predictions, last_value
from qtorch.cli._network import train_network
from qtorch.cli._plot import plot_forecast
from qtorch.lightning import RecordingDataModule
from qtorch.metrics import PredictionGain

_ROWS_PER_TAP = 8
_FILES = ("forecast.png", "network.ckpt", "metrics.json")


def forecast(options: Namespace) -> None:
    reading = {
        name: getattr(options, name) for name in ("interpolate", "missing", "decimal", "sheet")
    }
    taps, horizon = options.taps, options.horizon
    data = RecordingDataModule(
        options.file, options.columns, taps=taps, horizon=horizon, reading=reading
    )
    data.setup()
    signal, channels = data.signal, data.recording.channels
    if len(signal) < (needed := max(_ROWS_PER_TAP * taps, 20)):
        raise ValueError(
            f"{options.file}: {len(signal)} rows are too few: {taps} taps need {needed}"
        )
    known = len(signal) - len(data.splits["test"][0])
    source = "matplotlib's sample EEG" if options.file is None else str(options.file)

    with _all_or_nothing(options.out) as folder:
        print(f"{source}: {len(signal):,} rows of {', '.join(channels)}")
        print(
            f"Forecasting {horizon} ahead. The first {known:,} rows train, and the rest score.",
            flush=True,
        )
        torch.manual_seed(options.seed)
        predictions = {"last_value": last_value(signal, horizon)}
        predictions |= filter_predictions(signal, known, taps, horizon, len(channels))
        training = train_network(data, folder / "network.ckpt")
        with torch.no_grad():
            forecasts = training.model(signal[:-horizon].unfold(0, taps, 1).mT)[:, 0]
        values = torch.nn.functional.pad(forecasts, (0, 0, taps + horizon - 1, 0))
        path = "" if training.kept_step > 1 else ", linear path only"
        predictions["network"] = Prediction(values, f"Newton step {training.kept_step}{path}")
        for prediction in predictions.values():
            prediction.values[:, : 4 - len(channels)] = 0  # a padded real part is not scored

        gains = {
            name: float(PredictionGain()(p.values[known:], signal[known:]))
            for name, p in predictions.items()
        }
        plot_forecast(folder / "forecast.png", data, known, predictions, gains, training)
        report: dict[str, Any] = {
            # JSON has no infinity, which an exact forecast scores.
            "gain_db": {
                name: gain if math.isfinite(gain) else None for name, gain in gains.items()
            },
            "settings": {name: p.settings for name, p in predictions.items() if p.settings},
            "source": source,
            "channels": channels,
            "rows": len(signal),
            "training_rows": known,
            "taps": taps,
            "horizon": horizon,
            "seed": options.seed,
        }
        (folder / "metrics.json").write_text(json.dumps(report, indent=2) + "\n")

    print(f"\n{'method':<12}{'gain (dB)':>10}  settings")
    for name, prediction in predictions.items():
        print(f"{name:<12}{gains[name]:>10.2f}  {prediction.settings}".rstrip())
    print(f"\nWrote {', '.join(_FILES)} to {options.out}")


@contextmanager
def _all_or_nothing(out: Path) -> Iterator[Path]:
    """A scratch folder whose files replace those in ``out`` only if all goes well."""
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {existing} is a file")
    for name in _FILES:
        if (out / name).is_dir():
            raise IsADirectoryError(f"{out / name} is a folder, so it cannot be replaced")
    with tempfile.TemporaryDirectory(prefix=".qtorch-", dir=existing) as scratch:
        yield Path(scratch)
        out.mkdir(parents=True, exist_ok=True)
        for name in _FILES:
            Path(scratch, name).replace(out / name)
