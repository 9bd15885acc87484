"""Image files as one tensor, on one scale."""

import hashlib
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from qtorch._core.memory import host_memory
from qtorch.data._images.decoding import Deep, decode
from qtorch.data._images.files import OR_IGNORE

#: The values that stand for black and for white in images of more than 8 bits.
Range = list[float]
SIXTEEN_BITS: Range = [0, 65535]
_SLIVER = 8  # times narrower


@dataclass
class Images:
    """Decoded images, of which those with more than 8 bits are not yet scaled."""

    files: Sequence[Path]
    #: ``(n, 3, side, side)``, but for the rows in ``deep``.
    pixels: NDArray[np.uint8]
    deep: dict[int, Deep]

    def digests(self) -> NDArray[np.uint32]:
        """Eight numbers for each image, the same for the same pixels."""
        hashes = [hashlib.sha256(image) for image in self.pixels]
        for row, image in self.deep.items():
            hashes[row].update(image.values.tobytes())
            hashes[row].update(b"" if image.opacity is None else image.opacity.tobytes())
        return np.frombuffer(b"".join(each.digest() for each in hashes), "<u4").reshape(-1, 8)

    def own_range(self) -> Range | None:
        """One range that holds all deep images: from 0, and up to a whole number of bits."""
        if not self.deep:
            return None
        kinds = {isinstance(image.high, int): row for row, image in self.deep.items()}
        if len(kinds) > 1:
            raise ValueError(
                f"{self.files[kinds[True]]} holds whole numbers and {self.files[kinds[False]]} "
                "floats: save them alike or, if their units are the same, set pixel_range"
            )
        low = min(0, *(image.low for image in self.deep.values()))
        high = max(image.high for image in self.deep.values())
        if isinstance(high, int) and all(image.is_widened for image in self.deep.values()):
            return SIXTEEN_BITS
        self._refuse_codes(low, high)
        if isinstance(high, int):
            return [low, 2 ** max(high, 255).bit_length() - 1]
        return [float(low), 1.0 if high == low or (low == 0 and 0.1 < high < 1) else high]

    def _refuse_codes(self, low: float, high: float) -> None:
        """A dead pixel, or one with no data, would leave all others a sliver of the range."""
        ends = [0, *(end for image in self.deep.values() for end in image.readings)]
        if 0 < _SLIVER * (max(ends) - min(ends)) < high - low:
            code = low if min(ends) - low > high - max(ends) else high
            row = next(row for row, image in self.deep.items() if code in (image.low, image.high))
            raise ValueError(
                f"{self.files[row]} has pixels of {code:g}, far from all others, as a code for no "
                "data is: set pixel_range to the values of black and white, such as "
                f"[{min(ends):g}, {max(ends):g}]"
            )

    def check_range(self, trained: Range) -> None:
        """Refuse an image in other units than a checkpoint's. A somewhat brighter one is fine."""
        black, white = trained
        for row, image in self.deep.items():
            is_fraction = (
                isinstance(image.high, float) and isinstance(white, int) and image.high <= 1
            )
            if is_fraction or image.low < 2 * black - white or image.high > 2 * white - black:
                raise ValueError(
                    f"{self.files[row]} has values from {image.low:g} to {image.high:g}, and the "
                    f"checkpoint's range is {black:g} to {white:g}: set pixel_range to the values "
                    "of black and white in these images"
                )

    def scaled(self, pixel_range: Range | None, clip: bool = False) -> Tensor:
        """From 0 to 255: bytes, or floats if any image has more than 8 bits."""
        if not self.deep or pixel_range is None:
            return torch.from_numpy(self.pixels)
        black, white = pixel_range
        pixels = self.pixels.astype(np.float32)
        for row, (values, opacity, *_) in self.deep.items():
            behind = 0 if opacity is None else white * (1 - opacity)
            scaled = (values.astype(float) + behind - black) * 255 / (white - black)
            pixels[row] = scaled.clip(0, 255) if clip else scaled
        return torch.from_numpy(pixels)


def read_images(files: Sequence[Path], side: int) -> Images:
    """The middle square of each image, resized to ``side``."""
    shape = len(files), 3, side, side
    _check_memory(shape, 2)  # the splits are a second copy
    images = Images(files, np.zeros(shape, np.uint8), {})
    with warnings.catch_warnings(action="ignore"):  # Pillow's, about tags that are not used
        for row, file in enumerate(files):
            try:
                image = decode(file, side)
            except ValueError as error:
                raise ValueError(f"{error}, {OR_IGNORE}") from None
            if isinstance(image, Deep):
                if not images.deep:
                    _check_memory(shape, 13)
                images.deep[row] = image
            else:
                images.pixels[row] = image
    return images


def read_pixels(path: str | Path, side: int | None = None) -> Tensor:
    """One image as RGB ``(3, H, W)`` from 0 to 255, or its middle square resized to ``side``."""
    with warnings.catch_warnings(action="ignore"):
        image = decode(Path(path), side)
    if not isinstance(image, Deep):
        return torch.from_numpy(np.broadcast_to(image, (3, *image.shape[1:])).copy())
    alone = Images([Path(path)], np.zeros((1, 3, *image.values.shape[1:]), np.uint8), {0: image})
    return alone.scaled(alone.own_range())[0]


def _check_memory(shape: tuple[int, int, int, int], bytes_per_value: int) -> None:
    count, channels, side, _ = shape
    needed = (count * bytes_per_value + 8) * channels * side**2
    try:
        if needed > host_memory():
            raise MemoryError
        np.empty(needed, np.uint8)  # which costs nothing, and meets any limit on this process
    except MemoryError:
        raise ValueError(
            f"{count:,} images at side={side} need {needed / 1e9:,.1f} GB, which is more memory "
            "than there is: lower side, or give fewer images"
        ) from None
