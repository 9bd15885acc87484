"""``qtorch forecast``: prints five forecasts of one recording, side by side."""

import sys
from argparse import Namespace

import torch

from qtorch.cli._device import read_device
from qtorch.cli._out import all_or_nothing
from qtorch.forecast._comparison import compare_methods, read_task
from qtorch.forecast._folder import FILES, write_results

_READING_OPTIONS = ("interpolate", "missing", "decimal", "sheet")


def forecast(options: Namespace) -> None:
    device = read_device(options.device or ("cuda" if torch.cuda.is_available() else "cpu"))
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"the forecast trains in float64, on cpu or cuda, and not on {device}")
    reading = {name: getattr(options, name) for name in _READING_OPTIONS}
    task = read_task(options.file, options.columns, options.taps, options.horizon, reading)
    samples, channels = task.data.recording
    with all_or_nothing(options.out, FILES) as folder:
        print(f"{task.source}: {len(samples):,} rows of {', '.join(channels)}")
        print(
            f"Forecasting {options.horizon} ahead. "
            f"The first {task.training_rows:,} rows train, and the rest score.",
            flush=True,
        )
        comparison = compare_methods(task, options.seed, device, progress=sys.stdout)
        write_results(comparison, folder)

    print(f"\n{'method':<12}{'gain (dB)':>10}  settings")
    for name, prediction in comparison.predictions.items():
        print(f"{name:<12}{comparison.gains[name]:>10.2f}  {prediction.settings}".rstrip())
    print(f"\nWrote {', '.join(FILES)} to {options.out}")
