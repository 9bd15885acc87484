"""A user's own table."""

import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.checks import check_count
from qtorch.data._clocks.timeline import Timeline
from qtorch.data._download import existing
from qtorch.data._records import Records
from qtorch.lightning._data.base import Columns, Splits
from qtorch.lightning._data.columns import (
    Grouped,
    check_same_columns,
    flat,
    grouped_columns,
    quaternions_of,
)
from qtorch.lightning._data.filling import filled
from qtorch.lightning._data.held_out import Examples
from qtorch.lightning._data.labelled import look_of
from qtorch.lightning._data.neighbours import is_sorted, memory
from qtorch.lightning._data.plans import (
    Plan,
    at_random,
    by_groups,
    divides_a_source,
    in_time,
    runs_of,
)
from qtorch.lightning._data.scaled import ScaledDataModule, as_quaternions
from qtorch.lightning._data.splitting import (
    SPARE,
    TEST,
    TRAIN,
    VAL,
    Indices,
    Roles,
    by_group,
    by_row,
    of_rows,
)


class TableDataModule(ScaledDataModule):
    r"""Examples from the rows of a table, for classification or regression.

    The file is read as :func:`~qtorch.data.load_recording` reads one. Independent rows are split
    at random within each class, the same in every run. A log is split in whole runs of a label, or
    in blocks: that is a table with a clock, with windows, or whose rows are like their neighbours.
    A file without the label or the targets can only be predicted. Checkpoints store the columns'
    names, the window, the classes, the scale, and a fingerprint of each row, so that none is scored
    once trained on.

    Args:
        path: delimited text, ``.xlsx`` or ``.npy``.
        inputs: columns, by name or position from 0, in a list for each quaternion: four are
            w, x, y, z, three a vector, two w and x, and one a real part. A flat list of more than
            four is grouped by sensor if its names differ only in their axis, as ``ax, ay, az`` do,
            and otherwise packed four to a quaternion. An input is ``(quaternions, 4)``.
        label: the column of each row's class, in words or numbers.
        targets: in place of a label, columns of numbers to fit, grouped as ``inputs`` are.
        window: make each example this many rows in the clock's order, ``(quaternions, window, 4)``.
            Windows do not overlap, span no hole in the clock, have one label throughout, and take
            their last row's targets.
        split_by: a column, such as the person. All rows with one value in it go to the same split,
            so the test score is that for a new person.
        scaling: how to scale the inputs, by the training rows' statistics. ``"standard"`` gives
            each column mean 0 and variance 1. ``"length"`` divides each quaternion by its root mean
            square modulus, and so keeps directions, as an equivariant network needs. It refuses
            packed inputs, which have none. ``"none"`` leaves the values as they are.
        target_scaling: the same for targets. Losses and metrics are then in the scaled units.
        val_fraction: the share for validation.
        test_fraction: the share for testing.
        batch_size: examples in a batch. None makes each split one batch.
        reading: further options of :func:`~qtorch.data.load_recording`.
        lookalikes: labels such as ``Cat`` and ``cat`` are an error, unless this is ``"merge"``,
            which makes them one class, or ``"keep"``, which leaves them two.
        all_new: your word that a checkpoint has seen none of this data, where it cannot tell.
        clock: the column that tells the time, or ``"none"`` to take the rows as they stand. By
            default it is found as a recording's is.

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
        lookalikes: str = "refuse",
        all_new: bool = False,
        clock: int | str | None = None,
    ) -> None:
        super().__init__(
            scaling, target_scaling, val_fraction, test_fraction, batch_size, lookalikes, all_new
        )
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
        self.inputs, self.reading = grouped_columns("inputs", inputs), reading or {}
        self.clock = clock
        if scaling == "length" and len(self.inputs[0]) > 4:
            raise ValueError(
                "scaling='length' keeps directions, but a flat list of inputs would be packed in "
                f"fours. Give a list for each sensor, as in [[ax, ay, az], [heat]], got {inputs}"
            )
        self.targets = [] if targets is None else grouped_columns("targets", targets)

    def load(self) -> Splits:
        """Read the table, and return its scaled splits."""
        asked = self.inputs, self.targets, self.label
        records = Records(source := existing(self.path), self.reading, asked)
        self._require("window", self.window)
        self._check_task(not self.targets, source)
        inputs, answers = self._columns(records, source)
        values, y = records.numbers(inputs), None
        if not (self.targets and answers):
            cells = self._canonical(records.labels(answers[0]), source) if answers else None
            y = self._classes_of(cells, source)
        labels = np.zeros(len(values), np.intp) if y is None else y.numpy()
        column = self._group_column(records, bool(answers))
        groups, codes = (0 * labels, None) if column is None else _people(records.labels(column))
        used = inputs + answers + (records.positions([column]) if column is not None else [])
        timeline = records.timeline(used, self.clock, values, groups, (self.window or 1) > 1)
        windows = np.arange(len(values))[:, None]
        if self.window is not None:
            runs = runs_of(labels[timeline.order], timeline.stretches)
            windows = _windows(timeline.order, runs, self.window)
        if not len(windows):
            raise ValueError(
                f"{source} is too short for a window: {self.window} rows of one label and group, "
                "with no hole in the clock"
            )
        last = windows[:, -1]
        self._row_keys = {"row" if self.window is None else "last row": last}
        roles = np.full(len(last), TEST, np.int8)
        targets: NDArray[Any] = records.numbers(answers) if self.targets and answers else labels
        if answers:
            examples = values[windows].reshape(len(last), -1)
            if self.split_by is None:
                sources = [each[last] for each in records.sources(used)]
                plan = self._plan(
                    examples, labels[last], targets[last], timeline.of_rows(last), sources
                )
            else:
                fractions = self.val_fraction, self.test_fraction
                plan = by_groups(examples, labels[last], groups[last], fractions)
            known = Examples(
                values,
                labels,
                lambda: self._released(values, labels, groups),
                windows,
                groups=None if codes is None else codes[groups[last]],
            )
            roles = self._roles(plan, known)
            self._check_split(roles, labels[last], groups[last], source)
        row_roles = of_rows(roles, windows, len(values))
        x = self._examples(filled(values, timeline, row_roles), windows)
        if self.targets and answers:
            self._filled_targets = torch.from_numpy(np.isnan(targets[last]))
            roles = np.where(np.isnan(targets[last]).any(1) & (roles != TRAIN), SPARE, roles)
            y = quaternions_of(filled(targets, timeline, row_roles), self.targets)
        return self._scaled_splits(x, None if y is None else y[last], self._rows(roles), source)

    def _columns(self, records: Records, source: Path) -> tuple[list[int], list[int]]:
        """The positions of the inputs, and of the label or the targets if the file has them."""
        inputs = self._by_name(records, "input", self.inputs)
        answers = self._by_name(records, "target", self.targets or [[self.label or 0]])
        present = [*filter(records.has, answers)]
        answered = not all(map(records.is_blank, present))
        why = (
            f"{source}: the column {answers[0]!r} is empty"
            if present
            else records.lacking(answers[0])
        )
        self._unlabelled = None if answered else why
        for column in inputs:
            if not records.has(column):
                advice = ". To use others than the checkpoint's, name them" * bool(self._restored)
                raise ValueError(f"inputs: {records.lacking(column)}{advice}")
        # This refuses a column that is named twice, such as a label among the inputs.
        positions = records.positions(inputs + (answers if answered else []))
        names = iter(records.names(inputs))
        grouped = [[next(names) for _ in group] for group in self.inputs]
        check_same_columns("inputs", self._remember("input_names", grouped), grouped, source)
        if answered:
            trained = self._remember("target_names", records.names(answers))
            check_same_columns("targets", [trained], [records.names(answers)], source)
        return positions[: len(inputs)], positions[len(inputs) :]

    def _by_name(
        self, records: Records, kind: str, groups: list[list[int | str]]
    ) -> list[int | str]:
        """The columns, with the names that a checkpoint has for those given by position."""
        given = flat(groups)
        names = np.hstack(self._restored.get(f"{kind}_names", [[]])).tolist()
        then = self._remember(f"{kind}_columns", [*map(str, given)])
        if len(names) != len(given):
            return given
        if then != [*map(str, given)] and all(c.isdecimal() for c in (*then, *map(str, given))):
            # Other positions than in training may follow the columns, or ask for others.
            if not all(map(records.has, given)) or all(map(records.is_named, given, names)):
                return given
            raise ValueError(
                f"{self.path}: the checkpoint was trained on the {kind}s {names}, but the "
                f"positions {given} hold {records.names(given)}. Give the columns by name"
            )
        return [records.found(column, name) for column, name in zip(given, names, strict=True)]

    def _group_column(self, records: Records, answered: bool) -> int | str | None:
        column = self.split_by
        if column is not None and self._restored.get("split_by", [None])[0] == str(column):
            column = records.found(column, self._restored["split_by"][1])
        if column is None or not (answered or records.has(column)):
            return None
        if not records.has(column):
            raise ValueError(records.lacking(column))
        self._remember("split_by", [str(column), *records.names([column])])
        return column

    def _plan(
        self,
        values: NDArray[Any],
        labels: Indices,
        answers: NDArray[Any],
        timeline: Timeline,
        sources: list[Indices],
    ) -> Plan:
        fractions = self.val_fraction, self.test_fraction
        # A split by release 0.2.0 was at random, which was honest unless neighbours are alike.
        at_random_then = self._restored.get("training_digest") is not None
        is_log = timeline.timed or self.window is not None
        by_target = bool(self.targets) and is_sorted(answers[timeline.order])
        if (is_log and not at_random_then) or memory(values, labels, timeline.order, by_target):
            plan = in_time(values, labels, timeline, fractions, self.window or 1)
        else:
            plan = at_random(values, labels, fractions)
        # The coarsest comes first, as a person's trials lie within that person's rows.
        for codes in () if at_random_then else sorted(sources, key=np.max):
            if divides_a_source(plan, labels, answers, codes):
                return by_groups(values, labels, codes, fractions)
        return plan

    def _check_split(self, roles: Roles, labels: Indices, groups: Indices, source: Path) -> None:
        if self._restored:
            return
        trains = self.val_fraction + self.test_fraction < 1
        wanted = {TRAIN: trains, VAL: self.val_fraction, TEST: self.test_fraction}
        if self.split_by is not None and any(f and r not in roles for r, f in wanted.items()):
            raise ValueError(
                f"{source}: {len(np.unique(groups))} groups are too few for each split to have its "
                "own, with every class in training. Add groups, or set val_fraction or "
                "test_fraction to 0, or do without split_by"
            )
        if trains and not self.targets:
            remedy = f"Their runs are shorter than the window of {self.window}: lower that"
            self._check_classes_train(
                range(len(self.classes)), labels[roles == TRAIN], source, remedy
            )

    def _examples(self, values: NDArray[np.float64], windows: Indices) -> Tensor:
        x = quaternions_of(values, self.inputs)
        return x if self.window is None else x[windows].transpose(1, 2)

    def _released(
        self, values: NDArray[np.float64], labels: Indices, groups: Indices
    ) -> tuple[Roles, bytes]:
        """The rows' roles in release 0.2.0, which knew no clock, and its training examples."""
        windows = _windows(np.arange(len(values)), runs_of(labels, groups), self.window or 1)
        last, fractions = windows[:, -1], (self.val_fraction, self.test_fraction)
        if not len(last):
            return np.empty(0, np.int8), b""
        if self.split_by is None:
            roles = by_row(labels[last], *fractions)
        else:
            roles = by_group(groups[last], *fractions)
        trained = self._examples(values, windows)[roles == TRAIN]
        return of_rows(roles, windows, len(values)), trained.numpy().tobytes()

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        table = super()._tabulate(outputs)
        if table and self.targets and not self._unlabelled:
            names = self.state_dict()["target_names"]
            for name, gaps in zip(names, self._filled_targets.T, strict=True):
                table[f"true {name}"] = table[f"true {name}"].masked_fill(gaps, torch.nan)
        return table

    def _target_columns(self, values: Tensor) -> Columns:
        numbered = [values.new_ones(len(group)) for group in self.targets]
        filled = torch.cat([as_quaternions(group) for group in numbered]).bool()
        return dict(zip(self.state_dict()["target_names"], values[:, filled].T, strict=True))


def _people(cells: list[str]) -> tuple[Indices, Indices]:
    """Each row's group, and a number for each group that is the same in every file."""
    names, rows = np.unique(cells, return_inverse=True)
    looks = [look_of(name) for name in names.tolist()]  # Ann and ann are one person
    numbers = {look: n for n, look in enumerate(dict.fromkeys(looks))}
    codes = [zlib.crc32(look.encode(errors="replace")) for look in numbers]
    return np.array([numbers[look] for look in looks])[rows], np.array(codes)


def _windows(order: Indices, runs: Indices, window: int) -> Indices:
    """The rows ``(windows, window)`` that fill each run from its start."""
    sizes = np.bincount(runs)
    places = np.arange(len(runs)) - (sizes.cumsum() - sizes)[runs]
    return order[places < (sizes - sizes % window)[runs]].reshape(-1, window)
