"""The pixels of a user's own images: their orientation, their depth and their scale."""

import struct
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from qtorch.data._images.pixels import read_pixels
from qtorch.lightning import ImageDataModule
from tests.lightning.helpers import served, set_up

RNG = np.random.default_rng(0)
# How the EXIF standard's eight orientations are undone.
UPRIGHT = {
    1: lambda a: a,
    2: lambda a: a[:, ::-1],
    3: lambda a: a[::-1, ::-1],
    4: lambda a: a[::-1],
    5: lambda a: a.swapaxes(0, 1),
    6: lambda a: np.rot90(a, -1),
    7: lambda a: a[::-1, ::-1].swapaxes(0, 1),
    8: np.rot90,
}


def load(folder, state=None, **options):
    data = ImageDataModule(folder, 4, **options)
    if state is not None:
        data.load_state_dict(state)
    return set_up(data)


def seen(folder, state=None, **options):
    """What the network gets, ``(n, 4, 4, 3)``, with black at 0 and white at 1."""
    x = served(load(folder, state, **options).predict_dataloader())[0]
    return (x.movedim(1, -1).numpy() + 2) / 4


def png(path, values, depth=16, size=None, more=()):
    """Pillow writes no colours of 16 bits."""
    kind = {1: 0, 2: 4, 3: 2, 4: 6}[values.shape[2]]
    head = struct.pack(">IIBBBBB", *(size or values.shape[1::-1]), depth, kind, 0, 0, 0)
    rows = b"".join(b"\0" + row.astype(">u2").tobytes() for row in values)
    chunks = [b"IHDR" + head, *more, b"IDAT" + zlib.compress(rows), b"IEND"]
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(framed))


def flat(path, value):
    png(path, np.full((4, 4, 1), value))


def tiff(path, values, **options):
    pytest.importorskip("tifffile").imwrite(path, values, **options)


def exif(*tags):
    entries = b"".join(struct.pack("<HHII", *tag) for tag in tags)
    return b"Exif\0\0II*\0\x08\0\0\0" + struct.pack("<H", len(tags)) + entries + bytes(4)


@pytest.mark.parametrize(
    ("image", "colour"),
    [
        (Image.new("L", (5, 9), 51), [51, 51, 51]),
        (Image.new("I;16", (5, 5), 51 * 257), [51, 51, 51]),
        (Image.new("RGB", (9, 5), (255, 0, 51)).convert("P"), [255, 0, 51]),
        (Image.new("RGBA", (5, 5), (0, 0, 0, 0)), [255, 255, 255]),
        (Image.new("LA", (5, 5), (0, 51)), [204, 204, 204]),
        (Image.new("1", (5, 5), 1), [255, 255, 255]),
        (Image.new("CMYK", (5, 5), (0, 255, 204, 0)), [255, 0, 51]),
    ],
    ids=["grey", "16 bits", "palette", "transparent", "LA", "1 bit", "CMYK"],
)
def test_every_kind_of_pixel_is_read_as_it_is_seen(image, colour, tmp_path):
    image.save(tmp_path / "a.PNG", "TIFF" if image.mode == "CMYK" else None)
    (x,) = served(set_up(ImageDataModule(tmp_path, 4)).predict_dataloader())
    expected = torch.tensor(colour).view(1, 3, 1, 1).expand(1, 3, 4, 4) / 255 * 4 - 2
    assert torch.allclose(x, expected, atol=1e-6)


@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
@pytest.mark.parametrize(
    ("before", "after"),
    [([(271, 2, 20, 9999)], []), ([], [(282, 2, 4, 0x41), (34665, 4, 1, 9999)])],
    ids=["a tag beyond the end", "a word for a resolution"],
)
def test_a_photograph_is_upright_whatever_its_other_tags(suffix, before, after, tmp_path):
    pixels = RNG.integers(256, size=(4, 6), dtype=np.uint8)
    for code, upright in UPRIGHT.items():
        tags, file = exif(*before, (274, 3, 1, code), *after), tmp_path / f"a.{suffix}"
        Image.fromarray(pixels).save(file, exif=tags, quality=100, lossless=True)
        assert np.allclose(read_pixels(file)[0], upright(pixels), rtol=0, atol=3)


@pytest.mark.parametrize("tags", [b"Exif\0\0nonsense", exif((274, 3, 1, 0)), exif()[:11]])
@pytest.mark.parametrize("suffix", ["jpg", "png", "webp"])
def test_tags_without_an_orientation_turn_nothing(tags, suffix, tmp_path):
    Image.new("RGB", (3, 2)).save(tmp_path / f"a.{suffix}", exif=tags)
    assert read_pixels(tmp_path / f"a.{suffix}").shape == (3, 2, 3)


@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(("shape", "dtype"), [((4, 6), "u1"), ((4, 6), "u2"), ((4, 6, 3), "u2")])
def test_a_tiff_is_turned_once(shape, dtype, compression, tmp_path):
    pixels = RNG.integers(256, size=shape).astype(dtype)
    for code, upright in UPRIGHT.items():
        tags = [(274, 3, 1, code)]
        tiff(tmp_path / "a.tif", pixels, compression=compression, extratags=tags)
        got = read_pixels(tmp_path / "a.tif").movedim(0, -1).numpy()
        assert np.allclose(got, np.atleast_3d(upright(pixels)))


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_every_bit_of_a_png_is_kept(bits, channels, tmp_path):
    colours = RNG.integers(2**bits, size=(4, 4, 1 if channels < 3 else 3))
    alpha = RNG.integers(2**16, size=(4, 4, 1 - channels % 2))
    png(tmp_path / "a.png", np.concatenate([colours, alpha], -1))
    opacity = alpha / 65535 if alpha.size else 1
    assert np.allclose(seen(tmp_path), colours / (2**bits - 1) * opacity + 1 - opacity, atol=1e-6)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("compression", [None, "zlib"])
@pytest.mark.parametrize(
    ("dtype", "shape", "black", "white"),
    [
        ("u2", (4, 4), 0, 4095),
        ("u2", (4, 4, 3), 0, 1023),
        ("i2", (4, 4), -1000, 2047),
        ("i4", (4, 4), 0, 2**20 - 1),
        ("f4", (4, 4), 0, 1),
        ("f4", (4, 4), -3e-6, 5e-6),
    ],
)
def test_a_tiffs_values_span_the_range(dtype, shape, black, white, compression, order, tmp_path):
    values = np.linspace(black, white, np.prod(shape)).reshape(shape).astype(dtype)
    tiff(tmp_path / "a.tif", values, compression=compression, byteorder=order)
    assert np.allclose(seen(tmp_path), (np.atleast_3d(values) - black) / (white - black), atol=1e-6)


def test_rarer_forms_of_deep_pixels(tmp_path):
    values = RNG.integers(1024, size=(4, 4, 3)).astype(">u2")
    tiff(tmp_path / "a.tif", np.moveaxis(values, -1, 0), photometric="rgb", planarconfig="separate")
    (tmp_path / "b.ppm").write_bytes(b"P6 4 4 65535\n" + values.tobytes())
    png(tmp_path / "c.png", values, more=[b"tRNS" + values[0, 0].tobytes()])
    expected = np.stack([values / 1023] * 3)
    expected[2, 0, 0] = 1
    assert np.allclose(seen(tmp_path), expected, atol=1e-6)
    tiff(tmp_path / "d.tif", np.full((4, 4), 2**32 - 1, "u4"))
    assert np.allclose(read_pixels(tmp_path / "d.tif"), 255)


@pytest.mark.parametrize(
    ("code", "dtype", "white"),
    [(-9999, "f4", 1), (np.finfo("f4").min, "f4", 1), (-32768, "i2", 1023), (65535, "u2", 4095)],
)
def test_a_pixel_with_no_data_sets_no_scale(code, dtype, white, tmp_path):
    values = np.linspace(0, white, 16).reshape(4, 4).astype(dtype)
    tiff(tmp_path / "a.tif", values)
    tiff(tmp_path / "b.tif", np.where(np.eye(4)[::-1], code, values).astype(dtype))
    with pytest.raises(ValueError, match=rf"b\.tif has pixels .* pixel_range .* \[0, {white}\]"):
        load(tmp_path)
    assert np.allclose(seen(tmp_path, pixel_range=(0, white))[0, ..., 0], values / white)


def test_a_saturated_pixel_in_a_bright_image_is_a_reading(tmp_path):
    png(tmp_path / "a.png", values := np.linspace(1, 65535, 16).round().reshape(4, 4, 1))
    assert np.allclose(seen(tmp_path), values / 65535, atol=1e-6)


def test_all_images_share_one_scale_and_a_checkpoint_keeps_it(tmp_path):
    flat(tmp_path / "old/dark.png", 200)
    flat(tmp_path / "old/light.png", 4000)
    Image.new("L", (9, 9), 51).save(tmp_path / "old/plain.png")
    assert np.allclose(seen(tmp_path / "old")[:, 0, 0, 0], [200 / 4095, 4000 / 4095, 0.2])
    torch.save(load(tmp_path / "old").state_dict(), tmp_path / "state.pt")
    state, new = torch.load(tmp_path / "state.pt", weights_only=True), tmp_path / "new"
    for value in (300, 5000):
        flat(new / "a.png", value)
        assert np.allclose(seen(new, state), value / 4095)
    flat(new / "a.png", 60000)
    with pytest.raises(ValueError, match=r"a\.png has values .* 0 to 4095: set pixel_range"):
        load(new, state)
    assert np.allclose(seen(new, state, pixel_range=(0, 65535)), 60000 / 65535)
    del state["pixel_range"]  # as 0.2.0 stored it
    assert np.allclose(seen(new, state), 60000 / 65535)


def test_a_chosen_range_clips_now_and_later(tmp_path):
    for value in (100, 300, 900):
        flat(tmp_path / f"{value}.png", value)
    state = load(tmp_path, pixel_range=(200, 600)).state_dict()
    assert seen(tmp_path, state)[:, 0, 0, 0].tolist() == [0, 0.25, 1]


def test_another_range_does_not_make_trained_images_new(tmp_path):
    for n in range(20):
        flat(tmp_path / f"{n % 2}/{n}.png", 100 + n)
    state = load(tmp_path).state_dict()
    assert len(load(tmp_path, state, pixel_range=(0, 999)).splits["test"][0]) == 4


def test_units_that_cannot_be_known_are_asked_for(tmp_path):
    Image.new("L", (4, 4)).save(tmp_path / "a.png")
    state = load(tmp_path).state_dict()
    flat(tmp_path / "b.png", 1000)
    with pytest.raises(ValueError, match=r"b\.png has more than 8 bits.*pixel_range"):
        load(tmp_path, state)
    Image.new("F", (4, 4), 0.5).save(tmp_path / "c.tif")
    with pytest.raises(ValueError, match=r"b\.png holds whole numbers and .*c\.tif floats"):
        load(tmp_path)
    Image.new("F", (4, 4), np.nan).save(tmp_path / "c.tif")
    with pytest.raises(ValueError, match=r"c\.tif cannot .* NaN"):
        load(tmp_path)


def test_an_animation_is_its_first_frame_and_a_stack_is_refused(tmp_path):
    first, second = (Image.new("L", (4, 4), value) for value in (51, 255))
    first.save(tmp_path / "a.gif", save_all=True, append_images=[second])
    first.save(tmp_path / "b.tif", save_all=True, append_images=[second.resize((2, 2))])
    assert np.allclose(seen(tmp_path), 0.2)
    first.save(tmp_path / "b.tif", save_all=True, append_images=[second])
    with pytest.raises(ValueError, match="several pages"):
        load(tmp_path)


@pytest.mark.parametrize("side", [12_000, 100_000])
def test_a_small_file_cannot_declare_a_huge_image(side, tmp_path):
    png(tmp_path / "a.png", np.zeros((1, 1, 4)), 8, (side, side))
    with pytest.raises(ValueError, match=r"a\.png cannot .* (too large|exceeds limit)"):
        load(tmp_path)
