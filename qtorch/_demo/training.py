"""Training an autoencoder and its real twin on one grey image."""

import gzip
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pytorch_lightning as pl
import torch
from matplotlib import cbook
from torch import Tensor, nn
from torchmetrics import MeanSquaredError
from tqdm import tqdm

from qtorch.data._images.pixels import read_pixels
from qtorch.lightning import QuaternionRegressor, TensorDataModule
from qtorch.lightning._quiet import quiet_lightning, quiet_trainer
from qtorch.models import QAutoencoder

_STEPS, _RATE, _PATCH = 800, 0.01, 32
_LONGEST_SIDE = 600


class Outcome(NamedTuple):
    weights: int
    #: Its copy of the photograph, ``(3, H, W)`` from 0 to 1.
    picture: Tensor
    #: Peak signal-to-noise ratios in dB: of the photograph made grey, and of it in colour.
    grey_psnr: float
    colour_psnr: float


def brain_scan() -> Tensor:
    """The MRI slice that comes with matplotlib, ``(3, H, W)`` from 0 to 1."""
    file = Path(str(cbook.get_sample_data("s1045.ima.gz", asfileobj=False)))
    values = np.frombuffer(gzip.decompress(file.read_bytes()), ">u2").reshape(256, 256)
    values = values[24:232, 16:224]
    return torch.from_numpy(values / values.max()).float().expand(3, -1, -1)


def photograph(path: Path | None) -> Tensor:
    """An image, or matplotlib's portrait of Grace Hopper, ``(3, H, W)`` from 0 to 1."""
    file = path or cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    image = read_pixels(Path(file).expanduser()) / 255
    if (shrink := _LONGEST_SIDE / max(image.shape)) >= 1:
        return image
    size = [max(round(side * shrink), 1) for side in image.shape[1:]]
    return nn.functional.interpolate(image[None], size, mode="area")[0]


class _Patches(TensorDataModule):
    def __init__(self, image: Tensor) -> None:
        super().__init__(batch_size=16)
        self._image = image

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        patches = self._image.unfold(1, _PATCH, 4).unfold(2, _PATCH, 4).flatten(1, 2).movedim(1, 0)
        return {"train": (patches, patches), "val": (patches[:0], patches[:0])}


class _Progress(pl.Callback):
    def __init__(self, bar: "tqdm[Any]") -> None:
        self._bar = bar

    def on_train_batch_end(self, *_: Any) -> None:
        self._bar.update()


def train_and_try(
    name: str, quaternion: bool, photo: Tensor, seed: int, device: torch.device
) -> Outcome:
    """Both twins get the same batches, optimizer and schedule."""
    with torch.random.fork_rng([]), quiet_lightning():
        torch.manual_seed(seed)
        network = QAutoencoder((8, 16), 16, activation="tanh", quaternion=quaternion)
        module = QuaternionRegressor(
            network,
            partial(torch.optim.Adam, lr=_RATE),
            loss=nn.MSELoss(),
            metrics={"mse": MeanSquaredError()},
            warmup=0.05,
        )
        torch.manual_seed(seed)
        with tqdm(desc=name, total=_STEPS, unit="step", disable=None) as bar:
            trainer = quiet_trainer(
                accelerator=device.type,
                devices=1 if device.index is None else [device.index],
                max_steps=_STEPS,
                callbacks=[_Progress(bar)],
            )
            trainer.fit(module, _Patches(brain_scan() - 0.5))
    both = torch.stack([photo.mean(0).expand_as(photo), photo])
    with torch.no_grad():
        copies = (network.to(device)(both.to(device) - 0.5).cpu() + 0.5).clamp(0, 1)
    psnr = -10 * (copies - both).square().mean((1, 2, 3)).log10()
    return Outcome(sum(p.numel() for p in network.parameters()), copies[1], *psnr.tolist())
