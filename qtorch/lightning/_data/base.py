"""What all data modules share: serving tensors from memory, and keeping state in checkpoints."""

from collections.abc import Iterator, Mapping, Sequence, Sized
from functools import partial
from typing import Any, cast
from weakref import WeakKeyDictionary

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader, DistributedSampler, TensorDataset

from qtorch._core.checks import check_count
from qtorch._core.devices import has_float64
from qtorch.lightning._data.hooks import loader_hook
from qtorch.lightning._loading import SafelyLoaded

Batch = tuple[Tensor, ...]
Splits = dict[str, Batch]
#: A table, by its columns' names.
Columns = dict[str, Any]
Loader = DataLoader[Batch]

#: The data modules' states, by class, for each module that was trained or loaded in this process.
_STATES: WeakKeyDictionary[torch.nn.Module, dict[str, Any]] = WeakKeyDictionary()


def note_states(module: torch.nn.Module, checkpoint: Mapping[str, Any]) -> None:
    """Have the module scored as its checkpoint would be, though a Trainer is given none."""
    _STATES[module] = {
        name: state
        for name, state in checkpoint.items()
        if isinstance(state, dict) and state.keys() & {"fingerprints", "training_digest", "trained"}
    }


class _Rows(TensorDataset):
    """Fetches a whole batch by one indexing, where a loader would stack it row by row."""

    def __getitems__(self, indices: list[int]) -> tuple[Tensor, ...]:
        rows = torch.tensor(indices, device="cpu")
        return tuple(tensor[rows] for tensor in self.tensors)


class NotSetUp(Splits):
    """The splits before there are any."""

    def __init__(self, error: ValueError | None = None) -> None:
        #: Why the data could not be loaded, if that was tried.
        self.error = error

    def __missing__(self, split: str) -> Batch:
        raise self.error or KeyError(f"there is no split {split!r} yet: call setup() first")


class _UnpaddedSampler(DistributedSampler[int]):
    """One rank's rows for evaluation. Its base class would repeat some, to even out the ranks."""

    def __iter__(self) -> Iterator[int]:
        return iter(self._rows())

    def __len__(self) -> int:
        return len(self._rows())

    def _rows(self) -> range:
        rows = range(len(cast(Sized, self.dataset)))
        # A rank with no batch would hang the others. If each takes all, every mean is still right.
        return rows if len(rows) < self.num_replicas else rows[self.rank :: self.num_replicas]


class TensorDataModule(SafelyLoaded, pl.LightningDataModule):
    """The base class for data held in memory as tensors. A subclass supplies them in :meth:`load`.

    Each split is a tuple of tensors with a row for each example: (input, target), or a longer one
    such as (input, mask, target). ``Trainer.predict`` gets the split "predict" if there is one, and
    otherwise "test".

    In distributed training, each validation and test row counts exactly once. If the Trainer's
    device has no float64, such tensors are served in float32.

    Args:
        batch_size: rows in a batch. None makes each split one batch, which suits Newton's method.
        shuffle: whether to shuffle the training split.

    Example:
        >>> from qtorch.lightning import TensorDataModule
        >>> class Conjugates(TensorDataModule):
        ...     def load(self):
        ...         parts = zip(("train", "val", "test"), torch.randn(14, 1, 4).split([10, 2, 2]))
        ...         return {split: (x, qtorch.conj(x)) for split, x in parts}
        >>> data = Conjugates(batch_size=4)
        >>> data.setup()  # which a Trainer does itself
        >>> [len(x) for x, y in data.train_dataloader()]
        [4, 4, 2]
    """

    def __init__(self, batch_size: int | None = None, shuffle: bool = True) -> None:
        super().__init__()
        if batch_size is not None:
            check_count("batch_size", batch_size, 1)
        self.batch_size, self.shuffle = batch_size, shuffle
        #: The (input, target) of "train", "val" and "test", after ``setup``.
        self.splits: Splits = NotSetUp()

    def __setattr__(self, name: str, value: Any) -> None:
        # That package's Trainer attaches itself, and then fails with "Expected a parent".
        if name == "trainer" and type(value).__module__.startswith("lightning."):
            raise TypeError(
                f"{type(self).__name__} is built on pytorch_lightning, and this Trainer is from "
                "the lightning package: write `import pytorch_lightning as L` in place of "
                "`import lightning as L`"
            )
        super().__setattr__(name, value)

    def load(self) -> dict[str, Any]:
        """Read or make the data. ``setup`` calls this once, and keeps the result as ``splits``.

        Returns:
            A dict with a tuple of tensors, such as (input, target), for "train", "val" and "test".
        """
        raise NotImplementedError

    def setup(self, stage: str | None = None) -> None:
        self.splits = self.splits or self.load()

    @loader_hook
    def train_dataloader(self) -> Loader:
        return self._loader("train", self.shuffle)

    @loader_hook
    def val_dataloader(self) -> Loader | list[Loader]:
        # A split that was asked for may have lost its rows, and an error then says why.
        is_asked_for = self._is_running("validate") and getattr(self, "val_fraction", 0) > 0
        return self._evaluation_loader("val") if len(self.splits["val"][0]) or is_asked_for else []

    @loader_hook
    def test_dataloader(self) -> Any:
        return self._evaluation_loader("test")

    @loader_hook
    def predict_dataloader(self) -> Loader:
        return self._loader("predict" if "predict" in self.splits else "test")

    def _is_running(self, command: str) -> bool:
        trainer = self.trainer
        return bool(trainer and trainer.state.fn == command and trainer.state.status == "running")

    def _prepare_batch(self, split: str, batch: Batch) -> Batch:
        """The batch as the network gets it, after any decoding and augmentation."""
        return batch

    def _tabulate(self, outputs: Tensor) -> Columns | None:
        """The columns of ``predictions.csv``, from the outputs for all predicted rows.

        It is None if the outputs do not have the shape that this data's targets call for.
        """
        return None

    def _why_empty(self, split: str) -> str:
        return f"the data has no {split!r} rows: it is too short, or that split's share is 0"

    def _evaluation_loader(self, split: str) -> Loader:
        if self.trainer is None or self.trainer.world_size == 1:
            return self._loader(split)
        ranks = self.trainer.world_size, self.trainer.global_rank
        return self._loader(
            split, sampler=_UnpaddedSampler(_Rows(*self.splits[split]), *ranks, False)
        )

    def _loader(
        self, split: str, shuffle: bool = False, sampler: _UnpaddedSampler | None = None
    ) -> Loader:
        tensors: Sequence[Tensor] = self.splits[split]
        if not len(tensors[0]):
            raise ValueError(self._why_empty(split))
        if self.trainer is not None and not has_float64(self.trainer.strategy.root_device):
            tensors = [t.float() if t.dtype == torch.float64 else t for t in tensors]
        rows = _Rows(*tensors)
        # All by keyword, or Lightning cannot rebuild the loader for prediction.
        return DataLoader(
            rows,
            batch_size=self.batch_size or len(rows),
            shuffle=shuffle,
            sampler=sampler,
            collate_fn=partial(self._prepare_batch, split),
        )


class StatefulDataModule(TensorDataModule):
    """Keeps what it derives from the training data, such as a scale, in the checkpoints.

    A network trained on that must get any later data in the same form.
    """

    def __init__(self, batch_size: int | None, shuffle: bool = True) -> None:
        super().__init__(batch_size, shuffle)
        self._state: dict[str, Any] = {}
        self._restored: dict[str, Any] = {}

    def setup(self, stage: str | None = None) -> None:
        if self.trainer and stage != "fit" and self._is_running(stage or ""):
            state = _STATES.get(self.trainer.lightning_module, {}).get(type(self).__qualname__)
            if state and state != self.state_dict():
                self._restored, self._state, self.splits = state, {}, NotSetUp()
        try:
            super().setup(stage)
        except ValueError as error:
            if not self._is_running(stage or ""):
                raise
            # The Trainer may yet restore a checkpoint, with which this data does make sense.
            self.splits = NotSetUp(error)

    @loader_hook
    def train_dataloader(self) -> Loader:
        if self.trainer and self._is_running("fit"):
            note_states(self.trainer.lightning_module, {type(self).__qualname__: self.state_dict()})
        return super().train_dataloader()

    def state_dict(self) -> dict[str, Any]:
        """What was derived from the training data, in plain values."""
        return self._restored | self._state

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Serve the data as it was served when this state was stored."""
        before, changed = dict(vars(self)), self.state_dict() != state_dict
        self._restored, self._state = dict(state_dict), dict(self._state)
        try:
            # Lightning restores a checkpoint after it has called setup.
            if (self.splits and changed) or getattr(self.splits, "error", None):
                self.splits = self.load()
        except BaseException:
            vars(self).update(before)
            raise

    def _remember(self, name: str, derived: Any) -> Any:
        """The checkpoint's value if it has one, and otherwise ``derived``. Either is stored."""
        self._state[name] = self._restored.get(name, derived)
        return self._state[name]

    def _require(self, name: str, value: Any) -> None:
        """Store an option, and refuse another value than the checkpoint's."""
        if (trained := self._remember(name, value)) != value:
            raise ValueError(
                f"the checkpoint was trained with {name}={trained!r}, not {value!r}: give that"
            )
