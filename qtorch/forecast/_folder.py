"""The folder that holds a comparison's results."""

import json
import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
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


@contextmanager
def all_or_nothing(out: Path) -> Iterator[Path]:
    """A scratch folder whose files replace those in ``out`` only if all goes well."""
    existing = next(folder for folder in (out, *out.absolute().parents) if folder.exists())
    if not existing.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but {existing} is a file")
    for name in FILES:
        if (out / name).is_dir():
            raise IsADirectoryError(f"{out / name} is a folder, so it cannot be replaced")
    with tempfile.TemporaryDirectory(prefix=".qtorch-", dir=existing) as scratch:
        yield Path(scratch)
        out.mkdir(parents=True, exist_ok=True)
        for name in FILES:
            Path(scratch, name).replace(out / name)
