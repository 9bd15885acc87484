"""A user's own table."""

from collections.abc import Sequence
from itertools import chain, groupby
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.data._download import existing
from qtorch.data._records import Records
from qtorch.data._sensors import by_sensor
from qtorch.lightning._data.base import Columns, Splits
from qtorch.lightning._data.labelled import canonical_labels
from qtorch.lightning._data.scaled import ScaledDataModule, as_quaternions
from qtorch.lightning._data.splitting import by_group, complete_splits

#: Columns by name or position, flat or in a list for each quaternion.
Grouped = Sequence[int | str | list[int | str]]


class TableDataModule(ScaledDataModule):
    r"""Examples from the rows of a table, for classification or regression.

    The file is read as :func:`~qtorch.data.load_recording` reads one. Each split is a random share
    of each class, the same in every run. A file without the label or the targets can only be
    predicted. Checkpoints store the classes and the scale.

    Args:
        path: delimited text, ``.xlsx`` or ``.npy``.
        inputs: columns, by name or position from 0, in a list for each quaternion: four are
            w, x, y, z, three a vector, two w and x, and one a real part. A flat list of more than
            four is grouped by sensor if its names differ only in their axis, as ``ax, ay, az`` do,
            and otherwise packed four to a quaternion. An input is ``(quaternions, 4)``.
        label: the column of each row's class, in words or numbers.
        targets: in place of a label, columns of numbers to fit, grouped as ``inputs`` are.
        window: make each example this many consecutive rows, ``(quaternions, window, 4)``. Windows
            do not overlap, have one label throughout, and take their last row's targets.
        split_by: a column, such as the person. All rows with one value in it go to the same split.
            Without it, neighbouring rows of a recording land in both training and test, so the
            test score is too optimistic.
        scaling: how to scale the inputs, by the training rows' statistics. ``"standard"`` gives
            each column mean 0 and variance 1. ``"length"`` divides each quaternion by its root mean
            square modulus, and so keeps directions, as an equivariant network needs. It refuses
            packed inputs, which have none. ``"none"`` leaves the values as they are.
        target_scaling: the same for targets. Losses and metrics are then in the scaled units.
        val_fraction: the share for validation.
        test_fraction: the share for testing.
        batch_size: examples in a batch. None makes each split one batch.
        reading: further options of :func:`~qtorch.data.load_recording`.

    Attributes:
        classes: the labels' names, in the order of their indices, after ``setup``.

    Example:
        >>> import pathlib, tempfile
        >>> from qtorch.lightning import TableDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "parts.csv")
        ...     _ = path.write_text("ax,ay,az,heat,kind\n" + "1,2,3,40,bolt\n4,5,6,70,nut\n" * 10)
        ...     data = TableDataModule(path, [["ax", "ay", "az"], ["heat"]], label="kind")
        ...     data.setup()
        >>> x, y = data.splits["predict"]  # every row, in the file's order
        >>> x[0].tolist(), data.classes[y[0]]
        ([[0.0, 1.0, 2.0, 3.0], [40.0, 0.0, 0.0, 0.0]], 'bolt')
    """

    def __init__(
        self,
        path: str | Path | None,
        inputs: Grouped,
        label: int | str | None = None,
        *,
        targets: Grouped | None = None,
        window: int | None = None,
        split_by: int | str | None = None,
        scaling: str = "none",
        target_scaling: str = "none",
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        batch_size: int | None = 64,
        reading: dict[str, Any] | None = None,
    ) -> None:
        super().__init__(scaling, target_scaling, val_fraction, test_fraction, batch_size)
        if path is None:
            raise ValueError("give the data's path, its inputs' columns, and its label or targets")
        if (label is None) == (targets is None):
            raise ValueError(
                "give either label, a column of classes, or targets, columns to fit, "
                f"got label={label!r} and targets={targets!r}. The config 'table' classifies; to "
                "fit numbers, use --config arrays --data TableDataModule"
            )
        if window is not None:
            check_count("window", window, 1)
        self.path, self.label, self.window, self.split_by = path, label, window, split_by
        self.inputs, self.reading = _groups("inputs", inputs), reading or {}
        if scaling == "length" and len(self.inputs[0]) > 4:
            raise ValueError(
                "scaling='length' keeps directions, but a flat list of inputs would be packed in "
                f"fours. Give a list for each sensor, as in [[ax, ay, az], [heat]], got {inputs}"
            )
        self.targets = [] if targets is None else _groups("targets", targets)

    def load(self) -> Splits:
        """Read the table, and return its scaled splits."""
        asked = self.inputs, self.targets, self.label
        records = Records(source := existing(self.path), self.reading, asked)
        answers = _flat(self.targets) if self.label is None else [self.label]
        answered = any(map(records.has, answers))
        self._unlabelled = None if answered else records.lacking(answers[0])
        for column in _flat(self.inputs):
            if not records.has(column):
                raise ValueError(f"inputs: {records.lacking(column)}")
        # This refuses a column that is named twice, such as a label among the inputs.
        records.positions(_flat(self.inputs) + (answers if answered else []))
        self._check_order([records.names(group) for group in self.inputs], source)
        x, y = _quaternions(records, self.inputs), None
        if self.targets and answered:
            self._remember("target_names", records.names(answers))
            y = _quaternions(records, self.targets)
        else:
            labels = canonical_labels(records.labels(answers[0]), source) if answered else None
            y = self._classes_of(labels, source)
        groups = strata = torch.zeros(len(x), dtype=torch.int64, device="cpu")
        if self.split_by is not None and (answered or records.has(self.split_by)):
            if not records.has(self.split_by):
                raise ValueError(records.lacking(self.split_by))
            groups = torch.from_numpy(
                np.unique(records.labels(self.split_by), return_inverse=True)[1]
            )
        strata = strata if y is None or self.targets else y
        last = torch.arange(len(x), device="cpu")
        if self.window is not None:
            last = _window_ends(groups, strata, self.window, source)
            x = x.unfold(0, self.window, 1)[last - self.window + 1].mT
        self._row_keys = {"row" if self.window is None else "last row": last}
        if y is None:
            return self._scaled_splits(x, None, {}, source)
        if self.split_by is None:
            everything = {"train": torch.arange(len(x), device="cpu")}
            rows = complete_splits(everything, strata[last], self.val_fraction, self.test_fraction)
        else:
            rows = by_group(groups[last], self.val_fraction, self.test_fraction)
        return self._scaled_splits(x, y[last], rows, source)

    def _check_order(self, names: list[list[str]], source: Path) -> None:
        """Refuse the checkpoint's columns in another order. Columns of other names are allowed."""
        trained = self._remember("input_names", names)
        if names != trained and sorted(chain(*names)) == sorted(chain(*trained)):
            raise ValueError(
                f"{source}: the checkpoint was trained on the inputs {trained}, not {names}"
            )

    def _target_columns(self, values: Tensor) -> Columns:
        numbered = [values.new_ones(len(group)) for group in self.targets]
        filled = torch.cat([as_quaternions(group) for group in numbered]).bool()
        return dict(zip(self.state_dict()["target_names"], values[:, filled].T, strict=True))


def _groups(name: str, columns: Grouped) -> list[list[int | str]]:
    if isinstance(columns, str) or not columns:
        raise ValueError(f"{name} must be a list of columns, got {columns!r}")
    flat = [column for column in columns if isinstance(column, int | str)]
    if len(flat) == len(columns):
        sensors = by_sensor([str(column) for column in flat])
        return [[*sensor] for sensor in sensors] if sensors else [flat]
    groups = [[each] if isinstance(each, int | str) else list(each) for each in columns]
    if not all(1 <= len(group) <= 4 for group in groups):
        raise ValueError(f"each list in {name} is a quaternion, of 1 to 4 columns, got {columns}")
    return groups


def _flat(groups: list[list[int | str]]) -> list[int | str]:
    return [column for group in groups for column in group]


def _quaternions(records: Records, groups: list[list[int | str]]) -> Tensor:
    values = torch.from_numpy(records.numbers(_flat(groups)).copy())
    return torch.cat([as_quaternions(part) for part in values.split([*map(len, groups)], 1)], 1)


def _window_ends(groups: Tensor, labels: Tensor, window: int, source: Path) -> Tensor:
    """The last row of each window."""
    ends: list[int] = []
    start = 0
    for _, run in groupby(zip(groups.tolist(), labels.tolist(), strict=True)):
        stop = start + len(list(run))
        ends += range(start + window - 1, stop, window)
        start = stop
    if not ends:
        raise ValueError(
            f"{source} is too short for a window: {window} rows in a row, of one label and group"
        )
    return torch.tensor(ends, device="cpu")
