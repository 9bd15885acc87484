"""What data modules of labelled rows share: their classes, and their table of predictions."""

import math
import re
from collections.abc import Sequence
from unicodedata import category, normalize

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch.lightning._data.base import Columns, Splits, StatefulDataModule

_NO_CLASSES = (
    "the data has no classes: setup() has not run, or its targets are numbers to fit, which need "
    "a QuaternionRegressor, as in the config 'arrays'"
)


class LabelledDataModule(StatefulDataModule):
    """Rows that each have a class or a target, or neither if they are only to be predicted."""

    #: The classes' names, in the order of their indices.
    classes: Sequence[str] = ()
    #: What becomes of labels such as ``Cat`` and ``cat``.
    lookalikes = "refuse"
    #: Columns that tell the predicted rows apart.
    _row_keys: Columns
    #: Why the rows have no targets, if they have none.
    _unlabelled: str | None = None

    @property
    def num_classes(self) -> int:
        """The number of classes, after ``setup``."""
        if error := getattr(self.splits, "error", None):
            raise error
        if not self.classes:
            raise ValueError(self._why_empty("train") if self._unlabelled else _NO_CLASSES)
        return len(self.classes)

    def _why_empty(self, split: str) -> str:
        if self._unlabelled is None:
            return super()._why_empty(split)
        return f"{self._unlabelled}. Data without labels or targets can only be predicted"

    def _classes_of(self, labels: Sequence[str] | None, source: object) -> Tensor | None:
        """Each label's class. A checkpoint's classes keep their numbers."""
        check_option("lookalikes", self.lookalikes, ("refuse", "merge", "keep"))
        spelled = self._spellings({*(labels or ())}, source)
        self.classes = self._remember("classes", sorted({*spelled.values()}, key=_numbers_by_value))
        if labels is None:
            return None
        index = {name: n for n, name in enumerate(self.classes)}
        if unknown := sorted({*spelled.values()} - index.keys()):
            raise ValueError(
                f"{source} has the classes {unknown[:10]}, which are not among the checkpoint's "
                f"{list(self.classes)[:30]}"
            )
        return torch.tensor([index[spelled[label]] for label in labels], device="cpu")

    def _spellings(self, labels: set[str], source: object) -> dict[str, str]:
        """The name of each label's class."""
        names = {label: normalize("NFC", label) for label in labels}  # Macs split off accents
        if self.lookalikes == "keep":
            return names
        trained = self._restored.get("classes", ())
        alike: dict[str, list[str]] = {}
        for name in trained or sorted({*names.values()}):
            alike.setdefault(look_of(name), []).append(name)
        for label, name in sorted(names.items()):
            first, *others = alike.get(look_of(name), [name])
            if others and not trained and self.lookalikes == "refuse":
                raise ValueError(
                    f"{source}: the labels {first!r} and {others[0]!r} look alike. Set the option "
                    "lookalikes to 'merge' if they are one class, or to 'keep' if they are two"
                )
            names[label] = name if others and trained else first
        return names

    def _canonical(self, labels: Sequence[str], source: object) -> list[str]:
        """Spell 1.0 as 1, and refuse labels as varied as measurements."""
        names = {label: re.sub(r"^(-?\d+)\.0*$", r"\1", label.strip()) for label in set(labels)}
        if len(names) > max(len(labels) / 2, 20, len(self._restored.get("classes", ()))):
            raise ValueError(
                f"{source}: {len(labels)} rows have {len(names)} different labels, so these are no "
                "classes. To fit numbers, give a table targets, or arrays labels=False"
            )
        return [names[label] for label in labels]

    def _check_classes_train(
        self, labels: ArrayLike, trained: ArrayLike, source: object, remedy: str
    ) -> None:
        if lost := [self.classes[n] for n in np.setdiff1d(labels, trained)]:
            raise ValueError(f"{source}: no example of the classes {lost[:10]} trains. {remedy}")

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


def look_of(label: str) -> str:
    """The label without its case, its spacing, unseen characters, a full stop or idle zeros."""
    seen = "".join(c for c in normalize("NFKC", label) if category(c) != "Cf" and c != "\0")
    look = " ".join(seen.casefold().split()).rstrip(".")
    # A spreadsheet saves 007 as 7, and 0.50 as 0.5 or 0,5.
    if number := re.fullmatch(r"(-?)(\d++)(?:[.,](\d*+))?", look):
        sign, whole, decimals = number.groups("")
        return f"{sign}{whole.lstrip('0') or 0}.{decimals.rstrip('0')}".rstrip(".")
    return look or label


def _numbers_by_value(label: str) -> tuple[float, str]:
    return int(label) if label.removeprefix("-").isdecimal() else math.inf, label
