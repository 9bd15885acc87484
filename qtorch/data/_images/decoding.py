"""One image file as upright pixels, with all of its bits."""

import struct
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps, UnidentifiedImageError

from qtorch.data._images.files import RAW
from qtorch.data._outliers import is_code

_ORIENTATION, _BITS, _PLANAR, _SAMPLE_FORMAT = 274, 258, 284, 339
_TURNS = {
    2: Image.Transpose.FLIP_LEFT_RIGHT,
    3: Image.Transpose.ROTATE_180,
    4: Image.Transpose.FLIP_TOP_BOTTOM,
    5: Image.Transpose.TRANSPOSE,
    6: Image.Transpose.ROTATE_270,
    7: Image.Transpose.TRANSVERSE,
    8: Image.Transpose.ROTATE_90,
}
# Decoding may take this many bytes, or this many for each byte of the file. No photograph is
# compressed so well.
_FREE_BYTES, _BYTES_PER_BYTE = 1e9, 400


class Deep(NamedTuple):
    """Pixels of more than 8 bits, in the file's own units."""

    #: ``(1 or 3, H, W)``, each multiplied by its opacity.
    values: NDArray[np.float32]
    #: ``(H, W)`` from 0 to 1, or None if it is opaque.
    opacity: NDArray[np.float32] | None
    #: The extremes before resizing. They are ints if the file holds whole numbers.
    low: float
    high: float
    #: Whether each value is one byte written twice, as when 8 bits are saved as 16.
    is_widened: bool
    #: The extremes without those that are written as codes are, such as -9999, if any are left.
    readings: tuple[float, ...]


def decode(path: Path, side: int | None) -> NDArray[np.uint8] | Deep:
    """An image, or its middle square resized to ``side``. Bytes are ``(1 or 3, H, W)``."""
    start = None
    try:
        with path.open("rb") as file:
            start = file.read(64)
            if RAW.fullmatch(path.suffix.lower()):
                raise ValueError("it is a camera's raw file")
            return _decode(file, path.stat().st_size, side)
    except Exception as error:  # a damaged file raises many kinds
        why = error if start is None else _why_unreadable(path, start, error)
        raise ValueError(f"{path} cannot be read as an image: {why}") from None


def _why_unreadable(path: Path, start: bytes, error: Exception) -> str:
    if path.suffix == ".icloud":
        return "it stands for a file in iCloud. Download that"
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer. Run `git lfs pull`"
    if path.suffix.lower() == ".lnk" or start.startswith(b"book\0\0\0\0mark"):
        return "it is a shortcut. Put its target or a symbolic link there"
    if not start:
        return "it is empty. Replace it"
    if isinstance(error, UnidentifiedImageError):
        return "it is damaged, or of a kind that Pillow cannot decode. Save it as PNG or JPEG"
    return f"{' '.join(str(error).split()).rstrip('.') or repr(error)}. Save it anew as PNG or JPEG"


@cache
def _formats() -> tuple[str, ...]:
    """Pillow's, the usual ones first. It runs Ghostscript for EPS, which IPTC can hold."""
    Image.init()
    return tuple(dict.fromkeys(f for f in ("JPEG", "PNG", *Image.ID) if f not in ("EPS", "IPTC")))


def _decode(file: BinaryIO, size: int, side: int | None) -> NDArray[np.uint8] | Deep:
    image: Image.Image = Image.open(file, formats=_formats())
    is_deep = image.mode[0] in "IF" or _has_deep_colour(image)
    is_plain = side is not None and not is_deep and not image.has_transparency_data
    needed = image.width * image.height * (8 if is_plain else 20)
    if needed > max(_FREE_BYTES, _BYTES_PER_BYTE * size):
        raise ValueError(
            f"its {size:,} bytes declare {image.width:,} × {image.height:,} pixels, which is too "
            "large: shrink it"
        )
    if image.format == "TIFF":
        _check_one_page(image)
    if is_deep:
        return _deep(file, image, side)
    image.load()
    turn = _turn(image)
    if image.has_transparency_data:  # an icon's shape may be in its transparency alone
        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
    if image.mode not in ("L", "RGB"):
        image = image.convert("L" if image.mode == "1" else "RGB")
    pixels = _fitted(image, turn, side)
    return pixels[None] if pixels.ndim == 2 else pixels.transpose(2, 0, 1)


def _fitted(image: Image.Image, turn: Image.Transpose | None, side: int | None) -> NDArray[Any]:
    image = image if turn is None else image.transpose(turn)
    if side is not None and image.size != (side, side):
        image = ImageOps.fit(image, (side, side))
    return np.asarray(image)


def _check_one_page(image: Any) -> None:
    """A smaller second page is a preview. A second page of the same size would be lost."""
    if image.is_animated:
        size = image.size
        image.seek(1)
        if image.width >= size[0] and image.height >= size[1]:
            raise ValueError("it is a stack of several pages, and each needs a file")
        image.seek(0)


def _turn(image: Image.Image) -> Image.Transpose | None:
    """What makes a loaded image upright. ``exif_transpose`` fails on other tags that are odd."""
    if image.format == "TIFF":  # loading has turned it
        return None
    # Pillow gives up at the first damaged tag, though the orientation may follow it.
    with suppress(struct.error, KeyError, TypeError):
        exif = image.info["exif"].removeprefix(b"Exif\0\0")
        order = {b"II": "<", b"MM": ">"}[exif[:2]]
        (start,) = struct.unpack_from(f"{order}I", exif, 4)
        for n in range(*struct.unpack_from(f"{order}H", exif, start)):
            tag, kind, _, value = struct.unpack_from(f"{order}HHI4s", exif, start + 2 + 12 * n)
            if tag == _ORIENTATION:
                code = {1: "B", 3: "H", 4: "I", 8: "h", 9: "i"}[kind]
                return _TURNS.get(*struct.unpack_from(order + code, value))
    with suppress(Exception):  # it may be in XMP or in a PNG's text, or there is none to read
        return _TURNS.get(image.getexif().get(_ORIENTATION, 1))
    return None


def _raw_mode(tile: Any) -> str:
    return str(tile[3][0] if isinstance(tile[3], tuple) and tile[3] else tile[3])


def _has_deep_colour(image: Any) -> bool:
    """Whether it has 16 bits a channel, of which Pillow would keep the upper 8."""
    if image.mode not in ("RGB", "RGBA"):
        return False
    if image.format == "TIFF":
        return bool(image.tag_v2[_BITS][0] == 16)
    if image.format == "PPM":
        return bool(image.tile[0][0] == "ppm" and image.tile[0][3][-1] > 255)
    return bool(image.format == "PNG" and _raw_mode(image.tile[0]).endswith(";16B"))


def _deep(file: BinaryIO, image: Any, side: int | None) -> Deep:
    if image.format == "FITS":  # Pillow mistakes its byte order
        raise ValueError("it is FITS of more than 8 bits")
    channels = _grey(image)[None] if image.mode[0] in "IF" else _colour(file, image)
    turn, opacity = _turn(image), None
    if len(channels) in (2, 4):
        channels, alpha = channels[:-1], channels[-1]
        if alpha.min() < alpha.max() or not alpha.max():
            opacity = alpha / np.float32(65535)
    elif (key := image.info.get("transparency")) is not None:
        opacity = (channels != np.reshape(key, (-1, 1, 1))).any(0).astype(np.float32)
    seen = channels if opacity is None else channels[:, opacity > 0]
    low, high = (seen.min().item(), seen.max().item()) if seen.size else (0, 0)
    if not np.isfinite([low, high]).all():
        raise ValueError("some of its pixels are NaN or infinite")

    def fitted(plane: NDArray[Any]) -> NDArray[np.float32]:
        plane = np.ascontiguousarray(plane, np.float32)
        resized: NDArray[np.float32] = _fitted(Image.fromarray(plane), turn, side)
        return resized.clip(plane.min(), plane.max())  # the filter overshoots at edges

    values = np.stack([fitted(plane if opacity is None else plane * opacity) for plane in channels])
    is_widened = low >= 0 and high <= 65535 and not high % 257 and not (seen % 257).any()
    readings: tuple[float, ...] = low, high
    if codes := [*filter(is_code, readings)]:
        rest = seen[(seen != codes[0]) & (seen != codes[-1])]
        readings = (rest.min().item(), rest.max().item()) if rest.size else ()
    opacity = None if opacity is None else fitted(opacity)
    return Deep(values, opacity, low, high, is_widened, readings)


def _grey(image: Any) -> NDArray[Any]:
    if image.format != "TIFF":
        return np.asarray(image)
    # libtiff gives this machine's byte order, which Pillow allows for only in unsigned pixels.
    mode = _raw_mode(image.tile[0])
    if image.tile[0][0] == "libtiff" and mode.endswith(("BS", "BF")):
        _set_raw_modes(image, [mode[:-2] + "N" + mode[-1]])
    pixels = np.asarray(image)
    is_unsigned = image.mode == "I" and image.tag_v2.get(_SAMPLE_FORMAT, (1,))[0] == 1
    return pixels.view(np.uint32) if is_unsigned else pixels


def _colour(file: BinaryIO, image: Any) -> NDArray[Any]:
    """Channels of 16 bits. Decoding with the opposite byte order gives their lower bytes."""
    modes = [_raw_mode(tile) for tile in image.tile]
    if image.format == "PPM":
        _, _, offset, (_, white) = image.tile[0]
        file.seek(offset)
        stored = np.frombuffer(file.read(6 * image.width * image.height), ">u2")
        pixels = stored.reshape(image.height, -1, 3) * np.float32(65535 / white)  # as for grey
        return np.moveaxis(pixels.round().astype(np.uint16), -1, 0)
    if modes == ["LA;16B"]:
        _set_raw_modes(image, ["RGBA"])
        return np.moveaxis(np.asarray(image).view(">u2"), -1, 0)
    is_planar = image.format == "TIFF" and image.tag_v2.get(_PLANAR) == 2
    if modes[0].startswith("RGBa") or (is_planar and image.tile[0][0] == "libtiff"):
        raise ValueError("its 16-bit colours are premultiplied, or in compressed planes")
    if is_planar:  # before Pillow 13.1, a plane's mode is its band's letter alone
        modes = [mode[0] + (";16L" if image.tag_v2.prefix == b"II" else ";16B") for mode in modes]
    again = Image.open(file, formats=[image.format])
    opposite = {"L": "B", "B": "L", "N": "B" if sys.byteorder == "little" else "L"}
    _set_raw_modes(image, modes)
    _set_raw_modes(again, [mode[:-1] + opposite[mode[-1]] for mode in modes])
    channels = np.asarray(image).astype(np.uint16)
    channels <<= 8
    channels |= np.asarray(again)
    return np.moveaxis(channels, -1, 0)


def _set_raw_modes(image: Any, modes: list[str]) -> None:
    """Tell the decoder how the file lays out the pixels of each tile."""
    for n, (tile, mode) in enumerate(zip(image.tile, modes, strict=True)):
        changed = (*tile[:3], (mode, *tile[3][1:]) if isinstance(tile[3], tuple) else mode)
        image.tile[n] = getattr(tile, "_make", tuple)(changed)  # named since Pillow 11
