"""Image files, and folders with a subfolder for each class."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

from qtorch.data._archive import is_hidden
from qtorch.data._split_names import SPLIT_OF


def read_pixels(path: str | Path, side: int | None = None) -> Tensor:
    """An image as RGB bytes ``(3, H, W)``, or its middle square resized to ``side``."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from None
    if image.mode.startswith("I;16"):  # converting would clip it at 255
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise ValueError(f"{path} has 32-bit pixels, whose range is unknown: save it in 8 or 16")
    if image.has_transparency_data:  # an icon's shape may be in its transparency alone
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    image = image.convert("RGB")
    if side is not None:
        image = ImageOps.fit(image, (side, side))
    return torch.from_numpy(np.array(image)).movedim(-1, 0)


def image_files(folder: Path) -> list[Path]:
    """The images below a folder, without hidden files."""
    suffixes = _suffixes()
    files = sorted(file for file in folder.rglob("*") if file.suffix.lower() in suffixes)
    return [file for file in files if file.is_file() and not is_hidden(file.relative_to(folder))]


def split_folders(root: Path) -> dict[str, Path]:
    """The subfolders for "train", "val" and "test", if the images are sorted into such."""
    folders = _subfolders(root)
    named = [folder for folder in folders if folder.name.lower() in SPLIT_OF]
    splits = {SPLIT_OF[folder.name.lower()]: folder for folder in named}
    # A class may be called "train" too, but it would hold images and not classes.
    if not any(len(_subfolders(folder)) > 1 for folder in named):
        return {}
    if len(splits) < len(named):
        raise ValueError(f"{root} has two folders for one split: {[f.name for f in named]}")
    return splits


def labelled_files(root: Path) -> tuple[list[Path], list[str] | None]:
    """The images below ``root``, and the subfolder of each. Without subfolders there are none."""
    classes = {folder.name: files for folder in _subfolders(root) if (files := image_files(folder))}
    suffixes = _suffixes()
    loose = [f for f in sorted(root.iterdir()) if f.suffix.lower() in suffixes and f.name[0] != "."]
    if classes and loose:
        raise ValueError(f"{loose[0]} is in none of the classes' folders: move it into one")
    if not classes and not loose:
        raise FileNotFoundError(
            f"{root} holds no images. Give a folder with a folder for each class"
        )
    if loose:
        return loose, None
    pairs = [(file, name) for name, files in classes.items() for file in files]
    return [file for file, _ in pairs], [name for _, name in pairs]


def read_images(files: Sequence[Path], side: int) -> Tensor:
    """RGB bytes ``(len(files), 3, side, side)``."""
    images = torch.empty(len(files), 3, side, side, dtype=torch.uint8, device="cpu")
    for image, file in zip(images, files, strict=True):
        image.copy_(read_pixels(file, side))
    return images


def _subfolders(root: Path) -> list[Path]:
    return [f for f in sorted(root.iterdir()) if f.is_dir() and not is_hidden(Path(f.name))]


def _suffixes() -> set[str]:
    formats = Image.registered_extensions()
    # Pillow recognises these, but cannot decode them.
    others = {"BUFR", "GRIB", "HDF5", "MPEG"}
    return {end for end, kind in formats.items() if kind in Image.OPEN and kind not in others}
