"""Colour from grey: an autoencoder that trains on one grey image is tested on colour ones."""

import torch
from torch import Tensor, nn
from torchmetrics.image import PeakSignalNoiseRatio

import qtorch
from experiments import sources
from experiments.report import Report, markdown, panels
from experiments.study import Study
from experiments.twins import Family
from qtorch.data._images.files import image_files
from qtorch.lightning import TensorDataModule

_SIDE, _PATCH, _SHOWN = 256, 32, 4


class ColourDataModule(TensorDataModule):
    """Images as their own targets, in pure quaternions. Only the test images have colour.

    Args:
        path: a folder of colour images to test on. By default, scikit-image's photographs.
        grey: the image to train on, which is made grey. By default, scikit-image's camera. Its
            lowest eighth is for validation.
        batch_size: patches in a batch.
    """

    def __init__(
        self, path: str | None = None, grey: str | None = None, batch_size: int = 16
    ) -> None:
        super().__init__(batch_size)
        self.path, self.grey = path, grey

    def load(self) -> dict[str, tuple[Tensor, Tensor]]:
        image = sources.photograph("camera") if self.grey is None else sources.read_image(self.grey)
        grey = _greyed(_middle(image, 2 * _SIDE))
        patches = (
            grey.unfold(1, _PATCH, _PATCH).unfold(2, _PATCH, _PATCH).flatten(1, 2).movedim(1, 0)
        )
        train, val = patches.tensor_split([len(patches) * 7 // 8])
        splits = {"train": train, "val": val, "test": self._colour_images()}
        return {split: (qtorch.from_rgb(images),) * 2 for split, images in splits.items()}

    def _colour_images(self) -> Tensor:
        if self.path is None:
            return torch.stack([_middle(sources.photograph(n), _SIDE) for n in sources.PHOTOGRAPHS])
        if not (files := image_files(sources.required(self.path, "Give a folder of images"))):
            raise FileNotFoundError(f"{self.path} is not a folder with images")
        return torch.stack([sources.read_image(file, _SIDE) for file in files])


def _middle(image: Tensor, side: int) -> Tensor:
    """The middle square, resized."""
    size = min(image.shape[1:])
    top, left = ((extent - size) // 2 for extent in image.shape[1:])
    square = image[None, :, top : top + size, left : left + size]
    return nn.functional.interpolate(square, (side, side), mode="area")[0]


def _greyed(images: Tensor) -> Tensor:
    return images.mean(-3, keepdim=True).expand_as(images)


class Autoencoder(nn.Sequential):
    """Two strided convolutions and their transposes, up to ``width`` real channels wide."""

    def __init__(self, quaternion: bool = True, width: int = 64) -> None:
        family = Family(quaternion)
        entry, colours = family.entry(1)
        halving = {"kernel_size": 4, "stride": 2, "padding": 1}
        super().__init__(
            entry,
            family("Conv2d", colours, width // 2, **halving),
            nn.Hardtanh(),
            family("Conv2d", width // 2, width, **halving),
            nn.Hardtanh(),
            family("ConvTranspose2d", width, width // 2, **halving),
            nn.Hardtanh(),
            family("ConvTranspose2d", width // 2, colours, **halving),
            nn.Identity() if quaternion else qtorch.nn.QFromRGB(),
        )


class ColourPSNR(PeakSignalNoiseRatio):
    """The mean over images of the peak signal-to-noise ratio of red, green and blue, in dB."""

    def __init__(self) -> None:
        super().__init__(data_range=(0.0, 1.0), dim=(1, 2, 3))

    def update(self, preds: Tensor, target: Tensor) -> None:
        super().update(qtorch.to_rgb(preds), qtorch.to_rgb(target))


def compare(study: Study) -> Report:
    entries = {name: study.enter(name, each, keep=True) for name, each in study.twins().items()}
    rows = [[name, *e.row("test_psnr", 1), e.score("val_psnr", 1)] for name, e in entries.items()]
    images = entries["quaternion"].runs[0].data.splits["test"][0]
    grey = qtorch.from_rgb(_greyed(qtorch.to_rgb(images)))
    rows.append(["the test images in grey", "", "", f"{float(ColourPSNR()(grey, images)):.1f}", ""])

    shown = images[:_SHOWN]
    with torch.no_grad():
        columns = {"input": shown} | {name: e.runs[0].model(shown) for name, e in entries.items()}
    figure, grid = panels(len(shown), len(columns), 1.8 * len(columns), 1.8 * len(shown) + 0.2)
    for column, (name, outputs) in zip(
        grid.reshape(len(shown), -1).T, columns.items(), strict=True
    ):
        column[0].set_title(name, fontsize=10)
        for axes, picture in zip(column, qtorch.to_rgb(outputs), strict=True):
            axes.imshow(picture.clamp(0, 1).movedim(0, -1).numpy())
            axes.set_axis_off()
    return Report(
        markdown(["network", "weights", "rate", "colour (dB)", "grey (dB)"], rows), figure
    )
