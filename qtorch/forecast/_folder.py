"""The folder that holds a forecast's results, and a comparison's model."""

import json
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from qtorch._core.csv_writer import write_csv
from qtorch._core.outputs import Outputs
from qtorch._core.provenance import Source
from qtorch.forecast._legacy import METRICS, old_results
from qtorch.forecast._model_file import CHECKPOINT, MODEL, model_in, write_model
from qtorch.forecast._plot import plot_forecast
from qtorch.forecast._progress import stage
from qtorch.forecast._report import Report

_PLOT, _PREDICTIONS, _FUTURE = "forecast.png", "predictions.csv", "future.csv"
RESULTS = _PLOT, _PREDICTIONS, _FUTURE, METRICS
_ROWS_AT_ONCE = 5000


def checked_outputs(
    folder: Path, origin: Source, values: NDArray[np.float64], with_model: bool
) -> Outputs:
    """Require that a run's files can go there. ``values`` are columns of the input."""
    if not with_model and model_in(folder.resolve()):
        raise FileExistsError(
            f"{folder} holds a model and its own results: write these to another folder"
        )
    names = RESULTS + (MODEL,) * with_model
    old = old_results(folder, (*names, CHECKPOINT), values)
    outputs = Outputs(folder, names + (CHECKPOINT,) * (CHECKPOINT in old), origin, old)
    outputs.check()
    return outputs


def write_results(report: Report, outputs: Outputs, progress: bool) -> list[Path]:
    rows = len(report.scored)
    with outputs.replacing() as folder, stage("Writing", rows, progress) as advance:
        plot_forecast(folder / _PLOT, report)
        for start in range(0, max(rows, 1), _ROWS_AT_ONCE):
            part = report.predictions(slice(start, start + _ROWS_AT_ONCE))
            write_csv(folder / _PREDICTIONS, part, append=start > 0)
            advance(len(part))
        write_csv(folder / _FUTURE, report.future)
        (folder / METRICS).write_text(json.dumps(report.metrics()))
        if report.is_comparison:
            write_model(report.winner, folder)
    return [outputs.folder / name for name in outputs.names if name != CHECKPOINT]
