"""Data modules."""

from collections.abc import Iterator, Sequence, Sized
from pathlib import Path
from typing import Any, cast

import numpy as np
import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from qtorch._core.checks import check_count, check_range
from qtorch._core.devices import has_float64
from qtorch.data import Recording, load_recording

Loader = DataLoader[tuple[Tensor, ...]]


class _Rows(TensorDataset):
    """Fetches a whole batch by one indexing, where a loader would stack it row by row."""

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, ...]:
        rows = torch.tensor(indices, device="cpu")
        return tuple(tensor[rows] for tensor in self.tensors)


class _Share(DistributedSampler[int]):
    """One rank's rows for evaluation. Its base class would repeat some, to even out the ranks."""

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows())

    def __len__(self) -> int:
        return len(self._rows())

    def _rows(self) -> range:
        rows = range(len(cast(Sized, self.dataset)))
        # A rank with no batch would hang the others. If each takes all, every mean is still right.
        return rows if len(rows) < self.num_replicas else rows[self.rank :: self.num_replicas]


def _as_fetched(batch: Any) -> Any:
    return batch


class TensorDataModule(pl.LightningDataModule):
    """Serves (input, target) tensors from memory. A subclass supplies them in :meth:`load`.

    Under DDP, each validation and test row counts exactly once. If the Trainer's device has no
    float64, such tensors are served in float32.

    Args:
        batch_size: None makes each split one batch, as a full-batch Newton step wants.
        shuffle: whether to shuffle the training split.
    """

    def __init__(self, batch_size: int | None = None, shuffle: bool = True) -> None:
        super().__init__()
        if batch_size is not None:
            check_count("batch_size", batch_size, 1)
        self.batch_size, self.shuffle = batch_size, shuffle
        #: The (input, target) of "train", "val" and "test", after ``setup``.
        self.splits: dict[str, tuple[Tensor, Tensor]] = {}

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        """The (input, target) of "train", "val" and "test". It is called once."""
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        self.splits = self.splits or self.load()

    def train_dataloader(self) -> Loader:
        return self._loader("train", self.shuffle)

    def val_dataloader(self) -> Loader | list[Loader]:
        return self._scored("val") if len(self.splits["val"][0]) else []

    def test_dataloader(self) -> Loader:
        return self._scored("test")

    def predict_dataloader(self) -> Loader:
        return self._loader("test")

    def _scored(self, split: str) -> Loader:
        if self.trainer is None or self.trainer.world_size == 1:
            return self._loader(split)
        ranks = self.trainer.world_size, self.trainer.global_rank
        return self._loader(split, sampler=_Share(_Rows(*self.splits[split]), *ranks, False))

    def _loader(self, split: str, shuffle: bool = False, sampler: _Share | None = None) -> Loader:
        tensors: Sequence[Tensor] = self.splits[split]
        if self.trainer is not None and not has_float64(self.trainer.strategy.root_device):
            tensors = [t.float() if t.dtype == torch.float64 else t for t in tensors]
        rows = _Rows(*tensors)
        # All by keyword, or Lightning cannot rebuild the loader for prediction.
        return DataLoader(
            rows,
            batch_size=self.batch_size or len(rows),
            shuffle=shuffle,
            sampler=sampler,
            collate_fn=_as_fetched,
        )


class RecordingDataModule(TensorDataModule):
    """Forecasting pairs from a recording, split in time into training, validation and test.

    An input is the latest ``taps`` samples, oldest first, ``(taps, 4)``. Its target ``(1, 4)`` is
    ``horizon`` samples after the last of them. Windows are views of the recording. Channels are
    centred and scaled by the mean and standard deviation of the rows before the test part.

    Args:
        path: a file for :func:`~qtorch.data.load_recording`. By default, the four-channel EEG
            that comes with matplotlib.
        columns: which of its columns.
        taps: the window's length. An adaptive filter has its own delay line, and takes 1.
        horizon: how far ahead the target is.
        test_fraction: the last share of the rows, which is for testing.
        val_fraction: the last share of the rest, which is for validation.
        batch_size: None makes each split one batch.
        shuffle: whether to shuffle the training pairs.
        reading: further options of :func:`~qtorch.data.load_recording`.

    Attributes:
        recording: the samples as read, and their channels' names, after ``setup``.
        mean: what is subtracted from each component, ``(4,)``.
        scale: what each is then divided by, ``(4,)``.
        signal: the centred and scaled samples ``(T, 4)``.
    """

    recording: Recording
    mean: Tensor
    scale: Tensor
    signal: Tensor

    def __init__(
        self,
        path: str | Path | None = None,
        columns: Sequence[int | str] | None = None,
        *,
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
        self.taps, self.horizon = taps, horizon
        self.test_fraction, self.val_fraction = test_fraction, val_fraction

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        if self.path is None:
            self.recording = _sample_eeg()
        else:
            self.recording = load_recording(self.path, self.columns, **self.reading)
        samples, channels = self.recording
        # The small term keeps 0.7 × 800 from rounding down to 559.
        test_start = int(len(samples) * (1 - self.test_fraction) + 1e-6)
        val_start = test_start - int(test_start * self.val_fraction + 1e-6)
        first_target = self.taps + self.horizon - 1
        if val_start < 2 * first_target + 2 or test_start == len(samples):
            raise ValueError(
                f"{self.path}: {len(samples)} rows are too few for {self.taps} taps and a horizon "
                f"of {self.horizon}"
            )
        known = samples[:test_start]
        for name, values in zip(channels, known.T[-len(channels) :], strict=True):
            if values.min() == values.max():
                raise ValueError(
                    f"{self.path}: the channel {name!r} is constant over the first {test_start} "
                    "rows, so it cannot be scaled. Choose other columns"
                )
        # Dividing first keeps the squares of any finite values in range.
        size = known.abs().amax(0).clamp(min=1e-300)
        self.mean = (known / size).mean(0) * size
        self.scale = (known / size).std(0, correction=0) * size
        self.scale[: 4 - len(channels)] = 1
        self.signal = (samples - self.mean) / self.scale
        windows, targets = self.signal.unfold(0, self.taps, 1).mT, self.signal.unsqueeze(1)
        edges = {
            "train": (first_target, val_start),
            "val": (val_start, test_start),
            "test": (test_start, len(samples)),
        }
        return {
            split: (windows[start - first_target : stop - first_target], targets[start:stop])
            for split, (start, stop) in edges.items()
        }


def _sample_eeg() -> Recording:
    from matplotlib import cbook

    values = np.fromfile(str(cbook.get_sample_data("eeg.dat", asfileobj=False)), "<f8")
    return Recording(torch.from_numpy(values).view(-1, 4), ("PG3", "PG5", "PG7", "PG9"))
