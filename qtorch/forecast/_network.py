"""Training the forecast's network with QuaternionNewton, under Lightning."""

import copy
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TextIO

import pytorch_lightning as pl
import torch
from torch import Tensor
from torch.utils.data import DataLoader
from tqdm import tqdm

from qtorch.lightning import Forecaster, RecordingDataModule
from qtorch.lightning._quiet import quiet_lightning, quiet_trainer
from qtorch.optim import QuaternionNewton

_MAX_STEPS, _PATIENCE = 30, 8
# A step's cost grows with the windows, and the small nonlinear path needs no more than these.
_MAX_WINDOWS = 12_000
# The nonlinear path must lower the validation loss by this many dB, and by more on fewer windows
# than these, where the best of its steps wins by chance.
_WORTH_KEEPING, _ENOUGH_WINDOWS = 0.1, 1000

Pairs = tuple[Tensor, ...]


class Training(NamedTuple):
    model: Forecaster
    #: The training and validation loss before any step, and after each.
    losses: list[tuple[float, float]]
    kept_step: int
    #: The trainer of the last fit, which writes the model's checkpoint.
    trainer: pl.Trainer

    def save_checkpoint(self, path: Path) -> None:
        with quiet_lightning():
            self.trainer.save_checkpoint(path, weights_only=True)


class _EarlyStopping(pl.Callback):
    """Records the losses, keeps the best weights, and stops once they no longer improve."""

    def __init__(self, train: Pairs, val: Pairs, progress: "tqdm[Any]") -> None:
        self._splits, self._progress = (train, val), progress
        self.losses: list[tuple[float, float]] = []
        self.best_step, self._to_beat = 0, float("inf")
        self._margin = 10 ** (_WORTH_KEEPING * max(_ENOUGH_WINDOWS / len(val[0]), 1) / 10)

    @torch.no_grad()
    def record(self, model: Any) -> None:
        train, val = (
            float(model.loss(model(x.to(model.device)), y.to(model.device)))
            for x, y in self._splits
        )
        step = len(self.losses)
        self.losses.append((train, val))
        if step <= 1 or val < self._to_beat:
            self.best_step, self.best_weights = step, copy.deepcopy(model.state_dict())
            self._to_beat = val / self._margin if step == 1 else val

    def on_train_epoch_end(self, trainer: pl.Trainer, pl_module: pl.LightningModule) -> None:
        self.record(pl_module)
        self._progress.set_postfix(val_loss=f"{self.losses[-1][1]:.4g}", refresh=False)
        self._progress.update()
        later = [val for _, val in self.losses[2:]]  # those of the whole network
        trainer.should_stop = bool(later) and min(later) < min(later[-_PATIENCE:])


def train_network(
    data: RecordingDataModule, stream: TextIO | None, device: torch.device
) -> Training:
    """Fit the linear path, then the whole network, and then the linear path on all known rows.

    The linear path alone is a least-squares problem, which one undamped Newton step solves.
    A progress bar goes to ``stream``, if there is one.
    """
    train, val = data.splits["train"], data.splits["val"]
    arguments: dict[str, Any] = {
        "mean": data.mean.tolist(),
        "scale": data.scale.tolist(),
        "taps": data.taps,
        "horizon": data.horizon,
    }
    linear = Forecaster(
        data.recording.channels,
        **arguments,
        optimizer=partial(QuaternionNewton, solver="dense", damping=0.0),
    )
    linear.network.nonlinear.requires_grad_(False)
    whole = Forecaster(data.recording.channels, **arguments)
    _match_input_scale(linear, train[0])

    with (
        quiet_lightning(),
        tqdm(
            total=1 + _MAX_STEPS, desc="Newton", unit="step", file=stream, disable=stream is None
        ) as progress,
    ):
        stopping = _EarlyStopping(train, val, progress)
        stopping.record(linear)
        _fit(linear, train, 1, [stopping], device)
        whole.load_state_dict(linear.state_dict())
        _fit_output_weights(whole, train)
        stride = -(-len(train[0]) // _MAX_WINDOWS)
        _fit(whole, (train[0][::stride], train[1][::stride]), _MAX_STEPS, [stopping], device)
        progress.total = progress.n
        linear.load_state_dict(stopping.best_weights)
        known = (torch.cat([train[0], val[0]]), torch.cat([train[1], val[1]]))
        trainer = _fit(linear, known, 1, [], device)
    return Training(linear.cpu(), stopping.losses, stopping.best_step, trainer)


@torch.no_grad()
def _match_input_scale(model: Forecaster, windows: Tensor) -> None:
    """A smooth signal's differences are tiny: scale the first weights so that tanh bends."""
    differences = windows[:, :-1] - windows[:, -1:]
    if differences.any():
        model.network.nonlinear.get_parameter("0.weight").div_(
            2 * differences.square().mean().sqrt()
        )


def _fit_output_weights(model: Forecaster, pairs: Pairs) -> None:
    """Least squares on the random hidden features. Zero output weights are next to a saddle."""
    weights = [
        *model.network.linear.parameters(),
        model.network.nonlinear.get_parameter("2.weight"),
    ]
    optimizer = QuaternionNewton(weights, solver="dense", damping=0.0)
    optimizer.step(lambda: model.loss(model(pairs[0]), pairs[1]).backward())
    model.zero_grad()


def _fit(
    model: Forecaster, pairs: Pairs, steps: int, callbacks: list[pl.Callback], device: torch.device
) -> pl.Trainer:
    trainer = quiet_trainer(
        accelerator=device.type,
        devices=[device.index] if device.type == "cuda" and device.index else 1,
        max_epochs=steps,
        callbacks=callbacks,
    )
    one_batch: Any = [pairs]
    trainer.fit(model, DataLoader(one_batch, batch_size=None))
    return trainer
