"""``qtorch fit`` and ``predict`` on the package's configs and a user's own data."""

import shlex
import subprocess
import sys
import tomllib

import numpy as np
import pandas
import pytest
import torch
import yaml
from matplotlib import image

from qtorch.cli import main
from tests.experiments import samples
from tests.lightning.helpers import on_loopback
from tests.manual import ROOT

pytestmark = pytest.mark.usefixtures("in_an_empty_folder")


@pytest.fixture
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(folder, *options):
    assert main(["fit", *options]) == 0
    (checkpoint,) = folder.rglob("*.ckpt")
    return f"--ckpt_path={checkpoint}"


def predicted(*options, out="out"):
    assert main(["predict", *options, f"--out={out}"]) == 0
    return pandas.read_csv(f"{out}/predictions.csv")


def test_the_wheel_gets_every_config_that_needs_only_the_package():
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    files = [f for f in (ROOT / "configs").glob("*") if " experiments." not in f.read_text("utf-8")]
    expected = {f"configs/{file.name}": f"qtorch/configs/{file.name}" for file in files}
    expected["qtorch/cli/_launcher.py"] = "_qtorch_launcher.py"
    assert wheel["targets"]["wheel"]["force-include"] == expected


def test_an_unknown_name_lists_the_known_ones(capsys):
    assert main(["fit", "--config", "cifar"]) == 1
    assert "cifar10, " in capsys.readouterr().err


def test_a_printed_config_is_a_copy_to_edit(tmp_path, capsys):
    with pytest.raises(SystemExit) as exit:
        main(["fit", "--config", "shakespeare", "--print_config"])
    assert exit.value.code == 0
    config = yaml.safe_load(capsys.readouterr().out)
    config["data"]["init_args"] |= {"path": str(samples.write_text(tmp_path)), "context": 7}
    config["trainer"]["max_steps"] = 2
    (tmp_path / "mine.yaml").write_text(yaml.safe_dump(config))
    checkpoint = fitted(tmp_path, "--config=mine.yaml").partition("=")[2]
    weights = torch.load(checkpoint, weights_only=True)["state_dict"]
    assert len(weights["network.position_embedding.weight"]) == 7
    assert len(weights["network.head.weight"]) == len(set((tmp_path / "input.txt").read_text()))


def test_the_forecaster_takes_its_taps_from_the_data_and_predicts_in_the_files_units(tmp_path):
    values = 500 + 50 * np.sin(np.arange(300)[:, None] * [0.3, 0.5, 0.2])
    np.savetxt("a.csv", values, delimiter=",", header="u,v,w", comments="")
    options = ["--config", str(ROOT / "configs/forecast.yaml"), "--data.path=a.csv"]
    options += ["--data.taps", "16", "--trainer.max_epochs=7"]
    table = predicted(*options, fitted(tmp_path, *options))
    assert table["row"].tolist() == list(range(210, 300))
    assert np.allclose(table["true v"], values[210:, 1])
    assert np.abs(table["predicted v"] - values[210:, 1]).max() < 5
    assert torch.load("out/predictions.pt", weights_only=True).shape == (90, 1, 4)


def test_a_table_is_classified_and_so_are_new_rows_without_labels(tmp_path):
    options = ["--config=table", f"--data.path={samples.write_table(tmp_path)}"]
    checkpoint = fitted(tmp_path, *options, "--trainer.max_epochs=10")
    table, source = predicted(*options, checkpoint), pandas.read_csv("points.csv")
    assert table["true"].tolist() == source["label"].tolist()
    assert (table["predicted"] == table["true"])[table["split"] == "test"].mean() > 0.9
    source[source["z"] > 1][["z", "y", "x"]].to_csv("new.csv", index=False)
    new = predicted("--config=table", "--data.path=new.csv", checkpoint, out="new")
    assert np.allclose(new["probability of up"], table["probability of up"][source["z"] > 1])


def test_arrays_are_fitted_and_predicted_in_their_own_units(tmp_path):
    options = ["--config=arrays", f"--data.path={samples.write_arrays(tmp_path)}"]
    table = predicted(*options, fitted(tmp_path, *options, "--trainer.max_epochs=15"))
    y = np.load("pairs.npz")["y"]
    assert np.allclose(table.filter(like="true"), y)
    assert np.abs(table.filter(like="predicted").to_numpy() - y).mean() < 0.3 * y.std()


def test_fit_prints_the_command_that_tests_its_checkpoint(tmp_path, capsys):
    options = ["--config=table", f"--data.path={samples.write_table(tmp_path)}"]
    fitted(tmp_path, *options, "--trainer.max_epochs=1", "--model.network.quaternion=false")
    command = shlex.split(capsys.readouterr().err.splitlines()[-1])
    assert command[:2] == ["qtorch", "test"]
    assert main(command[1:]) == 0
    assert "test_accuracy" in capsys.readouterr().out
    mistakes = {command[-1]: "another model", "runs": "needs a file", "points.csv": "not a checkp"}
    mistakes |= {"best": "best finds no checkpoint", "hpc": "hpc finds no checkpoint"}
    for checkpoint, cause in mistakes.items():
        assert main(["test", *options, f"--ckpt_path={checkpoint}"]) == 1
        assert cause in capsys.readouterr().err


def test_a_tables_numbers_are_fitted_by_the_config_for_arrays(tmp_path, capsys):
    columns = ["--data.inputs=[[x, y]]", "--data.targets=[z]"]
    columns.append(f"--data.path={samples.write_table(tmp_path)}")
    assert main(["fit", "--config=table", *columns]) == 1
    assert "give either label" in capsys.readouterr().err
    options = ["--config=arrays", "--data=TableDataModule", *columns]
    table = predicted(*options, fitted(tmp_path, *options, "--trainer.max_epochs=1"))
    assert np.allclose(table["true z"], pandas.read_csv("points.csv")["z"])


@pytest.mark.parametrize("config", ["table", "forecast"])
def test_an_unknown_reading_option_is_named(config, tmp_path, capsys):
    options = [f"--data.path={samples.write_table(tmp_path)}", "--data.reading={sheets: a}"]
    assert main(["fit", f"--config={config}", *options]) == 1
    assert "no option 'sheets'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--data.inputs=ax,ay,az", ['"inputs"', "ax,ay,az", '"[a, b]"']),
        ("--trainer.max_epochs=many", ["max_epochs", "many"]),
        ("--trainer.epochs=3", ["epochs"]),
    ],
)
def test_an_option_that_cannot_be_parsed_is_named_in_one_line(option, words, capsys):
    with pytest.raises(SystemExit) as exit:
        main(["fit", "--config=table", "--data.path=a.csv", option])
    message = capsys.readouterr().err
    assert (exit.value.code, len(message.splitlines())) == (2, 1)
    assert all(word in message for word in words)


def test_missing_sizes_and_files_are_named(tmp_path, capsys):
    assert main(["fit", "--config=table", "--data.path=absent.csv"]) == 1
    assert "absent.csv: no such file" in capsys.readouterr().err
    options = [f"--data.path={samples.write_text(tmp_path)}", "--data=TextDataModule"]
    assert main(["fit", "--config=cifar10", *options[::-1], "--model.network.in_channels=-1"]) == 1
    assert "TextDataModule has no in_channels" in capsys.readouterr().err
    assert [file.name for file in tmp_path.iterdir()] == ["input.txt"]


@pytest.mark.slow
def test_two_ranks_predict_each_row_once_and_in_order(tmp_path):
    options = ["--config=image_folder", f"--data.path={samples.write_images(tmp_path)}"]
    options.append(fitted(tmp_path, *options, "--trainer.max_epochs=1"))
    (tmp_path / "pictures/red/00.png").unlink()  # so that the ranks' shares differ
    alone = predicted(*options)
    ranks = ["--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.accelerator=cpu"]
    command = [sys.executable, "-m", "qtorch.cli", "predict", *options, *ranks, "--out=ranks"]
    subprocess.run(command, env=on_loopback(), check=True, timeout=300)
    pandas.testing.assert_frame_equal(pandas.read_csv("ranks/predictions.csv"), alone, atol=1e-4)


@pytest.mark.slow
def test_in_the_demo_only_the_quaternion_network_keeps_the_colours(capsys, device):
    assert main(["demo", "--out=out", f"--device={device}"]) == 0
    rows = [line.split() for line in capsys.readouterr().out.splitlines()]
    colour = {row[0]: float(row[-1]) for row in rows if row[:1] in (["quaternion"], ["real"])}
    assert colour["quaternion"] > colour["real"] + 6
    assert image.imread("out/colour.png").std() > 0.1
