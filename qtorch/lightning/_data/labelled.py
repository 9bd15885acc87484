"""What data modules of labelled rows share: their classes, and their table of predictions."""

import math
import warnings
import zlib
from collections.abc import Sequence
from unicodedata import normalize

import torch
from torch import Tensor

from qtorch.lightning._data.base import Columns, Loader, Splits, StatefulDataModule

_NO_CLASSES = (
    "the data has no classes: setup() has not run, or its targets are numbers to fit, which need "
    "a QuaternionRegressor, as in the config 'arrays'"
)
_OTHER_DATA = "the checkpoint was trained on other data, or on another split of it"


class LabelledDataModule(StatefulDataModule):
    """Rows that each have a class or a target, or neither if they are only to be predicted."""

    #: The classes' names, in the order of their indices.
    classes: Sequence[str] = ()
    #: Columns that tell the predicted rows apart.
    _row_keys: Columns
    #: Why the rows have no targets, if they have none.
    _unlabelled: str | None = None
    #: The training rows' checksum, set only if the splits are random and differ from a
    #: checkpoint's. The held-out rows may then be ones that the checkpoint was trained on.
    _new_digest: int | None = None

    @property
    def num_classes(self) -> int:
        """The number of classes, after ``setup``."""
        if not self.classes:
            raise ValueError(self._why_empty("train") if self._unlabelled else _NO_CLASSES)
        return len(self.classes)

    def train_dataloader(self) -> Loader:
        if self._new_digest is not None:
            message = f"{_OTHER_DATA}, so the new validation and test rows may not be new to it"
            warnings.warn(message, stacklevel=1)
            self._state["training_digest"], self._new_digest = self._new_digest, None
        return super().train_dataloader()

    def _evaluation_loader(self, split: str) -> Loader:
        if self._new_digest is None or (self.trainer and self.trainer.state.fn == "fit"):
            return super()._evaluation_loader(split)
        warnings.warn(
            f"{_OTHER_DATA}, so all {len(self.splits['predict'][0])} examples are scored. Any "
            "that it was trained on flatter the score",
            stacklevel=1,
        )
        return super()._evaluation_loader("predict")

    def _note_training(self, examples: bytes, rows: dict[str, Tensor], at_random: bool) -> None:
        """Store the training examples' checksum, and notice if a checkpoint's is another."""
        digest = zlib.crc32(examples)
        same = self._remember("training_digest", digest) == digest
        self._new_digest = digest if at_random and not same else None
        if at_random and same:
            names = {row: split for split, part in rows.items() for row in part.tolist()}
            self._row_keys["split"] = [names[row] for row in range(len(names))]

    def _why_empty(self, split: str) -> str:
        if self._unlabelled is None:
            return super()._why_empty(split)
        return f"{self._unlabelled}. Data without labels or targets can only be predicted"

    def _classes_of(self, labels: Sequence[str] | None, source: object) -> Tensor | None:
        """Each label's class. A checkpoint's classes keep their numbers."""
        labels = labels and [normalize("NFC", label) for label in labels]  # Macs split off accents
        self.classes = self._remember("classes", sorted({*(labels or ())}, key=_numbers_by_value))
        if labels is None:
            return None
        _warn_of_lookalikes(self.classes, source)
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


def canonical_labels(labels: Sequence[str], source: object) -> list[str]:
    """Spell 1, 1.0 and 01 as one class, and refuse labels so varied that they are measurements."""
    names = {}
    for label in set(labels):
        whole, _, decimals = label.strip().partition(".")
        is_integer = whole.removeprefix("-").isdecimal() and not decimals.strip("0")
        names[label] = str(int(whole)) if is_integer else label.strip()
    if len(names) > max(len(labels) / 2, 20):
        raise ValueError(
            f"{source}: {len(labels)} rows have {len(names)} different labels, so these are no "
            "classes. To fit numbers, give a table targets, or arrays labels=False"
        )
    return [names[label] for label in labels]


def _warn_of_lookalikes(classes: Sequence[str], source: object) -> None:
    first: dict[str, str] = {}
    for name in classes:
        other = first.setdefault(normalize("NFKC", name).casefold().rstrip(".\0"), name)
        if other != name:
            message = f"{source}: {other!r} and {name!r} look alike, but count as two classes"
            warnings.warn(message, stacklevel=1)
            return


def _numbers_by_value(label: str) -> tuple[float, str]:
    return int(label) if label.removeprefix("-").isdecimal() else math.inf, label
