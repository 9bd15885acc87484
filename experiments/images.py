"""Image classification by a small convolutional network, with Adam and with Newton."""

import torch
from torch import Tensor, nn

import qtorch
from experiments import sources
from experiments.report import Report, draw_curves, markdown, panels
from experiments.study import Study
from experiments.twins import Family
from qtorch.data._images.files import image_files
from qtorch.data._images.pixels import read_images
from qtorch.lightning import TensorDataModule
from qtorch.lightning._data.splitting import stratified

_SPLITS, _HELD_OUT = ("test", "val", "train"), (0.25, 0.15)
_REGIONS, _PATCHES = 6, 3  # along each side of a photograph, and of a region


class ImageDataModule(TensorDataModule):
    """Labelled images as pure quaternions ``(1, side, side, 4)``. 60% train, and 25% test.

    Args:
        path: a folder with one subfolder for each class. By default the classes are
            scikit-image's photographs. Each is cut into regions, and all the patches of a region
            go to one split.
        num_classes: how many classes the model can tell apart.
        side: the middle square of each image is resized to this.
        batch_size: images in a batch.
    """

    def __init__(
        self, path: str | None = None, num_classes: int = 7, side: int = 16, batch_size: int = 64
    ) -> None:
        super().__init__(batch_size)
        self.path, self.num_classes, self.side = path, num_classes, side

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        classes = self._photographs() if self.path is None else self._folder()
        sources.check_classes(list(classes), self.num_classes, self.path or "scikit-image")
        groups = torch.cat(list(classes.values()))  # images that must stay together
        labels = torch.repeat_interleave(torch.tensor([len(part) for part in classes.values()]))
        return {
            split: (
                qtorch.from_rgb(2 * groups[rows].flatten(0, 1) - 1),
                labels[rows].repeat_interleave(groups.shape[1]),
            )
            for split, rows in zip(_SPLITS, stratified(labels, _HELD_OUT), strict=True)
        }

    def _photographs(self) -> dict[str, Tensor]:
        def regions(image: Tensor) -> Tensor:
            size = _REGIONS * _PATCHES * self.side
            image = nn.functional.interpolate(image[None], (size, size), mode="area")
            cells = image.reshape(3, *(_REGIONS, _PATCHES, self.side) * 2)
            return cells.permute(1, 4, 2, 5, 0, 3, 6).flatten(0, 1).flatten(1, 2)

        return {name: regions(sources.photograph(name)) for name in sources.PHOTOGRAPHS}

    def _folder(self) -> dict[str, Tensor]:
        root = sources.required(self.path, "Give a folder with a subfolder for each class")
        classes = {}
        for folder in sorted(root.iterdir()):
            if folder.is_dir() and not folder.name.startswith((".", "__")):
                if len(files := image_files(folder)) < 4:
                    raise ValueError(f"{folder} has {len(files)} images, and a class needs 4")
                classes[folder.name] = files
        images = read_images([file for files in classes.values() for file in files], self.side)
        pixels = images.scaled(images.own_range()).unsqueeze(1) / 255
        return dict(zip(classes, pixels.split([*map(len, classes.values())]), strict=True))


class ImageNetwork(nn.Sequential):
    """Two strided convolutions with batch norm, ``width`` real channels wide, and a real head."""

    def __init__(self, quaternion: bool = True, width: int = 32, classes: int = 7) -> None:
        family = Family(quaternion)
        entry, inputs = family.entry(1)
        units = family.unit(2, inputs, width, 3, 2), family.unit(2, width, width, 3, 2)
        super().__init__(entry, *units, family.head(2, width, classes))


def compare(study: Study) -> Report:
    newton = {
        "model.optimizer": {"class_path": "qtorch.optim.QuaternionNewton"},
        "model.scheduler": None,
    }
    entries = {}
    for kind, settings in study.twins().items():
        entries[f"{kind}, Adam"] = study.enter(f"{kind}, Adam", settings, keep=True)
        changes = {**settings, **newton}
        entries[f"{kind}, Newton"] = study.repeat(f"{kind}, Newton", changes, keep=True)
    rows = [
        [name, *entry.row("test_accuracy", 1, 100), f"{entry.seconds:.0f}"]
        for name, entry in entries.items()
    ]
    figure, axes = panels(1, 1)
    draw_curves(axes, entries, "val_loss")
    axes.set(ylabel="validation cross-entropy", ylim=(0, 2))
    axes.legend(frameon=False, ncols=3)
    return Report(markdown(["network", "weights", "rate", "accuracy (%)", "seconds"], rows), figure)
