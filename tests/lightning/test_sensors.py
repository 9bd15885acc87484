"""Several sensors in ``RecordingDataModule``."""

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch.cli import main
from qtorch.lightning import QuaternionRegressor, RecordingDataModule
from qtorch.nn import QWidelyLinear
from tests.lightning.helpers import trainer

VALUES = np.random.default_rng(0).normal(size=(100, 12))


def module(tmp_path, header, columns=None, **options):
    names = header.split(",")
    frame = pd.DataFrame(VALUES[:, : len(names)], columns=names).rename_axis("time")
    frame.to_csv(tmp_path / "a.csv")
    data = RecordingDataModule(tmp_path / "a.csv", columns, **options)
    data.setup()
    return data


@pytest.mark.parametrize(
    ("header", "columns", "sizes", "order"),
    [
        ("ax,ay,az,gx,gy,gz", None, (3, 3), range(6)),
        ("Acc X (g),Acc Y (g),Acc Z (g),qx,qy,qz,qw", None, (3, 4), [0, 1, 2, 6, 3, 4, 5]),
        ("x1,y1,z1,x2,y2,z2", None, (3, 3), range(6)),
        ("x_acc,y_acc,z_acc,x_gyro,y_gyro,z_gyro", None, (3, 3), range(6)),
        ("a,b,c,d,e,f,g,h,i", list("ihgfedcba"), (3, 3, 3), range(8, -1, -1)),
        ("a,b,c,d,e,f,g,h", range(1, 9), (4, 4), range(8)),
        (",".join(s + a for s in "pqr" for a in "wxyz"), range(1, 13), (4, 4, 4), range(12)),
        ("a,b,c,d,e,f,g", [list("abcd"), [7, 6, 5]], (4, 3), [0, 1, 2, 3, 6, 5, 4]),
    ],
)
def test_columns_become_quaternions(tmp_path, header, columns, sizes, order):
    data = module(tmp_path, header, columns, taps=3, horizon=2)
    values = VALUES[:, list(order)]
    parts = np.split((values - values[:70].mean(0)) / values[:70].std(0), np.cumsum(sizes)[:-1], 1)
    signal = np.stack([np.pad(part, ((0, 0), (4 - part.shape[1], 0))) for part in parts], 1)
    windows, targets = data.splits["test"]
    assert data.sensor_sizes == sizes
    assert targets.numpy() == pytest.approx(signal[70:])
    assert windows[0].numpy() == pytest.approx(signal[66:69].reshape(-1, 4))


def test_columns_that_make_no_sensors_are_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="choose three or four columns"):
        module(tmp_path, "a,b,c,d,e,f")


@pytest.mark.parametrize("config", ["forecast", "filter"])
def test_the_configs_take_their_sizes_from_the_sensors(tmp_path, monkeypatch, config):
    pytest.importorskip("jsonargparse")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", ["qtorch"])
    module(tmp_path, "ax,ay,az,gx,gy,gz")
    common = [f"--config={config}", "--data.path=a.csv", "--trainer.max_epochs=1"]
    assert main(["fit", *common]) == 0
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert main(["predict", *common, f"--ckpt_path={checkpoint}", "--out=out"]) == 0
    table = pd.read_csv("out/predictions.csv")
    assert table["true gz"].to_numpy() == pytest.approx(VALUES[70:, 5])


def test_a_trained_module_finds_its_columns_and_scale_without_a_checkpoint(tmp_path):
    time = torch.arange(300.0).double()[:, None]
    values = (time / torch.tensor([5, 8, 13])).sin() * torch.tensor([1, 10, 100]) + time / 50
    frame = pd.DataFrame(values.numpy(), columns=[*"uvw"])
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame[[*"wuv"]].to_csv(tmp_path / "b.csv", index=False)
    model = QuaternionRegressor(QWidelyLinear(2, 1))
    trainer().fit(model, RecordingDataModule(tmp_path / "a.csv", taps=2))
    same, reordered = (
        trainer().test(model, RecordingDataModule(tmp_path / name, taps=2), verbose=False)
        for name in ("a.csv", "b.csv")
    )
    assert reordered == same
