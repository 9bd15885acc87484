"""What ``qtorch predict`` writes."""

import hashlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning.callbacks import BasePredictionWriter
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor

from qtorch._core.csv_writer import write_csv
from qtorch._core.outputs import Outputs, save_tensors
from qtorch._core.provenance import Source
from qtorch._core.terminal import printable
from qtorch.cli._process import is_first_rank
from qtorch.lightning import TensorDataModule

_FILES = _TABLE, _OUTPUTS = "predictions.csv", "predictions.pt"


class PredictionWriter(BasePredictionWriter):
    """Writes the outputs in the data's order, and their table if the data module can make one."""

    def __init__(self, out: str | None, data: Mapping[str, Any]) -> None:
        """``data`` is that section of the config."""
        super().__init__("epoch")
        self._out, self._source = out, _source_of(data)
        if out and is_first_rank():  # before the Trainer makes a folder for its logs
            Outputs(Path(out).expanduser(), _FILES, self._source).check()

    def on_predict_batch_start(self, trainer: pl.Trainer, *_: Any, **__: Any) -> None:
        if trainer.received_sigterm:
            raise SIGTERMException

    def write_on_epoch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        predictions: Sequence[Any],
        batch_indices: Sequence[Any],
    ) -> None:
        out = Path(self._out or trainer.log_dir or ".").expanduser()  # every rank must ask
        loaders = [predictions] if len(trainer.num_predict_batches) == 1 else predictions
        loaders = apply_to_collection(loaders, Tensor, Tensor.cpu)
        by_rank: list[Any] = [(loaders, batch_indices)] * trainer.world_size
        if trainer.world_size > 1:
            torch.distributed.all_gather_object(by_rank, (loaders, batch_indices))
        if not trainer.is_global_zero:
            return
        outputs = [_of_loader(by_rank, index) for index in range(len(loaders))]
        data, table = getattr(trainer, "datamodule", None), None
        covers_all_rows = (
            isinstance(trainer.limit_predict_batches, float) and trainer.limit_predict_batches == 1
        )
        if (
            isinstance(data, TensorDataModule)
            and covers_all_rows
            and isinstance(outputs[0], Tensor)
        ):
            table = data._tabulate(outputs[0]) if len(outputs) == 1 else None
        if table is not None and (
            lost := int(outputs[0].isnan().reshape(len(outputs[0]), -1).any(1).sum())
        ):
            raise FloatingPointError(
                f"the model gives NaN for {lost} of {len(outputs[0])} examples, so nothing is "
                "written: check their values, or give another --ckpt_path"
            )
        if trainer.received_sigterm:  # which Lightning's loop of predictions does not heed
            raise SIGTERMException
        with Outputs(out, _FILES, self._source).replacing() as folder:
            save_tensors(outputs[0] if len(outputs) == 1 else outputs, folder / _OUTPUTS)
            if table is not None:
                write_csv(folder / _TABLE, table)
        names = " and ".join(_FILES[table is None :])
        print(f"Wrote {names} to {printable(out)}")


def _source_of(data: Mapping[str, Any]) -> Source:
    """The data's ``path``. Data without one is known by its settings."""
    options = {**data.get("init_args", {}), **data.get("dict_kwargs", {})}
    path = options.get("path")
    source = Source.at(path if isinstance(path, str) else None)
    if source.path is not None and source.path.is_file():
        with source.path.open("rb") as file:
            return source._replace(content=file.read(2**20))
    choices = {k: v for k, v in options.items() if k not in ("batch_size", "num_workers")}
    settings = repr((data.get("class_path"), sorted(choices.items())))
    return source._replace(content=hashlib.sha256(settings.encode()).digest())


def _of_loader(by_rank: Sequence[Any], index: int) -> Any:
    """One loader's outputs, from each rank's (outputs, row indices), in the data's order."""
    batches = [batch for loaders, _ in by_rank for batch in loaders[index]]
    if len(by_rank) == 1:
        return _joined(batches, None)
    rows = [row for _, indices in by_rank for batch in indices[index] for row in batch]
    return _joined(batches, torch.tensor(rows).argsort())


def _joined(batches: Sequence[Any], order: Tensor | None) -> Any:
    """Tensors, also in dicts and tuples, joined along the batch. The rest stays in batches."""
    first = next(iter(batches), None)
    if isinstance(first, Mapping):
        return {key: _joined([batch[key] for batch in batches], order) for key in first}
    if isinstance(first, tuple):
        return tuple(_joined(parts, order) for parts in zip(*batches, strict=True))
    if isinstance(first, Tensor) and first.ndim and len({b.shape[1:] for b in batches}) == 1:
        joined = torch.cat(list(batches))
        return joined if order is None or len(order) != len(joined) else joined[order]
    return list(batches)
