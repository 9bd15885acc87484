"""A user's own folders of images."""

import numpy as np
import pytest
import torch
from PIL import Image

from qtorch.lightning import ImageDataModule
from tests.experiments import samples
from tests.lightning.helpers import served, set_up

SPLITS = ("train", "val", "test")


def test_images_are_split_by_class_whatever_the_seed(tmp_path):
    folder = samples.write_images(tmp_path, 20)
    for litter in (".DS_Store", "red/._00.png", "red/notes.txt"):
        (folder / litter).write_text("litter")
    data = set_up(ImageDataModule(folder, 8, val_fraction=0.1, test_fraction=0.2))
    assert data.classes == ["blue", "red"]
    assert [data.splits[s][1].bincount().tolist() for s in SPLITS] == [[14, 14], [2, 2], [4, 4]]
    assert len({x.numpy().tobytes() for s in SPLITS for x in data.splits[s][0]}) == 40
    x, y = served(data.train_dataloader())
    assert torch.equal(x[:, 0].mean((1, 2)) > x[:, 2].mean((1, 2)), y == 1)
    torch.manual_seed(1)
    again = set_up(ImageDataModule(folder, 8, val_fraction=0.1, test_fraction=0.2))
    assert torch.equal(again.splits["test"][0], data.splits["test"][0])


def test_a_split_that_lacks_a_class_keeps_the_others_numbers(tmp_path):
    samples.write_images(tmp_path, 10).rename(tmp_path / "train")
    (tmp_path / "test/red").mkdir(parents=True)
    (tmp_path / "train/red/00.png").rename(tmp_path / "test/red/00.png")
    assert set_up(ImageDataModule(tmp_path, 8)).splits["test"][1].tolist() == [1]


@pytest.mark.parametrize(
    ("image", "colour"),
    [
        (Image.new("L", (5, 9), 51), [51, 51, 51]),
        (Image.new("I;16", (5, 5), 51 * 257), [51, 51, 51]),
        (Image.new("RGB", (9, 5), (255, 0, 51)).convert("P"), [255, 0, 51]),
        (Image.new("RGBA", (5, 5), (0, 0, 0, 0)), [255, 255, 255]),
    ],
    ids=["grey", "16 bits", "palette", "transparent"],
)
def test_every_kind_of_pixel_is_read_as_it_is_seen(image, colour, tmp_path):
    image.save(tmp_path / "a.PNG")
    (x,) = served(set_up(ImageDataModule(tmp_path, 4)).predict_dataloader())
    expected = torch.tensor(colour).view(1, 3, 1, 1).expand(1, 3, 4, 4) / 255 * 4 - 2
    assert torch.allclose(x, expected, atol=1e-6)


def test_training_images_are_mirrored_and_shifted(tmp_path):
    pixels = np.zeros((9, 9), np.uint8)
    pixels[4, 2] = 255
    for n in range(200):
        (tmp_path / str(n % 2)).mkdir(exist_ok=True)
        Image.fromarray(pixels).save(tmp_path / f"{n % 2}/{n}.png")
    data = set_up(ImageDataModule(tmp_path, 9, flip=True, shift=1))

    def spots(loader):
        return {tuple(spot[1:]) for spot in (served(loader)[0][:, 0] > 0).nonzero().tolist()}

    assert spots(data.train_dataloader()) == {(r, c) for r in (3, 4, 5) for c in (1, 2, 3, 5, 6, 7)}
    assert spots(data.val_dataloader()) == {(4, 2)}


def test_a_broken_image_is_named(tmp_path):
    file = samples.write_images(tmp_path, 3) / "red/01.png"
    file.write_bytes(file.read_bytes()[:100])
    with pytest.raises(ValueError, match=r"01\.png cannot be read"):
        set_up(ImageDataModule(tmp_path / "pictures"))


def test_a_checkpoint_notices_other_images_and_another_side(tmp_path):
    folder = samples.write_images(tmp_path, 10)
    state = set_up(ImageDataModule(folder, 8)).state_dict()
    (folder / "red/00.png").unlink()
    data = set_up(ImageDataModule(folder, 12))
    with pytest.warns(UserWarning, match="trained with side=8"):
        data.load_state_dict(state)
    with pytest.warns(UserWarning, match="all 19 examples"):
        data.test_dataloader()
