"""A user's own arrays."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.checks import check_option
from qtorch.data._arrays import read_arrays
from qtorch.data._download import existing
from qtorch.data._outliers import refuse_codes
from qtorch.data._records import NO_LABEL
from qtorch.lightning._data.base import Columns, Splits
from qtorch.lightning._data.images import centred
from qtorch.lightning._data.neighbours import is_sorted
from qtorch.lightning._data.plans import of_arrays
from qtorch.lightning._data.scaled import ScaledDataModule, as_quaternions

_LAYOUTS = ("quaternions", "series", "images", "real")


class ArrayDataModule(ScaledDataModule):
    """Examples from the arrays of a NumPy ``.npz`` file, for classification or regression.

    The file holds the inputs ``x`` and the targets ``y``, each with a row for each of n examples.
    Or it holds its own splits, as ``x_train``, ``y_train``, ``x_val``, ``y_val``, ``x_test`` and
    ``y_test``. A split that it lacks is a random share of each class, the same in every run. But
    examples that overlap, or are like their neighbours, were cut from a series, and are split in
    whole runs or blocks. A file without targets can only be predicted. Checkpoints store the
    layout, the classes, the scale, and each example's fingerprint, so that none that was trained on
    is scored.

    Args:
        path: the file.
        inputs: the inputs' name, in place of ``x``.
        target: the targets' name, in place of ``y``.
        layout: what the inputs are.

            - ``"quaternions"``: ``(n, *, 4)`` in the order w, x, y, z, or vectors ``(n, *, 3)``.
              Plain features ``(n, k)`` are packed four to a quaternion.
            - ``"series"``: ``(n, time, 3 k)`` from k sensors, each served as ``(k, time, 4)``.
            - ``"images"``: ``(n, H, W)``, ``(n, H, W, C)`` or ``(n, C, H, W)``, with C up to 4,
              each served as ``(C, H, W)``. Bytes are mapped to the range from −2 to 2.
            - ``"real"``: anything, served as it is.

            Under the first two, targets that are not classes are read as quaternions too.
        labels: whether the targets are classes. By default they are if each row has one whole
            number or word.
        scaling: how to scale each channel, which is an index of the dimension after the rows, by
            the training rows' statistics. ``"standard"`` gives each component mean 0 and variance
            1. ``"length"`` divides by the root mean square modulus, and so keeps directions, as an
            equivariant network needs. ``"none"`` leaves the values as they are.
        target_scaling: the same for targets. Losses and metrics are then in the scaled units.
        val_fraction: the share for validation.
        test_fraction: the share for testing.
        batch_size: rows in a batch. None makes each split one batch.
        lookalikes: labels such as ``Cat`` and ``cat`` are an error, unless this is ``"merge"``,
            which makes them one class, or ``"keep"``, which leaves them two.
        all_new: your word that a checkpoint has seen none of this data, where it cannot tell.
        keep_outliers: under the first two layouts, a code for a lost reading, such as −9999 far
            from all other values, is an error unless this is set.

    Attributes:
        classes: the labels' names, in the order of their indices, after ``setup``.

    Example:
        >>> import tempfile
        >>> import numpy as np
        >>> from qtorch.lightning import ArrayDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     np.savez(f"{folder}/moves.npz", x=np.ones((40, 50, 6)), y=["wave", "clap"] * 20)
        ...     data = ArrayDataModule(f"{folder}/moves.npz", layout="series")
        ...     data.setup()
        >>> data.classes, data.splits["train"][0].shape  # 70% of the rows, and two sensors
        (['clap', 'wave'], torch.Size([28, 2, 50, 4]))
    """

    def __init__(
        self,
        path: str | Path | None,
        inputs: str = "x",
        target: str = "y",
        *,
        layout: str = "quaternions",
        labels: bool | None = None,
        scaling: str = "none",
        target_scaling: str = "none",
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        batch_size: int | None = 64,
        lookalikes: str = "refuse",
        all_new: bool = False,
        keep_outliers: bool = False,
    ) -> None:
        super().__init__(
            scaling, target_scaling, val_fraction, test_fraction, batch_size, lookalikes, all_new
        )
        check_option("layout", layout, _LAYOUTS)
        self.path, self.inputs, self.target = path, inputs, target
        self.layout, self.labels, self._quaternions = layout, labels, layout in _LAYOUTS[:2]
        self.keep_outliers = keep_outliers

    def load(self) -> Splits:
        """Read the file, and return its scaled splits."""
        if self.path is None:
            raise ValueError("give the data's path: an .npz file with the arrays x and y")
        self._require("layout", self.layout)
        pairs = read_arrays(source := existing(self.path), self.inputs, self.target)
        inputs, targets = zip(*pairs.values(), strict=True)
        for name, arrays in ((self.inputs, inputs), (self.target, targets)):
            shapes = dict(zip(pairs, (getattr(a, "shape", None) for a in arrays), strict=True))
            if len({shape and shape[1:] for shape in shapes.values()}) > 1:
                raise ValueError(f"{source}: {name} must be alike in all splits, got {shapes}")
        x = self._laid_out(self.inputs, stacked := np.concatenate(inputs), self.layout)
        width = inputs[0].shape[-1]
        if inputs[0].ndim == 2 and (trained := self._remember("input_width", width)) != width:
            raise ValueError(
                f"{source}: the checkpoint was trained on {trained} numbers a row, not {width}"
            )
        y = self._targets(None if targets[0] is None else np.concatenate(targets))
        if self._quaternions and not self.keep_outliers:
            for split, (readings, answers) in pairs.items():
                part = "" if split == "all" else f"_{split}"
                refuse_codes(f"{source}: {self.inputs}{part}", readings)
                if answers is not None and not self.classes:
                    refuse_codes(f"{source}: {self.target}{part}", answers)
        self._row_keys = {"row": range(len(x))}
        if y is None:
            self._unlabelled = (
                f"{source} has no array {self.target!r}, which the option target names"
            )
            return self._scaled_splits(x, None, {}, source)
        parts = torch.arange(len(x), device="cpu").split([len(part) for part in inputs])
        given = {split.replace("all", "train"): p for split, p in zip(pairs, parts, strict=True)}

        def summed(train: Tensor) -> bytes:
            return (x[train] if len(train) else x).numpy().tobytes()

        # A copy of an example may have been saved with fewer digits.
        if sizes := [part.itemsize for part in inputs if part.dtype.kind == "f"]:
            stacked = stacked.astype(f"f{max(min(sizes), 4)}", copy=False)
        pool = y[given.get("train", parts[0])].numpy()
        planner = partial(of_arrays, by_target=y.is_floating_point() and is_sorted(pool))
        rows = self._split_rows(stacked, y, given, source, summed, planner)
        if "test" in given:
            rows["predict"], self._row_keys = given["test"], {"row": range(len(given["test"]))}
        return self._scaled_splits(x, y, rows, source)

    def _targets(self, y: NDArray[Any] | None) -> Tensor | None:
        if y is None:
            return self._classes_of(None, self.path)
        words, single = y.dtype.kind in "US", y.size == len(y)
        whole = words or y.dtype.kind != "f" or bool((y == y.round()).all())
        labels = self.labels
        if labels is None:
            labels = single and whole and "target_shape" not in self._restored
        self._check_task(labels, self.path)
        if (labels and not single) or (words and not labels):
            raise ValueError(
                f"{self.path}: {self.target} must have one label a row, or else numbers to fit, "
                f"got {y.dtype} {y.shape}"
            )
        if labels:
            cells = y.ravel().astype(str).tolist()
            if missing := [cell for cell in set(cells) if NO_LABEL.fullmatch(cell.strip())]:
                raise ValueError(
                    f"{self.path}: {self.target} has {min(missing)!r} where a label is missing: "
                    "fill it in, or remove those rows"
                )
            return self._classes_of(self._canonical(cells, self.path), self.path)
        self._remember("target_width", y.shape[-1] if y.ndim > 1 else 1)
        layout = "quaternions" if self._quaternions else "real"
        return self._laid_out(self.target, y.reshape(len(y), -1) if single else y, layout)

    def _laid_out(self, name: str, array: NDArray[Any], layout: str) -> Tensor:
        is_bytes, narrow = array.dtype == np.uint8, array.dtype.itemsize <= 4
        x = torch.from_numpy(array.astype(np.float32 if narrow else np.float64, copy=False))
        if layout == "real" and x.ndim > 1:
            return x
        if layout == "quaternions" and x.ndim == 2:
            return as_quaternions(x)
        if layout == "quaternions" and x.ndim > 2 and x.shape[-1] in (3, 4):
            return as_quaternions(x)[..., 0, :]
        if layout == "series" and x.ndim == 3 and x.shape[-1] % 3 == 0:
            return as_quaternions(x.unflatten(-1, (-1, 3)))[..., 0, :].transpose(1, 2)
        if layout == "images" and (x.ndim == 3 or (x.ndim == 4 and min(x.shape[1::2]) <= 4)):
            x = x.unsqueeze(1) if x.ndim == 3 else x.movedim(-1, 1) if x.shape[-1] <= 4 else x
            return centred(x) if is_bytes else x
        raise ValueError(
            f"{self.path}: {name} has shape {array.shape}, which does not fit the layout "
            f"{layout!r}. The layouts are quaternions (n, *, 4 or 3), "
            "series (n, time, 3 × sensors), images (n, H, W, C) and real (n, *)"
        )

    def _target_columns(self, values: Tensor) -> Columns:
        width = self.state_dict()["target_width"]
        if self._quaternions:  # without the zeros that filled them up
            packed = values.flatten(-2) if width > 4 else values
            values = packed[..., 1:] if width == 3 else packed[..., :width]
        return {f"{self.target}[{n}]": column for n, column in enumerate(values.flatten(1).T)}
