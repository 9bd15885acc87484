"""What data modules of labelled rows share: their classes, and their table of predictions."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule

_NO_CLASSES = "the data has no classes: its targets are numbers to fit, or setup() has not run"


class LabelledDataModule(StatefulDataModule):
    """Rows that each have a class or a target, or neither if they are only to be predicted."""

    #: The classes' names, in the order of their indices.
    classes: Sequence[str] = ()
    #: Columns that tell the predicted rows apart.
    _row_keys: Columns
    #: Why the rows have no targets, if they have none.
    _unlabelled: str | None = None

    @property
    def num_classes(self) -> int:
        """The number of classes, after ``setup``."""
        if not self.classes:
            raise ValueError(self._why_empty("train") if self._unlabelled else _NO_CLASSES)
        return len(self.classes)

    def _why_empty(self, split: str) -> str:
        if self._unlabelled is None:
            return super()._why_empty(split)
        return f"{self._unlabelled}. Without targets it can only be predicted, from a checkpoint"

    def _indices(self, labels: Sequence[str] | None, source: object) -> Tensor | None:
        """Each label's class. A checkpoint's classes keep their numbers."""
        self.classes = self._kept("classes", sorted({*(labels or ())}, key=_numbers_by_value))
        if labels is None:
            return None
        index = {name: n for n, name in enumerate(self.classes)}
        if unknown := sorted({*labels} - index.keys()):
            raise ValueError(
                f"{source} has the classes {unknown[:10]}, which are not among the checkpoint's "
                f"{list(self.classes)[:30]}"
            )
        return torch.tensor([index[label] for label in labels], device="cpu")

    def _splits(self, x: Tensor, y: Tensor | None, rows: dict[str, Tensor]) -> Splits:
        """Without targets, all rows are for prediction."""
        if y is None:
            return dict.fromkeys(("train", "val", "test"), (x[:0],)) | {"predict": (x,)}
        return {split: (x[part], y[part]) for split, part in rows.items()}

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        if not self.classes or outputs.shape[1:] != (len(self.classes),):
            return None
        table = self._row_keys | {"predicted": [self.classes[n] for n in outputs.argmax(1)]}
        for labels in self.splits.get("predict", self.splits["test"])[1:]:
            table["true"] = [self.classes[n] for n in labels]
        names = [f"probability of {name}" for name in self.classes]
        return table | dict(zip(names, outputs.float().softmax(1).T, strict=True))


def split_names(rows: dict[str, Tensor], count: int) -> list[str]:
    """The split that each row is in."""
    names = {row: split for split, part in rows.items() for row in part.tolist()}
    return [names[row] for row in range(count)]


def _numbers_by_value(label: str) -> tuple[float, str]:
    return int(label) if label.removeprefix("-").isdecimal() else math.inf, label
