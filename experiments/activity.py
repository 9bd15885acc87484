"""Activity recognition from a wrist's accelerometer and gyroscope: RacketSports."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import qtorch
from experiments.report import Report, markdown, panels
from experiments.sources import check_classes, required
from experiments.study import Study
from experiments.twins import Family
from qtorch.lightning import TensorDataModule
from qtorch.lightning._data.splitting import stratified

_HINT = (
    "Give the folder with RacketSports_TRAIN.ts and RacketSports_TEST.ts, from the UEA archive at "
    "https://www.timeseriesclassification.com"
)
# On the default split (Ruiz et al. 2021, as the tsml-eval project lists them).
_PUBLISHED = {"published: ResNet": 90.8, "published: MUSE, the best": 92.8}


class SeriesDataModule(TensorDataModule):
    """Labelled series of one length in the UEA archive's format, as ``(sensors, time, 4)``.

    Each three dimensions in a row are one sensor's pure quaternion, scaled by one number. Training
    batches are varied at random.

    Args:
        path: a folder with one ``*_TRAIN.ts`` and one ``*_TEST.ts``.
        num_classes: how many classes the model can tell apart.
        val_fraction: the share of the training file that is held out.
        batch_size: series in a batch.
    """

    def __init__(
        self,
        path: str | None = None,
        num_classes: int = 4,
        val_fraction: float = 0.0,
        batch_size: int = 16,
    ) -> None:
        super().__init__(batch_size)
        self.path, self.num_classes, self.val_fraction = path, num_classes, val_fraction

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        folder = required(self.path, _HINT)
        (known, names), (test, test_names) = (_read(folder, part) for part in ("TRAIN", "TEST"))
        classes = sorted({*names, *test_names})
        check_classes(classes, self.num_classes, folder)
        labels, test_labels = (
            torch.tensor([classes.index(n) for n in part]) for part in (names, test_names)
        )
        val, train = stratified(labels, [self.val_fraction])
        scale = known[train].square().mean((0, 2, 3), keepdim=True).sqrt().clamp(min=1e-30)
        return {
            "train": (known[train] / scale, labels[train]),
            "val": (known[val] / scale, labels[val]),
            "test": (test / scale, test_labels),
        }

    def on_after_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        training = self.trainer is not None and self.trainer.training
        return (_varied(batch[0]), batch[1]) if training else batch


def _varied(series: Tensor) -> Tensor:
    """The same movements at another time, pace and strength, with the sensors worn askew."""
    count, sensors, length, _ = series.shape

    def noise(*shape: int) -> Tensor:
        return torch.randn(count, *shape, device=series.device)

    shifts = torch.randint(-3, 4, (count, 1), device=series.device)
    times = torch.arange(length, device=series.device) * (1 + 0.1 * noise(1)) + shifts
    picks = times.round().long().clamp(0, length - 1)[:, None, :, None].expand_as(series)
    turn = qtorch.from_rotvec(0.2 * noise(1, 1, 3))
    turned = qtorch.rotate(turn, qtorch.imag(series.gather(2, picks)))
    return qtorch.pure(turned) * (1 + 0.1 * noise(sensors, 1, 1))


def _read(folder: Path, part: str) -> tuple[Tensor, list[str]]:
    files = [file for file in folder.glob(f"*_{part}.ts") if not file.name.startswith(".")]
    if len(files) != 1:
        raise FileNotFoundError(f"{folder} has {len(files)} files *_{part}.ts, not one. {_HINT}")
    cases: list[Tensor] = []
    labels = []
    for number, line in enumerate(files[0].read_text("utf-8-sig", "replace").splitlines(), 1):
        if not line.strip() or line.lstrip().startswith(("#", "@", "%")):
            continue
        *dimensions, label = line.split(":")
        try:
            case = torch.tensor([[float(cell) for cell in row.split(",")] for row in dimensions])
            if not len(case) or len(case) % 3 or not case.isfinite().all():
                raise ValueError("each sensor needs three dimensions of finite numbers")
            if cases and case.shape != cases[0].shape:
                raise ValueError(f"its shape is {tuple(case.shape)}, unlike the first series'")
        except ValueError as error:
            raise ValueError(f"{files[0]}, line {number}: {error}") from None
        cases.append(case)
        labels.append(label.strip())
    if not cases:
        raise ValueError(f"{files[0]} holds no series")
    return qtorch.pure(torch.stack(cases).unflatten(1, (-1, 3)).mT), labels


class _WithLength(nn.Module):
    """Fills the empty real part with the vector's length, which no turn of the sensor changes."""

    def forward(self, pure: Tensor) -> Tensor:
        return torch.cat([qtorch.abs(pure, keepdim=True) - 1, qtorch.imag(pure)], -1)


class SeriesNetwork(nn.Sequential):
    """Three convolutions with batch norm, ``width`` real channels wide, and a real head."""

    def __init__(
        self, quaternion: bool = True, width: int = 128, sensors: int = 2, classes: int = 4
    ) -> None:
        family = Family(quaternion)
        super().__init__(
            _WithLength(),
            nn.Identity() if quaternion else qtorch.nn.QToReal(1),
            family.unit(1, 4 * sensors, width, 7),
            family.unit(1, width, width, 5),
            family.unit(1, width, width, 3),
            family.head(1, width, classes),
        )


def compare(study: Study) -> Report:
    entries = {
        name: study.enter(name, settings, {"data.val_fraction": 0.3}, keep=True)
        for name, settings in study.twins().items()
    }
    rows = [[name, *entry.row("test_accuracy", 1, 100)] for name, entry in entries.items()]
    figure, axes = panels(1, 1, 7, 3)
    for name, entry in entries.items():
        scores = [100 * value for value in entry.values("test_accuracy")]
        axes.plot(scores, [name] * len(scores), "o", alpha=0.6)
    if any(Path(entries["quaternion"].runs[0].data.path).expanduser().glob("RacketSports_*")):
        rows += [[name, "", "", f"{score}"] for name, score in _PUBLISHED.items()]
        axes.plot(_PUBLISHED.values(), list(_PUBLISHED), "kD")
    axes.set_xlabel("test accuracy (%), a dot for each seed")
    axes.invert_yaxis()
    return Report(markdown(["network", "weights", "rate", "accuracy (%)"], rows), figure)
