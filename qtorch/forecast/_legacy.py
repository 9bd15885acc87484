"""Telling whether a folder of release 0.1.0 or 0.2.0, which has no record, came from an input."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qtorch._core.provenance import digest_of, read_record
from qtorch.forecast._model_file import CHECKPOINT, MODEL, read_model

METRICS = "metrics.json"
# A file that is newer than the metrics by more seconds than this was not written with them.
_ONE_RUN = 60
_FEWEST_CHANNELS = 3


def old_results(folder: Path, names: Sequence[str], values: NDArray[np.float64]) -> dict[str, str]:
    """The digests of those of these files that such a release wrote from columns of ``values``."""
    if not (file := folder / METRICS).is_file() or read_record(file):
        return {}
    with suppress(OSError, ValueError, LookupError, TypeError, AttributeError):
        metrics = json.loads(file.read_bytes())
        if "training_rows" in metrics:
            # Either raises if it is someone else's file.
            models = [read_model(folder / n) for n in (MODEL, CHECKPOINT) if (folder / n).exists()]
            stored = models[0].setup.moments().numpy()
            training = values[: metrics["training_rows"]]
            found = np.stack([training.mean(0), training.std(0)])
        else:  # a stored model was applied
            stored = np.array([[*metrics["rmse"]["last_value"].values()]])
            scored, horizon = values[metrics["taps"] - 1 : metrics["rows"]], metrics["horizon"]
            found = np.linalg.norm(scored[horizon:] - scored[:-horizon], axis=0, keepdims=True)
            found /= max(len(scored) - horizon, 1) ** 0.5
        agrees = abs(stored[:, :, None] - found[:, None]) <= 1e-9 * stored[-1, :, None]
        if agrees.all(0).any(1).sum() < _FEWEST_CHANNELS:
            return {}
        if "rmse" not in metrics:  # release 0.1.0
            names = "forecast.png", METRICS, CHECKPOINT
        files = filter(Path.is_file, (folder / name for name in names))
        latest = file.stat().st_mtime + _ONE_RUN
        return {each.name: digest_of(each) for each in files if each.stat().st_mtime <= latest}
    return {}
