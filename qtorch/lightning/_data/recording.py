"""Forecasting pairs from a recording."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from qtorch._core.checks import check_count, check_range
from qtorch._core.interrupts import import_whole
from qtorch.data import Recording
from qtorch.data._options import as_reading
from qtorch.data._seen import Stretch, recognise, remember
from qtorch.data._sensors import choose_like, choose_sensors, distinct, unnamed_position, windows_of
from qtorch.data._series import Series, read_series
from qtorch.data._source import naming, open_table
from qtorch.data._table import Table, frame_table
from qtorch.lightning._data.base import Columns, Loader, Splits, StatefulDataModule
from qtorch.lightning._data.hooks import loader_hook


class RecordingDataModule(StatefulDataModule):
    """Windows of a recording and the samples that follow them, for forecasting.

    An input is the latest ``taps`` samples, oldest first, ``(taps, 4)``. Its target ``(1, 4)`` is
    ``horizon`` samples after the last of them. With several sensors, each is a quaternion: an input
    is then ``(taps * sensors, 4)``, sample after sample, and a target ``(sensors, 4)``.

    The rows are put in the order of their clock, and split in time into training, validation and
    test. No window spans a hole in the clock. With the reading option ``interpolate``, a gap holds
    its channel's last reading, and its row is no target. :ref:`Time <time>` has the rules. Without
    holes or gaps, windows are views of the recording.

    Channels are centred and scaled by the mean and standard deviation of the rows before the test
    part. A checkpoint applies those to any other recording, in which it finds its channels by their
    names. It also recognises the rows that it was trained on, which are then not scored.

    Args:
        path: a file for :func:`~qtorch.data.load_recording`. By default, the four-channel
            electroencephalogram (EEG) that comes with matplotlib.
        columns: the columns to use: three or four for each sensor, in a list for each sensor or in
            one flat list. A flat list is divided into sensors by the columns' names, or else into
            threes, or else into fours.
        clock: the clock's column, or ``"none"`` to take the rows as they stand. By default, any
            clock is found.
        taps: the number of samples in a window. Give 1 for an adaptive filter, which keeps its own
            past samples.
        horizon: how many samples ahead the target is.
        test_fraction: the last share of the rows, which is for testing.
        val_fraction: the last share of the rest, which is for validation.
        batch_size: windows in a batch. None makes each split one batch.
        shuffle: whether to shuffle the training windows.
        reading: further options of :func:`~qtorch.data.load_recording`.

    Attributes:
        recording: the samples in the order of time, and their channels' names, after ``setup``.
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
    #: How many earlier windows an adaptive filter's taps hold, while one is served. It then gets
    #: every row, with NaN for each target that it must not use.
    _memory: int | None = None

    def __init__(
        self,
        path: str | Path | None = None,
        columns: Sequence[int | str] | Sequence[Sequence[int | str]] | None = None,
        *,
        clock: str | int | None = None,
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
        self.clock, self.taps, self.horizon = clock, taps, horizon
        self.test_fraction, self.val_fraction = test_fraction, val_fraction

    def load(self) -> Splits:
        """Read the recording, and return the scaled (windows, targets) of each split."""
        trained, reading = self._restored, as_reading(self.reading)
        with naming(self.path or "the sample EEG"):
            if self.path is None:
                table = sample_eeg()
            else:
                wanted = trained.get("channels") if self.columns is None else self.columns
                table = open_table(Path(self.path).expanduser(), reading, wanted)
            if channels := trained.get("channels"):
                sizes = trained.get("sensor_sizes", [len(channels)])
                choice = choose_like(table, self.columns, channels, sizes)
            else:
                choice = choose_sensors(table, self.columns)
            self._series = read_series(table, choice, reading, self.clock, trained.get("mean"))
            del table  # a text file's table is many times the size of its samples
            self._scale_and_split(self._series)
        return self._pairs()

    def setup(self, stage: str | None = None) -> None:
        super().setup(stage)
        self._serve_filter(None)

    @loader_hook
    def train_dataloader(self) -> Loader:
        if self.splits and self._own not in self._state["trained"]:  # a resumed fit adds its rows
            self._state["trained"] = [*self._state["trained"], self._own]
        return super().train_dataloader()

    def _adopt(self, state: dict[str, Any]) -> None:
        """Take a model's channels and scale, unless a checkpoint's apply or no names tell them."""
        unnamed = self.splits and None not in map(unnamed_position, self.recording.channels)
        if self.path is not None and not (self._restored or unnamed):
            self.load_state_dict(state)

    def _serve_filter(self, memory: int | None) -> None:
        if memory != self._memory:
            self._memory = memory
            self.splits = self.splits and self._pairs()

    def _scale_and_split(self, series: Series) -> None:
        samples, reach = series.signal.samples, self.taps + self.horizon - 1
        val_start, test_start = series.edges(self.test_fraction, self.val_fraction, reach)
        self._require("horizon", self.horizon)
        mean, scale = ([], []) if "mean" in self._restored else series.moments(test_start)
        mean, scale = self._remember("mean", mean), self._remember("scale", scale)
        self._remember("channels", list(series.channels))
        self._remember("sensor_sizes", list(series.sizes))
        self.recording = Recording(samples.squeeze(1), series.channels)
        self.sensor_sizes = series.sizes
        self.sensors = self.out_features = len(series.sizes)
        self.in_features = self.taps * self.sensors
        self.mean, self.scale = (
            samples.new_tensor(p).view(-1, 4).squeeze(0) for p in (mean, scale)
        )
        self._scaled = series.signal.scaled(mean, scale)
        self.signal = self._scaled.samples.squeeze(1)
        self._edges = {
            "train": (reach, val_start),
            "val": (val_start, test_start),
            "test": (test_start, len(samples)),
        }
        self._own: Stretch = remember(samples, scale, test_start) | {"fitted": val_start}
        earlier = self._remember("trained", [] if self._restored else [self._own])
        earlier = [stretch for stretch in earlier if stretch != self._own]
        # Validation rows have set the scale and chosen the checkpoint, so they are no test rows.
        parts = {"val": "fitted", "test": "rows"}
        self._seen = {
            name: recognise(earlier, samples, scale, part) for name, part in parts.items()
        }
        whole = ~self._scaled.targets(reach)[reach:val_start].isnan().flatten(1).any(1)
        if whole.sum() < reach + 2 and not self._restored:
            raise series.shortage(reach, val_start, reach, reach + 2, "training")

    def _pairs(self) -> Splits:
        reach = self.taps + self.horizon - 1
        windows = windows_of(self._scaled.samples, self.taps)
        targets = self._scaled.targets(reach + (self._memory or 0))
        usable = ~targets.isnan().flatten(1).any(1)
        edges = dict(self._edges)
        splits: Splits = {}
        if self._seen["test"][edges["test"][0] :].any():
            edges["predict"] = edges["test"]
        for split, (start, stop) in edges.items():
            x, y = windows[start - reach : stop - reach], targets[start:stop]
            kept = usable[start:stop]
            if split in self._seen:
                kept = kept & ~self._seen[split][start:stop]
            rows = torch.arange(start, stop, device="cpu")
            if self._memory is not None and kept.any() and not kept.all():
                y = y.masked_fill(~kept[:, None, None], torch.nan)
            elif not kept.all():
                x, y, rows = x[kept], y[kept], rows[kept]
            splits[split] = x, y
        self._predicted = rows
        return splits

    def _why_empty(self, split: str) -> str:
        start, stop = self._edges.get(split, self._edges["test"])
        if split in self._seen and self._seen[split][start:stop].any():
            return (
                f"{self.path}: the checkpoint was trained on the rows that are now the {split!r} "
                "part, so none can be scored. Give the same file and fractions, or a new recording"
            )
        if start == stop:
            return super()._why_empty(split)
        reach = self.taps + self.horizon - 1
        return f"{self.path}: {self._series.shortage(start, stop, reach, 1, f'the {split} part')}"

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        series, targets = self._series, self.splits.get("predict", self.splits["test"])[1]
        if outputs.shape != targets.shape:
            return None
        kept = ~targets.isnan().flatten(1).any(1)
        rows, forecasts = self._predicted[kept], outputs[kept] * self.scale + self.mean
        table: Columns = {"row": series.rows[rows.numpy()]}
        for prefix, values in (("predicted ", forecasts), ("true ", series.signal.samples[rows])):
            names = [prefix + name for name in distinct(series.channels)]
            table |= zip(names, series.of_channels(values).T, strict=True)
        return table


def sample_eeg() -> Table:
    cbook = import_whole("matplotlib.cbook")
    values = np.fromfile(str(cbook.get_sample_data("eeg.dat", asfileobj=False)), "<f8")
    return frame_table(pd.DataFrame(values.reshape(-1, 4), columns=["PG3", "PG5", "PG7", "PG9"]))
