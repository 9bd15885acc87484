"""Labelled images: a folder for each class, and CIFAR-10."""

import warnings
import zlib
from pathlib import Path

import torch
from torch import Tensor
from torch.nn import functional

from qtorch._core.checks import check_count, check_range
from qtorch.data._cifar import CIFAR10, CLASSES, read_cifar
from qtorch.data._download import existing, locate
from qtorch.data._images import labelled_files, read_images, split_folders
from qtorch.lightning._data.base import Batch, Splits
from qtorch.lightning._data.labelled import LabelledDataModule
from qtorch.lightning._data.splitting import check_fractions, complete_splits


def centred(pixels: Tensor) -> Tensor:
    """Bytes as floats from −2 to 2, which have about unit variance in photographs."""
    return pixels.float().mul_(4 / 255).sub_(2)


class ImageDataModule(LabelledDataModule):
    """Labelled images, from a folder that has a subfolder for each class.

    An input is a real RGB image ``(3, side, side)`` with values from −2 to 2, and its target is the
    class's index. All images are held in memory, as bytes. Checkpoints store the classes' names.

    The classes' folders may be sorted into ``train``, ``val`` and ``test``. A split without a
    folder is a random share of each class, the same in every run. If there are no subfolders at
    all, the images have no labels and can only be predicted.

    Args:
        path: the folder.
        side: the middle square of each image is resized to this many pixels a side.
        val_fraction: the share of the training images for validation, if that has no folder.
        test_fraction: the same for testing.
        flip: whether to mirror half of the training images at random.
        shift: move each training image at random, by up to this many pixels each way.
        batch_size: images in a batch. None makes each split one batch.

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
    ) -> None:
        super().__init__(batch_size)
        check_count("side", side, 1)
        check_count("shift", shift)
        check_range("shift", shift, 0, side)
        check_fractions(val_fraction, test_fraction)
        self.path, self.side, self.flip, self.shift = path, side, flip, shift
        self.val_fraction, self.test_fraction = val_fraction, test_fraction

    def load(self) -> Splits:
        """Read the images, and return their splits as bytes."""
        if self.path is None:
            raise ValueError(
                "give the data's path: a folder with a folder of images for each class"
            )
        if not (root := existing(self.path)).is_dir():
            raise NotADirectoryError(
                f"{root} is a file: give a folder of images, with a folder for each class to train"
            )
        if (trained := self._remember("side", self.side)) != self.side:
            message = f"the checkpoint was trained with side={trained}, and this is {self.side}"
            warnings.warn(message, stacklevel=1)
        folders = split_folders(root)
        found = {
            name: labelled_files(folder) for name, folder in (folders or {"train": root}).items()
        }
        if len({names is None for _, names in found.values()}) > 1:
            bare = next(folders[split] for split, (_, names) in found.items() if names is None)
            raise ValueError(f"{bare} has no folders of classes: move it away, and predict on it")
        files = [file for part, _ in found.values() for file in part]
        labels = [name for _, names in found.values() for name in names or ()]
        x, y = read_images(files, self.side), self._classes_of(labels or None, root)
        self._row_keys = {"file": [file.relative_to(root).as_posix() for file in files]}
        if y is None:
            self._unlabelled = f"{root} has no folders of classes"
            return self._splits(x, None, {})
        parts = torch.arange(len(x), device="cpu").split([len(part) for part, _ in found.values()])
        rows = complete_splits(
            dict(zip(found, parts, strict=True)), y, self.val_fraction, self.test_fraction
        )
        training = [self._row_keys["file"][row] for row in rows["train"]]
        self._note_training(ascii(training).encode(), rows, "test" not in folders)
        if "test" in folders:
            self._row_keys["file"] = [self._row_keys["file"][row] for row in rows["test"]]
            return self._splits(x, y, rows)
        return self._splits(x, y, rows) | {"predict": (x, y)}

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
        elif source.is_file():
            raise ValueError(f"{source} holds none of CIFAR-10's batches")
        elif split_folders(source).keys() == {"train", "test"}:
            splits = super().load()
            splits["train"] = tuple(
                map(torch.cat, zip(splits["train"], splits["val"], strict=True))
            )
        else:
            return super().load()
        # The formats list the images in different orders. Sorting by checksum makes a run the same
        # from each.
        x, y = splits["train"]
        order = torch.tensor([zlib.crc32(image) for image in x.numpy()], device="cpu").argsort()
        rows = complete_splits({"train": order, "test": order[:0]}, y, self.val_fraction, 0)
        place = order.argsort()
        rows = {split: part[place[part].argsort()] for split, part in rows.items()}
        return self._splits(x, y, rows) | {"test": splits["test"]}
