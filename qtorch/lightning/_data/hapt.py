"""Activity recognition from a phone's accelerometer and gyroscope."""

from pathlib import Path

import torch
from torch import Tensor

from qtorch._core.checks import check_range
from qtorch.algebra._basic import pure
from qtorch.algebra._random import random_rotation
from qtorch.algebra._rotation import rotate
from qtorch.data._download import locate
from qtorch.data._hapt import ACTIVITIES, HAPT, TEST_SUBJECTS, read_hapt
from qtorch.lightning._data.base import Batch, Loader, Splits
from qtorch.lightning._data.hooks import loader_hook
from qtorch.lightning._data.labelled import LabelledDataModule
from qtorch.lightning._data.splitting import VAL, by_group, stratified


class HAPTDataModule(LabelledDataModule):
    """Six human activities, recorded by a phone's accelerometer and gyroscope.

    This is the set Human Activities and Postural Transitions (HAPT) of Reyes-Ortiz et al. (2016),
    with its own split of the 30 people. Nothing is downloaded or read until ``prepare_data`` or
    ``setup``.

    An input ``(2, 128, 4)`` is 2.56 s of acceleration in g and of angular velocity in rad/s, as
    pure quaternions, unfiltered. Its target is the activity's index. Windows overlap by half, and
    each lies within one activity. There are two test loaders: ``as_worn``, and ``turned``, in which
    each window has its own uniformly random rotation, the same in every run.

    Args:
        path: the publisher's zip archive, or a folder with its ``RawData``. By default it is
            downloaded to the cache, 80 MB.
        train_fraction: the share of the training windows to use, the same in every run.
        val_fraction: the share of the training people who are held out for validation.
        turn: whether to rotate each training and validation window at random.
        vary: how much to vary each training window at random, from 0 to 0.25. Its speed is
            multiplied by exp(vary a), and its fluctuation about its mean by exp(2 vary b), where a
            and b are standard normal.
        batch_size: windows in a batch. None makes each split one batch.

    Attributes:
        classes: the activities' names, in the order of their indices, after ``setup``.

    Example:
        >>> from qtorch.lightning import HAPTDataModule
        >>> data = HAPTDataModule(train_fraction=0.1, turn=True)
        >>> data.in_channels  # the accelerometer and the gyroscope
        2
    """

    in_channels = 2

    def __init__(
        self,
        path: str | Path | None = None,
        *,
        train_fraction: float = 1.0,
        val_fraction: float = 0.0,
        turn: bool = False,
        vary: float = 0.0,
        batch_size: int | None = 64,
    ) -> None:
        super().__init__(batch_size)
        check_range("train_fraction", train_fraction, 0, 1, "(]")
        check_range("val_fraction", val_fraction, 0, 1)
        check_range("vary", vary, 0, 0.25, "[]")
        self.path, self.turn, self.vary = path, turn, vary
        self.train_fraction, self.val_fraction = train_fraction, val_fraction

    def prepare_data(self) -> None:
        locate(self.path, HAPT)

    def load(self) -> Splits:
        """Read the windows, downloading them if need be, and return their splits and "turned"."""
        vectors, labels, subjects = read_hapt(source := locate(self.path, HAPT))
        self.classes = self._remember("classes", list(ACTIVITIES))
        tested = torch.isin(subjects, subjects.new_tensor(TEST_SUBJECTS))
        known, test = (~tested).nonzero()[:, 0], tested.nonzero()[:, 0]
        roles = by_group(subjects[known].numpy(), self.val_fraction, 0)
        # The people who chose a checkpoint stay its validation set, whatever the share is now.
        held = self._remember("val_subjects", subjects[known][roles == VAL].unique().tolist())
        validates = torch.isin(subjects[known], subjects.new_tensor(held))
        train, val = known[~validates], known[validates]
        if len(train):
            train = train[stratified(labels[train], [self.train_fraction])[0]]
        if not self._restored:
            remedy = "Raise train_fraction, or lower val_fraction"
            self._check_classes_train(labels.numpy(), labels[train].numpy(), source, remedy)
        self._row_keys = {"subject": subjects[test]}
        splits = self._splits(vectors, labels, {"train": train, "val": val, "test": test})
        generator = torch.Generator().manual_seed(0)
        splits["turned"] = _turned(vectors[test], generator), labels[test]
        if self.turn:
            splits["val"] = _turned(vectors[val], generator), labels[val]
        return {split: (pure(x), y) for split, (x, y) in splits.items()}

    @loader_hook
    def test_dataloader(self) -> dict[str, Loader]:
        return {
            "as_worn": self._evaluation_loader("test"),
            "turned": self._evaluation_loader("turned"),
        }

    def _prepare_batch(self, split: str, batch: Batch) -> Batch:
        if split != "train":
            return batch
        vectors = _varied(batch[0][..., 1:], self.vary) if self.vary else batch[0][..., 1:]
        return pure(_turned(vectors) if self.turn else vectors), batch[1]


def _turned(vectors: Tensor, generator: torch.Generator | None = None) -> Tensor:
    return rotate(random_rotation(len(vectors), 1, 1, generator=generator, device="cpu"), vectors)


def _varied(vectors: Tensor, amount: float) -> Tensor:
    """The same movements at another pace and strength. Both commute with rotations."""
    pace, strength = (amount * torch.randn(2, len(vectors), 1, 1, 1, device="cpu")).exp()
    last = vectors.shape[2] - 1
    times = last / 2 + pace * (torch.arange(last + 1, device="cpu")[:, None] - last / 2)
    times = (last - (last - times.abs()).abs()).clamp(min=0)  # reflected at both ends
    before = times.long().clamp(max=last - 1)
    neighbours = [vectors.gather(2, (before + n).expand_as(vectors)) for n in (0, 1)]
    paced = neighbours[0].lerp(neighbours[1], times - before)
    mean = paced.mean(2, keepdim=True)
    return mean + strength.square() * (paced - mean)
