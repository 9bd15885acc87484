"""Forecasting pairs from a recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_range
from qtorch._core.interrupts import import_whole
from qtorch.data import Recording
from qtorch.data._recording import load_sensors
from qtorch.data._sensors import Sensors, components, distinct, windows_of
from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule


class RecordingDataModule(StatefulDataModule):
    """Windows of a recording and the samples that follow them, for forecasting.

    An input is the latest ``taps`` samples, oldest first, ``(taps, 4)``. Its target ``(1, 4)`` is
    ``horizon`` samples after the last of them. With several sensors, each is a quaternion: an input
    is then ``(taps * sensors, 4)``, sample after sample, and a target ``(sensors, 4)``.

    The recording is split in time into training, validation and test, and windows are views of it.
    Channels are centred and scaled by the mean and standard deviation of the rows before the test
    part. Checkpoints store both statistics, and apply them to any other recording too.

    Args:
        path: a file for :func:`~qtorch.data.load_recording`. By default, the four-channel
            electroencephalogram (EEG) that comes with matplotlib.
        columns: the columns to use: three or four for each sensor, in a list for each sensor or in
            one flat list. A flat list is divided into sensors by the columns' names, or else into
            threes, or else into fours.
        taps: the number of samples in a window. Give 1 for an adaptive filter, which keeps its own
            past samples.
        horizon: how many samples ahead the target is.
        test_fraction: the last share of the rows, which is for testing.
        val_fraction: the last share of the rest, which is for validation.
        batch_size: windows in a batch. None makes each split one batch.
        shuffle: whether to shuffle the training windows.
        reading: further options of :func:`~qtorch.data.load_recording`.

    Attributes:
        recording: the samples as read, and their channels' names, after ``setup``.
        sensors: the number of sensors.
        sensor_sizes: how many columns each sensor has.
        mean: what is subtracted from each component, ``(4,)`` or ``(sensors, 4)``.
        scale: what each is then divided by, in the same shape.
        signal: the centred and scaled samples, ``(T, 4)`` or ``(T, sensors, 4)``.
        in_features: the number of quaternions in an input.
        out_features: the number in a target.

    Example:
        >>> from qtorch.lightning import RecordingDataModule
        >>> data = RecordingDataModule(taps=3, horizon=2)  # the sample EEG, of 800 rows
        >>> data.setup()
        >>> x, y = data.splits["train"]
        >>> torch.equal(x[0], data.signal[0:3]), torch.equal(y[0], data.signal[4:5])
        (True, True)
        >>> len(data.splits["test"][0])  # 30% of 800
        240
    """

    recording: Recording
    sensor_sizes: tuple[int, ...]
    mean: Tensor
    scale: Tensor
    signal: Tensor

    def __init__(
        self,
        path: str | Path | None = None,
        columns: Sequence[int | str] | Sequence[Sequence[int | str]] | None = None,
        *,
        taps: int = 8,
        horizon: int = 1,
        test_fraction: float = 0.3,
        val_fraction: float = 0.2,
        batch_size: int | None = None,
        shuffle: bool = False,
        reading: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(batch_size, shuffle)
        check_count("taps", taps, 1)
        check_count("horizon", horizon, 1)
        check_range("test_fraction", test_fraction, 0, 1, "()")
        check_range("val_fraction", val_fraction, 0, 1)
        if path is None and columns is not None:
            raise ValueError("columns were given, but no file to take them from")
        self.path, self.columns, self.reading = path, columns, reading or {}
        self.taps, self.horizon = taps, horizon
        self.test_fraction, self.val_fraction = test_fraction, val_fraction

    def load(self) -> Splits:
        """Read the recording, and return the scaled (windows, targets) of each split."""
        if self.path is None:
            return self._pairs(sample_eeg(), "the sample EEG")
        return self._pairs(load_sensors(self.path, self.columns, **self.reading), str(self.path))

    def _pairs(self, sensors: Sensors, source: str) -> Splits:
        """The splits of samples that are already read. ``source`` names them in errors."""
        samples, channels, sizes = sensors
        # The small term keeps 0.7 × 800 from rounding down to 559.
        test_start = int(len(samples) * (1 - self.test_fraction) + 1e-6)
        val_start = test_start - int(test_start * self.val_fraction + 1e-6)
        first_target = self.taps + self.horizon - 1
        if val_start < 2 * first_target + 2 or test_start == len(samples):
            raise ValueError(
                f"{source}: {len(samples)} rows are too few for {self.taps} taps and a horizon "
                f"of {self.horizon}: {val_start} would train, and {2 * first_target + 2} must"
            )
        if (trained := len(self._remember("channels", list(channels)))) != len(channels):
            raise ValueError(
                f"{source}: the checkpoint was trained on {trained} channels, "
                f"{self._restored['channels']}, but this recording has {len(channels)}"
            )
        if (grouped := self._remember("sensor_sizes", list(sizes))) != list(sizes):
            raise ValueError(
                f"{source}: the checkpoint's sensors have {grouped} columns, but these have "
                f"{list(sizes)}"
            )
        known = sensors._replace(samples=samples[:test_start])
        mean, scale = ([], []) if self._restored else _moments(known, source)
        self.recording, self.sensor_sizes = Recording(samples.squeeze(1), channels), sizes
        self.sensors = self.out_features = len(sizes)
        self.in_features = self.taps * self.sensors
        self.mean = samples.new_tensor(self._remember("mean", mean)).view(-1, 4).squeeze(0)
        self.scale = samples.new_tensor(self._remember("scale", scale)).view_as(self.mean)
        targets = (samples - self.mean) / self.scale
        self.signal, windows = targets.squeeze(1), windows_of(targets, self.taps)
        edges = {
            "train": (first_target, val_start),
            "val": (val_start, test_start),
            "test": (test_start, len(samples)),
        }
        return {
            split: (windows[start - first_target : stop - first_target], targets[start:stop])
            for split, (start, stop) in edges.items()
        }

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        samples, channels = self.recording
        if outputs.shape != self.splits["test"][1].shape:
            return None
        forecasts, first = outputs * self.scale + self.mean, len(samples) - len(outputs)
        table: Columns = {"row": range(first, len(samples))}
        for prefix, values in (("predicted ", forecasts), ("true ", samples[first:])):
            names = [prefix + name for name in distinct(channels)]
            table |= zip(names, values.flatten(1).T[components(self.sensor_sizes)], strict=True)
        return table


def _moments(known: Sensors, source: str) -> tuple[list[float], list[float]]:
    """The mean and the scale of each component, sensor after sensor."""
    values, places = known.samples.flatten(1), components(known.sizes)
    for name, place in zip(known.channels, places, strict=True):
        if values[:, place].min() == values[:, place].max():
            raise ValueError(
                f"{source}: the channel {name!r} is constant over the first {len(values)} "
                "rows, so it cannot be scaled. Choose other columns"
            )
    # Dividing first keeps the squares of any finite values in range.
    size = values.abs().amax(0).clamp(min=1e-300)
    scale = torch.ones_like(size)
    scale[places] = ((values / size).std(0, correction=0) * size)[places]
    return ((values / size).mean(0) * size).tolist(), scale.tolist()


def sample_eeg() -> Sensors:
    cbook = import_whole("matplotlib.cbook")
    values = np.fromfile(str(cbook.get_sample_data("eeg.dat", asfileobj=False)), "<f8")
    return Sensors(torch.from_numpy(values).view(-1, 1, 4), ("PG3", "PG5", "PG7", "PG9"), (4,))
