import numpy as np
import pytest
import torch
from PIL import Image

import qtorch
from experiments import sources
from experiments.activity import SeriesDataModule
from experiments.approximation import error_and_bound
from experiments.colour import ColourDataModule, ColourPSNR
from experiments.copy_task import CopyDataModule
from experiments.images import ImageDataModule
from experiments.orientation import OrientationDataModule, integrate
from tests.experiments.samples import RATE, write_inertial, write_series
from tests.oracles import close


def test_series_keep_their_values_and_labels(tmp_path):
    for part, first in (("TRAIN", "1,-1"), ("TEST", "5,6")):
        rest = ":2,2:2,2:0,0:6,6:0,0:"
        text = f"\ufeff@data\r\n{first}{rest}up\r\n\r\n1,1{rest} down\r\n"
        (tmp_path / f"A_{part}.ts").write_text(text, encoding="utf-8")
    x, y = SeriesDataModule(str(tmp_path)).load()["test"]
    # The training file's components have root mean squares of 1.5 and 3.
    close(x[0, 0] * 1.5, [[0, 5, 2, 2], [0, 6, 2, 2]], 1e-6)
    close(x[0, 1] * 3, [[0, 0, 6, 0]] * 2, 1e-6)
    assert y.tolist() == [1, 0]


@pytest.mark.parametrize("row", ["1,?:1,2:1,2:a", "1,2:1,2:a", "1,2:1,2:1:a", "1:1:1:a", "1,2,3"])
def test_a_bad_series_is_refused_with_its_line(tmp_path, row):
    with (write_series(tmp_path) / "Made_TEST.ts").open("a") as file:
        file.write(f"\n{row}")
    with pytest.raises(ValueError, match=r"Made_TEST\.ts, line 24"):
        SeriesDataModule(str(tmp_path)).load()


@pytest.mark.parametrize(
    ("kind", "hint"), [(SeriesDataModule, "UEA"), (OrientationDataModule, "BROAD")]
)
@pytest.mark.parametrize("path", [None, "nowhere"])
def test_missing_data_says_where_to_find_it(kind, hint, path):
    with pytest.raises(FileNotFoundError, match=hint):
        kind(path).load()


def test_a_folder_of_images_in_any_mode_and_size(tmp_path):
    makers = {
        "black": lambda: Image.new("P", (9, 5)),
        "grey": lambda: Image.fromarray(np.full((7, 30), 0x3333, np.uint16)),
        "red": lambda: Image.new("RGBA", (20, 20), (255, 0, 0, 255)),
        ".hidden": lambda: Image.new("L", (4, 4)),
    }
    for name, make in makers.items():
        (tmp_path / name).mkdir()
        (tmp_path / name / "._0.png").write_text("a resource fork")
        (tmp_path / name / "notes.txt").write_text("no image")
        for index in range(20):
            make().save(tmp_path / name / f"{index}.PNG")
    splits = ImageDataModule(str(tmp_path), side=4).load()
    assert {name: y.bincount().tolist() for name, (_, y) in splits.items()} == {
        "train": [12] * 3,
        "val": [3] * 3,
        "test": [5] * 3,
    }
    colours = torch.tensor([[0, -1, -1, -1], [0, -0.6, -0.6, -0.6], [0, 1, -1, -1]])
    for x, y in splits.values():
        close(x, colours[y].view(-1, 1, 1, 1, 4).expand(-1, 1, 4, 4, 4), 1e-6)
    with pytest.raises(ValueError, match="has 3 classes"):
        ImageDataModule(str(tmp_path), num_classes=2).load()
    (tmp_path / "red/0.PNG").write_text("cut short")
    with pytest.raises(ValueError, match=r"0\.PNG cannot be read"):
        ImageDataModule(str(tmp_path)).load()


def test_no_region_of_a_photograph_is_in_two_splits(monkeypatch):
    regions = torch.arange(36.0).view(6, 6).repeat_interleave(48, 0).repeat_interleave(48, 1)
    monkeypatch.setattr(sources, "photograph", lambda _: (regions.expand(3, -1, -1) + 1) / 2)
    seen = [x[y == 0][..., 1].unique() for x, y in ImageDataModule().load().values()]
    assert sorted(torch.cat(seen).tolist()) == list(range(36))


def test_only_the_test_images_have_colour_and_psnr_is_scikit_images():
    from skimage.metrics import peak_signal_noise_ratio

    splits = {name: qtorch.to_rgb(x) for name, (x, _) in ColourDataModule().load().items()}
    assert [bool(x.diff(dim=1).any()) for x in splits.values()] == [False, False, True]
    images = splits["test"]
    dimmed = images * torch.linspace(0.5, 0.9, len(images)).view(-1, 1, 1, 1)
    pairs = zip(images.numpy(), dimmed.numpy(), strict=True)
    expected = np.mean([peak_signal_noise_ratio(*pair, data_range=1) for pair in pairs])
    close(ColourPSNR()(qtorch.from_rgb(dimmed), qtorch.from_rgb(images)), expected, 1e-4)


def test_an_exact_gyroscope_integrates_to_the_targets(tmp_path):
    data = OrientationDataModule(str(write_inertial(tmp_path)))
    splits = data.load()
    close(
        integrate(data.test_start, data.test_turning, RATE)[3::4],
        splits["test"][1][0].double(),
        1e-6,
    )
    known = splits["train"][1].flatten(0, 1)
    assert not (known[:, None] == splits["val"][1][0]).all(-1).any()


def test_the_copy_task_repeats_its_symbols_after_the_cue():
    data = CopyDataModule(length=2, delay=3)
    tokens, targets = (part[0].tolist() for part in data.load()["test"])
    assert (tokens[2:], targets) == ([8, 8, 9, 8, 8], [8] * 5 + tokens[:2])
    assert data.memoryless_loss() == pytest.approx(2 / 7 * np.log(8))


@pytest.mark.parametrize("block", ["qq*", "q*q"])
def test_the_approximate_steps_error_on_a_known_quadratic(block):
    # The Hessian is 2 diag(13, 1, 1, 1), and either block sees its mean, 8: 13/4 − 1 = 2.25.
    def f(q):
        return q.square().sum() + 12 * q[0] ** 2

    along_w, along_x = torch.eye(4, dtype=torch.float64)[:2]
    assert error_and_bound(f, along_w, block) == pytest.approx((2.25, 2.25))
    assert error_and_bound(f, along_x, block) == pytest.approx((0.75, 2.25))
