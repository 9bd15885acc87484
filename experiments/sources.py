"""Where the experiments' data comes from."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageOps
from torch import Tensor

#: Those of scikit-image's colour photographs that come inside its package.
PHOTOGRAPHS = (
    "astronaut",
    "chelsea",
    "coffee",
    "hubble_deep_field",
    "immunohistochemistry",
    "retina",
    "rocket",
)


def required(path: str | Path | None, hint: str) -> Path:
    """The path, if something is there."""
    if path is not None and (found := Path(path).expanduser()).exists():
        return found
    problem = "no data path was given" if path is None else f"{path} does not exist"
    raise FileNotFoundError(f"{problem}. {hint}")


def photograph(name: str) -> Tensor:
    """One of scikit-image's photographs, as RGB ``(3, H, W)`` from 0 to 1."""
    try:
        from skimage import data
    except ImportError:
        hint = "these photographs come with scikit-image: pip install scikit-image"
        raise FileNotFoundError(hint) from None
    return _as_tensor(Image.fromarray(getattr(data, name)()))


def read_image(path: str | Path, side: int | None = None) -> Tensor:
    """An image file as RGB ``(3, H, W)`` from 0 to 1, or its middle square at this ``side``."""
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
    except OSError as error:
        raise ValueError(f"{path} cannot be read as an image: {error}") from None
    if image.mode.startswith("I;16"):  # converting would clip it at 255
        image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise ValueError(f"{path} has 32-bit pixels, whose range is unknown: save it in 8 or 16")
    image = image.convert("RGB")
    return _as_tensor(image if side is None else ImageOps.fit(image, (side, side)))


def image_files(folder: Path) -> list[Path]:
    """The images below a folder, without hidden files."""
    formats = Image.registered_extensions()
    suffixes = {suffix for suffix, kind in formats.items() if kind in Image.OPEN}
    files = sorted(file for file in folder.rglob("*") if file.suffix.lower() in suffixes)
    return [f for f in files if not any(p.startswith(".") for p in f.relative_to(folder).parts)]


def stratified(labels: Tensor, fractions: Sequence[float]) -> list[Tensor]:
    """Indices of these shares of each class, and then of the rest. The same for any seed."""
    generator, edges = torch.Generator().manual_seed(0), torch.tensor(fractions).cumsum(0)
    classes = []
    for label in labels.unique():
        members = (labels == label).nonzero()[:, 0]
        shuffled = members[torch.randperm(len(members), generator=generator)]
        classes.append(shuffled.tensor_split((edges * len(members)).round().long()))
    return [torch.cat(parts) for parts in zip(*classes, strict=True)]


def check_classes(names: Sequence[str], num_classes: int, source: object) -> None:
    if not 2 <= len(names) <= num_classes:
        raise ValueError(
            f"{source} has {len(names)} classes, {list(names)}, but from 2 to num_classes="
            f"{num_classes} are needed. The config sets that number once, at &classes"
        )


def _as_tensor(image: Image.Image) -> Tensor:
    return torch.from_numpy(np.array(image.convert("RGB"))).movedim(-1, 0) / 255
