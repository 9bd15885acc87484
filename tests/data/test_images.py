"""A user's own folders of images."""

import os
import shutil
import zlib

import numpy as np
import pytest
import torch
from PIL import Image

from qtorch.lightning import CIFAR10DataModule, ImageDataModule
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


def test_training_images_are_mirrored_and_shifted(tmp_path):
    pixels = np.zeros((9, 9), np.uint8)
    pixels[4, 2] = 255
    for n in range(200):
        pixels[0, :2] = divmod(n, 100)  # copies would all stay in one split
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


def write(root, folders, count=4):
    """Distinct images in each of these folders, or one at a name with a suffix."""
    for name in folders.split():
        place = root / name
        is_file = place.suffix == ".png" and "@" not in name
        for file in [place] if is_file else [place / f"{n}.png" for n in range(count)]:
            file.parent.mkdir(parents=True, exist_ok=True)
            rng = np.random.default_rng(zlib.crc32(os.fsencode(file.relative_to(root))))
            Image.fromarray(rng.integers(256, size=(2, 2, 3), dtype=np.uint8)).save(file)
    return root


def pets(*parents):
    return " ".join(f"{parent}/{name}" for parent in parents for name in ("cat", "dog"))


def load(root, state=None, **options):
    data = ImageDataModule(root, 2, **{"val_fraction": 0.25, "test_fraction": 0.25} | options)
    if state is not None:
        data.load_state_dict(state)
    return set_up(data)


def sizes(data):
    return [len(data.splits[split][0]) for split in (*SPLITS, "predict")]


def contents(data, split):
    return {image.numpy().tobytes() for image in data.splits[split][0]}


RANDOM, TEST_GIVEN, ALL_GIVEN = [4, 2, 2, 8], [6, 2, 8, 8], [8, 8, 8, 8]
LITTER = "@eaDir/cat cat/@eaDir/0.png .thumbnails $RECYCLE.BIN #recycle dog/.ipynb_checkpoints"


@pytest.mark.parametrize(
    ("folders", "expected"),
    [
        (pets("archive/test_project", "__MACOSX/archive"), RANDOM),
        (pets("train"), RANDOM),
        (pets("training_set/training_set", "test_set/test_set"), TEST_GIVEN),
        (pets("all/Train", "all/valid", "all/test1"), ALL_GIVEN),
        (pets("train2017", "eval", "TestImages"), ALL_GIVEN),
        (pets("trainset", "dev", "evaluation"), ALL_GIVEN),
        (pets("seg_train/seg_train", "seg_test") + " seg_pred/seg_pred", [6, 2, 8, 4]),
        (pets("train") + " test", [4, 2, 2, 4]),
        (pets("train") + " test/unknown", [4, 2, 2, 4]),
        (pets("train") + " test/cat/a test/cat/b", TEST_GIVEN),
        ("cat/train cat/test dog/train dog/test", TEST_GIVEN),
        ("cat/images dog/images", RANDOM),
        ("cat/indoors cat/outdoors dog dog/more", [8, 4, 4, 16]),
        (f"cat dog {LITTER}", RANDOM),
        ("cat dog cat/thumbs " + pets("Thumbnails"), RANDOM),
    ],
)
def test_classes_and_splits_are_found(folders, expected, tmp_path):
    write(tmp_path, folders)
    (tmp_path / "annotations").mkdir()
    for name in ("README", "annotations/0.xml", "labels.txt", "pets.zip"):
        (tmp_path / name).write_text("BMW")
    (tmp_path / "Thumbs.db").write_bytes(b"\xff\xd8\xff")
    data = load(tmp_path)
    assert (data.classes, sizes(data)) == (["cat", "dog"], expected)


@pytest.mark.parametrize(
    "names", ["bus car train", "control test", "invalid valid", "a b test_tube"]
)
def test_a_class_may_be_named_like_a_split(names, tmp_path):
    assert load(write(tmp_path / "a", names)).classes == names.split()
    nested = " ".join(f"{split}/{name}" for split in ("train", "test") for name in names.split())
    assert load(write(tmp_path / "b", nested)).classes == names.split()


AS_CLASSES = {"split_folders": {"train": "."}}
NAMED = {"split_folders": {"train": "lernen", "test": "x/prüfen"}}
BESIDE = {"split_folders": {"train": ".", "predict": "test"}}


@pytest.mark.parametrize(
    ("folders", "message", "remedy", "classes"),
    [
        (pets("lernen", "x/prüfen"), "may be classes or splits", NAMED, "cat dog"),
        (pets("a", "b") + " a/logo.png", "may be classes or splits", AS_CLASSES, "a b"),
        ("cat/a cat/b dog/a dog/b", "may be classes or splits", AS_CLASSES, "cat dog"),
        ("train/steam train/diesel car", "'car' beside", AS_CLASSES, "car train"),
        (pets("train", "test", "more"), "'more' beside", {"ignore": ["more"]}, "cat dog"),
        (pets(".", "again"), "a second copy", {"ignore": ["again"]}, "cat dog"),
        ("train/cat train/dog test/Cat", "look alike", {"lookalikes": "merge"}, "Cat dog"),
        ("train test", "has no folders of classes", AS_CLASSES, "test train"),
        ("cat dog test", "a class, or images to predict", BESIDE, "cat dog"),
        ("fist thumbs", "a class or a gallery's", AS_CLASSES, "fist thumbs"),
        (pets("pets") + " docs/logo.png", "may be one class", {"ignore": "docs"}, "cat dog"),
        ("cat dog a.png", r"a\.png is in none", {"ignore": ["a.*"]}, "cat dog"),
        (pets("train", "test") + " a.png", r"a\.png is in none", {"ignore": ["a.*"]}, "cat dog"),
        (
            pets("train", "test") + " test/fox",
            "'fox' is in the test",
            {"ignore": ["fox"]},
            "cat dog",
        ),
        (pets("train", "val", "dev"), "two folders for one", {"ignore": ["dev"]}, "cat dog"),
        (pets("a/train", "a/test", "b/train"), "several data sets", {"ignore": ["b"]}, "cat dog"),
        ("cat/train cat/test dog/more", "'more' beside", AS_CLASSES, "cat dog"),
    ],
)
def test_a_doubtful_layout_is_refused_until_an_option_settles_it(
    folders, message, remedy, classes, tmp_path
):
    with pytest.raises(ValueError, match=message):
        load(write(tmp_path, folders))
    assert load(tmp_path, **remedy).classes == classes.split()


def test_one_class_or_an_empty_one_can_be_scored_but_not_trained_on(tmp_path):
    state = load(write(tmp_path / "old", "cat dog")).state_dict()
    root = write(tmp_path / "new", "dog/a.png dog/b.png")
    with pytest.raises(ValueError, match="only one class, 'dog'"):
        load(root)
    (root / "cat").mkdir()
    with pytest.raises(ValueError, match="cat is a class with no image"):
        load(root)
    assert load(root, state).splits["predict"][1].tolist() == [1, 1]
    wrapped = load(write(tmp_path / "wrapped", "holiday"), state)
    assert [len(part) for part in wrapped.splits["predict"]] == [4]


def test_links_are_followed_and_loops_end(tmp_path):
    root = write(tmp_path / "pets", "cat")
    write(tmp_path, "away/dog away/more away/one.png")
    links = {"dog": "../away/dog", "cat/more": "../../away/more", "cat/x.png": "../../away/one.png"}
    for name, target in (links | {"cat/loop": "..", "dog/loop": "../../pets"}).items():
        (root / name).symlink_to(target)
    assert load(root).splits["predict"][1].bincount().tolist() == [9, 4]
    (root / "cat/lost").symlink_to("nowhere")
    with pytest.raises(FileNotFoundError, match="lost is a broken link"):
        load(root)


def test_links_that_multiply_a_folder_are_refused(tmp_path):
    for n in range(30):
        (tmp_path / str(n)).mkdir()
        for name in "ab" if n else "":
            (tmp_path / f"{n}/{name}").symlink_to(f"../{n - 1}")
    with pytest.raises(ValueError, match="over 100 times"):
        load(tmp_path / "29")


@pytest.mark.parametrize("copy", [os.symlink, os.link, shutil.copy])
def test_copies_of_an_image_stay_in_one_split(copy, tmp_path):
    for file in [*write(tmp_path, pets("train"), 8).rglob("*.png")]:
        copy(file, file.with_stem(f"{file.stem} again"))
    data = load(tmp_path)
    assert sizes(data) == [16, 8, 8, 32]
    assert sum(len(contents(data, split)) for split in SPLITS) == 16
    copy(tmp_path / "train/cat/0.png", write(tmp_path, pets("test")) / "test/dog/seen.png")
    with pytest.warns(UserWarning, match="1 of the 9 test images are not scored"):
        given = load(tmp_path), set_up(CIFAR10DataModule(tmp_path, val_fraction=0.25))
    for data in given:
        assert sizes(data) == [24, 8, 8, 9]
        assert len(set().union(*(contents(data, split) for split in SPLITS))) == 24
        assert sum(len(contents(data, split)) for split in SPLITS) == 24


def test_many_copies_of_a_few_images_stay_together(tmp_path):
    for file in [*write(tmp_path, "cat dog", 3).rglob("*.png")]:
        for n in range(5):
            shutil.copy(file, file.with_stem(f"{file.stem} {n}"))
    assert [len(contents(load(tmp_path), split)) for split in SPLITS] == [2, 2, 2]


@pytest.mark.parametrize("kind", [ImageDataModule, CIFAR10DataModule])
@pytest.mark.parametrize("folders", ["cat dog", pets("train", "test")])
def test_a_trained_image_is_never_scored_however_the_folder_changes(kind, folders, tmp_path):
    before = set_up(kind(write(tmp_path, folders, 20)))
    files = sorted(tmp_path.rglob("*.png"))
    files.pop().unlink()
    for file in files[-12:]:
        file.rename(files[0].with_name(f"moved {file.name}"))
    after = kind(write(tmp_path, f"{folders.split()[0]}/new.png"))
    after.load_state_dict(before.state_dict())
    scored = contents(set_up(after), "val") | contents(after, "test")
    assert len(scored) > 5
    assert not scored & contents(before, "train")


@pytest.mark.parametrize("name", ["a.JPG", "a", "a.txt", "a.jpg?w=300"])
def test_an_image_is_read_whatever_its_name(name, tmp_path):
    (write(tmp_path, "cat dog") / "cat/0.png").rename(tmp_path / "cat" / name)
    assert sizes(load(tmp_path)) == RANDOM


@pytest.mark.parametrize(
    ("name", "content", "why"),
    [
        ("a.HEIC", b"\0\0\0\x18ftypheic", "cannot decode"),
        ("a.dat", b"\0\0\0\x18ftypheic", "cannot decode"),
        ("a", b"\0\1\2", "cannot decode"),
        ("a.svg", b"<svg/>", "cannot decode"),
        ("a.png", b"%!PS-Adobe-3.0 EPSF-3.0\n%%BoundingBox: 0 0 2 2\n%%EndComments\n", "decode"),
        ("a.czi", b"ZISRAWFILE\0\0", "cannot decode"),
        ("a.NEF", b"II*\0", "raw file"),
        ("a.jpg", b"", "empty"),
        (".a.jpg.icloud", b"bplist00", "iCloud"),
        ("a.png", b"version https://git-lfs.github.com/spec/v1\n", "git lfs pull"),
        ("a.lnk", b"L\0\0\0", "shortcut"),
    ],
)
def test_what_may_be_an_image_is_not_skipped(name, content, why, tmp_path):
    (write(tmp_path, "cat dog") / "cat" / name).write_bytes(content)
    with pytest.raises(ValueError, match=f"{name} cannot be read.*{why}"):
        load(tmp_path)
    assert sizes(load(tmp_path, ignore=[name.upper()])) == RANDOM


def test_a_link_to_a_class_is_no_other_class(tmp_path):
    (write(tmp_path, "cat dog") / "latest").symlink_to("cat")
    with pytest.raises(ValueError, match=r"cat and .*latest are one folder"):
        load(tmp_path)
    assert load(tmp_path, ignore=["latest"]).classes == ["cat", "dog"]


def test_a_checkpoint_refuses_another_side(tmp_path):
    state = load(write(tmp_path, "cat dog")).state_dict()
    with pytest.raises(ValueError, match="trained with side=2, not 3"):
        set_up(ImageDataModule(tmp_path, 3)).load_state_dict(state)


def test_a_folder_too_large_for_memory_is_refused_before_it_is_read(tmp_path):
    (write(tmp_path, "cat dog") / "cat/0.png").write_text("unread")
    with pytest.raises(ValueError, match=r"8 images at side=1000000 need .* lower side"):
        set_up(ImageDataModule(tmp_path, 10**6))
