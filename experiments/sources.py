"""Where the experiments' data comes from."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from qtorch.data._images.pixels import read_pixels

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
    pixels = np.array(Image.fromarray(getattr(data, name)()).convert("RGB"))
    return torch.from_numpy(pixels).movedim(-1, 0) / 255


def read_image(path: str | Path, side: int | None = None) -> Tensor:
    """An image file as RGB ``(3, H, W)`` from 0 to 1, or its middle square at this ``side``."""
    return read_pixels(path, side) / 255


def check_classes(names: Sequence[str], num_classes: int, source: object) -> None:
    if not 2 <= len(names) <= num_classes:
        raise ValueError(
            f"{source} has {len(names)} classes, {list(names)}, but from 2 to num_classes="
            f"{num_classes} are needed. The config sets that number once, at &classes"
        )
