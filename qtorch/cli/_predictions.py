"""What ``qtorch predict`` writes."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from lightning_utilities import apply_to_collection
from pytorch_lightning.callbacks import BasePredictionWriter
from torch import Tensor

from qtorch._core.files import all_or_nothing, check_out
from qtorch.lightning import TensorDataModule

_FILES = _TABLE, _OUTPUTS = "predictions.csv", "predictions.pt"


class PredictionWriter(BasePredictionWriter):
    """Writes the outputs in the data's order, and their table if the data module can make one."""

    def __init__(self, out: Path | None) -> None:
        super().__init__("epoch")
        self._out = out
        if out is not None:
            check_out(out, _FILES)

    def write_on_epoch_end(
        self,
        trainer: pl.Trainer,
        pl_module: pl.LightningModule,
        predictions: Sequence[Any],
        batch_indices: Sequence[Any],
    ) -> None:
        out = self._out or Path(trainer.log_dir or ".")  # every rank must ask for log_dir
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
        with all_or_nothing(out, _FILES) as folder:
            torch.save(outputs[0] if len(outputs) == 1 else outputs, folder / _OUTPUTS)
            if table is not None:
                columns = {name: np.asarray(column) for name, column in table.items()}
                pd.DataFrame(columns).to_csv(folder / _TABLE, index=False)
        print(f"Wrote {' and '.join(_FILES[table is None :])} to {out}")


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
