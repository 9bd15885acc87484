"""Labelled images: a folder for each class, and CIFAR-10."""

import math
import warnings
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from qtorch._core.checks import check_count, check_option, check_range
from qtorch.data._cifar import CIFAR10, CLASSES, read_cifar
from qtorch.data._download import existing, locate
from qtorch.data._images.layout import SPLITS, Layout, find_layout
from qtorch.data._images.pixels import SIXTEEN_BITS, Images, Range, read_images
from qtorch.lightning._data.base import Batch, Splits
from qtorch.lightning._data.held_out import HeldOutDataModule
from qtorch.lightning._data.plans import Plan, at_random
from qtorch.lightning._data.repeats import row_ids
from qtorch.lightning._data.splitting import (
    Indices,
    by_unit,
    check_fractions,
    complete_splits,
    rows_of,
)


def centred(pixels: Tensor) -> Tensor:
    """0 to 255 as floats from −2 to 2, which have about unit variance in photographs."""
    return pixels.to(torch.float32, copy=True).mul_(4 / 255).sub_(2)


def _with_copies_together(x: NDArray[Any], labels: Indices, fractions: tuple[float, float]) -> Plan:
    """A random split. Unlike rows of small numbers, images are never equal by chance."""
    ids = row_ids(x.reshape(len(x), -1))
    if ids.max() in (0, len(ids) - 1):  # one image alone tells nothing of its class
        return at_random(x, labels, fractions)
    return Plan(by_unit(ids, labels, *fractions), (ids,))


def _by_checksum(x: Tensor) -> Tensor:
    return torch.tensor([zlib.crc32(image) for image in x.numpy()], device="cpu").argsort()


class ImageDataModule(HeldOutDataModule):
    """Labelled images, from a folder that has a subfolder for each class.

    An input is a real RGB image ``(3, side, side)`` with values from −2 to 2, and its target is the
    class's index. All images are held in memory: as bytes, or as floats if any has more than 8
    bits. Checkpoints store the classes' names, the side and the pixels' range.

    The classes' folders may be sorted into splits, such as ``train``, ``val`` and ``test``. A split
    without a folder is a random share of each class, the same in every run. Copies of an image stay
    in one split. Images in no class's folder have no labels, and can only be predicted.

    Args:
        path: the folder.
        side: the middle square of each image is resized to this many pixels a side.
        val_fraction: the share of the training images for validation, if that has no folder.
        test_fraction: the same for testing.
        flip: whether to mirror half of the training images at random.
        shift: move each training image at random, by up to this many pixels each way.
        batch_size: images in a batch. None makes each split one batch.
        split_folders: the folder below ``path`` for each of "train", "val", "test" and "predict"
            that has one. ``{"train": "."}`` makes each subfolder of ``path`` a class. By default
            they are found by their names, and a layout that can mean two things is an error.
        ignore: patterns for files and folders to leave out, such as ``"*.heic"`` or ``"drafts"``.
        pixel_range: the values of black and white in images of more than 8 bits, to which they are
            clipped. By default it is the checkpoint's, or else one that holds all the images.
        lookalikes: labels such as ``Cat`` and ``cat`` are an error, unless this is ``"merge"``,
            which makes them one class, or ``"keep"``, which leaves them two.
        all_new: your word that a checkpoint has seen none of this data, where it cannot tell.

    Attributes:
        classes: the names, in the order of their indices, after ``setup``.

    Example:
        >>> import os, tempfile
        >>> from PIL import Image
        >>> from qtorch.lightning import ImageDataModule
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     for colour in ("red", "blue"):
        ...         os.mkdir(f"{folder}/{colour}")
        ...         Image.new("RGB", (20, 10), colour).save(f"{folder}/{colour}/0.png")
        ...     data = ImageDataModule(folder, side=8)
        ...     data.setup()
        >>> images, labels = next(iter(data.predict_dataloader()))
        >>> images.shape, data.classes[labels[0]], images[0, :, 0, 0].round().tolist()
        (torch.Size([2, 3, 8, 8]), 'blue', [-2.0, -2.0, 2.0])
    """

    in_channels = 3

    def __init__(
        self,
        path: str | Path | None,
        side: int = 32,
        *,
        val_fraction: float = 0.15,
        test_fraction: float = 0.15,
        flip: bool = False,
        shift: int = 0,
        batch_size: int | None = 64,
        split_folders: dict[str, str] | None = None,
        ignore: Sequence[str] = (),
        pixel_range: tuple[float, float] | None = None,
        lookalikes: str = "refuse",
        all_new: bool = False,
    ) -> None:
        super().__init__(batch_size)
        check_count("side", side, 1)
        check_count("shift", shift)
        check_range("shift", shift, 0, side)
        check_fractions(val_fraction, test_fraction)
        for split in split_folders or ():
            check_option("a key of split_folders", split, SPLITS)
        if pixel_range is not None and not -math.inf < pixel_range[0] < pixel_range[1] < math.inf:
            raise ValueError(f"pixel_range must be (black, white), and rise, not {pixel_range}")
        self.path, self.side, self.flip, self.shift = path, side, flip, shift
        self.val_fraction, self.test_fraction = val_fraction, test_fraction
        self.split_folders, self.pixel_range = split_folders, pixel_range
        self.lookalikes, self.all_new = lookalikes, all_new
        self.ignore = [ignore] if isinstance(ignore, str) else ignore

    def load(self) -> Splits:
        """Read the images, and return their splits with values from 0 to 255."""
        return self._load(*self._find())

    def _find(self) -> tuple[Path, Layout]:
        if self.path is None:
            raise ValueError(
                "give the data's path: a folder with a folder of images for each class"
            )
        if not (root := existing(self.path)).is_dir():
            raise NotADirectoryError(
                f"{root} is a file: give a folder of images, with a folder for each class to train"
            )
        self._require("side", self.side)
        known = self._restored.get("classes", ())
        layout = find_layout(root, self.split_folders or None, self.ignore, known)
        if layout.fault and not known:
            raise ValueError(layout.fault)
        return root, layout

    def _load(self, root: Path, layout: Layout) -> Splits:
        labelled = [
            (file, name, split)
            for split, classes in layout.splits.items()
            for name, files in classes.items()
            for file in files
        ]
        y = self._classes_of([name for _, name, _ in labelled] or None, root)
        images = read_images([file for file, _, _ in labelled] + layout.unlabelled, self.side)
        x = self._scaled(images)
        names = [file.relative_to(root).as_posix() for file in images.files]
        self._row_keys = {"file": names}
        self._unlabelled = f"{root} has no folders of classes" if y is None else None
        if y is None:
            return self._splits(x, None, {})
        given = {
            split: torch.tensor(
                [n for n, row in enumerate(labelled) if row[2] == split], device="cpu"
            )
            for split in layout.splits
        }

        def summed(_: Tensor) -> bytes:
            rows = complete_splits(given, y, self.val_fraction, self.test_fraction)
            return ascii([names[n] for n in rows["train"]]).encode()

        # By these, a checkpoint knows an image whatever its name and the pixels' range.
        digests = images.digests()[: len(y)]
        fixed, ids = self._fixed_splits(given, x, y), row_ids(digests)
        ties = ids if ids.any() else None
        rows = self._split_rows(digests, y, fixed, root, summed, _with_copies_together, ties)
        for split in () if self._restored else given.keys() - {"train"}:
            if copies := sorted({*given[split].tolist()} - {*rows[split].tolist()}):
                warnings.warn(
                    f"{root}: {len(copies)} of the {len(given[split])} {split} images are not "
                    f"scored, as training has them too. One is {names[copies[0]]}",
                    stacklevel=1,
                )
        if layout.unlabelled:
            self._row_keys = {"file": names[len(y) :]}
            return self._splits(x, y, rows) | {"predict": (x[len(y) :].clone(),)}
        if "test" in given:
            self._row_keys = {"file": [names[row] for row in given["test"]]}
            return self._splits(x, y, rows | {"predict": given["test"]})
        return self._splits(x, y, rows) | {"predict": (x, y)}

    def _fixed_splits(self, given: dict[str, Tensor], x: Tensor, y: Tensor) -> dict[str, Tensor]:
        """The rows of the splits that are not left to chance."""
        return given

    def _scaled(self, images: Images) -> Tensor:
        """The pixels from 0 to 255, on one scale for all images, now and with a checkpoint."""
        used: Range | None
        if self.pixel_range is not None:
            used, clip = [*map(float, self.pixel_range)], True
        elif not self._restored:
            used, clip = images.own_range(), False
        else:
            # Checkpoints of 0.2.0 have none, and took the upper 8 of 16 bits.
            used, clip = self._restored.get("pixel_range", (SIXTEEN_BITS, False))
            if used is None and images.own_range() not in (None, SIXTEEN_BITS):
                raise ValueError(
                    f"{images.files[min(images.deep)]} has more than 8 bits, and the checkpoint's "
                    "images had 8: set pixel_range to the values of black and white in these images"
                )
            if not clip:
                images.check_range(used or SIXTEEN_BITS)
        self._state["pixel_range"] = [used, clip]
        return images.scaled(used or SIXTEEN_BITS, clip)

    def _prepare_batch(self, split: str, batch: Batch) -> Batch:
        images = centred(batch[0])
        if split == "train" and self.flip:
            mirrored = torch.rand(len(images), 1, 1, 1, device="cpu") < 0.5
            images = torch.where(mirrored, images.flip(-1), images)
        if split == "train" and self.shift:
            padded = functional.pad(images, [self.shift] * 4, mode="reflect")
            crops = padded.unfold(2, self.side, 1).unfold(3, self.side, 1)
            down, across = torch.randint(2 * self.shift + 1, (2, len(images)), device="cpu")
            images = crops[torch.arange(len(images), device="cpu"), :, down, across]
        # torch's real convolutions then stay channels-last too, where they are fastest.
        return images.contiguous(memory_format=torch.channels_last), *batch[1:]


class CIFAR10DataModule(ImageDataModule):
    """The CIFAR-10 images of Krizhevsky (2009), in ten classes, with their own test split.

    As in :class:`ImageDataModule`, an input is ``(3, 32, 32)`` with values from −2 to 2, and its
    target is the class's index. Nothing is downloaded or read until ``prepare_data`` or ``setup``.

    Args:
        path: the publisher's binary or Python archive, or a folder that it was unpacked into, or
            folders of images. By default it is downloaded to the cache, 170 MB.
        val_fraction: the share of the training images that is held out for validation.
        flip: whether to mirror half of the training images at random.
        shift: move each training image at random, by up to this many pixels each way.
        batch_size: images in a batch. None makes each split one batch.

    Example:
        >>> from qtorch.lightning import CIFAR10DataModule
        >>> data = CIFAR10DataModule(flip=False, shift=0)  # without augmentation
        >>> data.in_channels, data.side
        (3, 32)
    """

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        val_fraction: float = 0.1,
        flip: bool = True,
        shift: int = 2,
        batch_size: int | None = 128,
    ) -> None:
        super().__init__(
            path, val_fraction=val_fraction, flip=flip, shift=shift, batch_size=batch_size
        )

    def prepare_data(self) -> None:
        locate(self.path, CIFAR10)

    def load(self) -> Splits:
        """Read the images, downloading them if need be, and return their splits as bytes."""
        source = locate(self.path, CIFAR10)
        splits: Splits = {**read_cifar(source)}
        if splits:
            self.classes = self._remember("classes", list(CLASSES))
            self._row_keys = {"row": range(len(splits["test"][0]))}
            x, y = splits["train"]
            splits |= self._splits(x, y, self._with_validation(x, y))
        elif source.is_file():
            raise ValueError(f"{source} holds none of CIFAR-10's batches")
        else:
            root, layout = self._find()
            splits = self._load(root, layout)
            if layout.splits.keys() != {"train", "test"}:
                return splits
        # The formats list the images in different orders. Sorting by checksum makes a run the same
        # from each.
        for split in ("train", "val"):
            order = _by_checksum(splits[split][0])
            splits[split] = tuple(part[order] for part in splits[split])
        return splits

    def _fixed_splits(self, given: dict[str, Tensor], x: Tensor, y: Tensor) -> dict[str, Tensor]:
        if given.keys() != {"train", "test"}:
            return given
        pool = given["train"]
        rows = self._with_validation(x[pool], y[pool])
        return given | {split: pool[part] for split, part in rows.items()}

    def _with_validation(self, x: Tensor, y: Tensor) -> dict[str, Tensor]:
        """The rows for training and for validation, whatever the order of the images."""
        order = _by_checksum(x)
        plan = _with_copies_together(x[order].numpy(), y[order].numpy(), (self.val_fraction, 0))
        rows = rows_of(plan.roles)
        return {split: order[rows[split]] for split in ("train", "val")}
