"""The folder that holds a comparison's results."""

import json
import math
from pathlib import Path

from qtorch.forecast._comparison import Comparison
from qtorch.forecast._plot import plot_forecast

FILES = _PLOT, _CHECKPOINT, _METRICS = "forecast.png", "network.ckpt", "metrics.json"


def write_results(comparison: Comparison, folder: Path) -> None:
    task, seed, predictions, gains, training = comparison
    plot_forecast(folder / _PLOT, task.data, task.training_rows, predictions, gains, training)
    training.save_checkpoint(folder / _CHECKPOINT)
    report = {
        # JSON has no infinity, which an exact forecast scores.
        "gain_db": {name: gain if math.isfinite(gain) else None for name, gain in gains.items()},
        "settings": {name: p.settings for name, p in predictions.items() if p.settings},
        "source": task.source,
        "channels": task.data.recording.channels,
        "rows": len(task.data.signal),
        "training_rows": task.training_rows,
        "taps": task.data.taps,
        "horizon": task.data.horizon,
        "seed": seed,
    }
    (folder / _METRICS).write_text(json.dumps(report, indent=2) + "\n")
