import io
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from matplotlib import cbook, image

from qtorch.cli import main
from qtorch.forecast import compare, load
from tests.forecast.signals import logistic
from tests.optional import INSTALLED, needs

COMMAND = (
    [Path(sys.executable).with_name("qtorch")]
    if INSTALLED
    else [sys.executable, "-m", "qtorch.cli"]
)


def gains_of_baselines(values, horizon=1, taps=8):
    known = len(values) * 7 // 10
    z = (values - values[:known].mean(0)) / values[:known].std(0)
    rows = np.stack(
        [
            z[t - horizon - taps + 1 : t - horizon + 1].ravel()
            for t in range(taps + horizon - 1, len(z))
        ]
    )
    train = known - taps - horizon + 1
    fitted = rows[train:] @ np.linalg.lstsq(rows[:train], z[known - train : known])[0]
    return [
        10 * np.log10((z[known:] ** 2).sum() / ((z[known:] - p) ** 2).sum())
        for p in (z[known - horizon : -horizon], fitted)
    ]


def forecast(out, *arguments):
    assert main(["forecast", *map(str, arguments), "--out", str(out)]) == 0
    return json.loads((out / "metrics.json").read_text())["gain_db"]


def assert_meets_the_baselines(gains, values, horizon=1):
    last_value, least_squares = gains_of_baselines(values, horizon)
    assert set(gains) == {"last_value", "least_squares", "qlms", "wl_qlms", "qrls", "network"}
    assert gains["last_value"] == pytest.approx(last_value)
    assert gains["least_squares"] == pytest.approx(least_squares, abs=0.5)  # which has a constant
    assert gains["network"] > max(last_value, least_squares - 1)


def save(path, values, header="a,b,c"):
    np.savetxt(path, values, delimiter=",", header=header, comments="")
    return path


def oscillation(rows=400):
    return (
        np.sin(np.arange(rows)[:, None] * [0.3, 0.5, 0.2]) * [1, 100, 0.01]
        + 7
        + np.random.default_rng(0).normal(size=(rows, 3)) * [0.05, 5, 1e-3]
    )


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = subprocess.run(
        [*COMMAND, "forecast", "--out", tmp_path], capture_output=True, text=True, check=True
    )
    assert done.stderr == ""
    assert "GPU available" not in done.stdout
    eeg = np.fromfile(cbook.get_sample_data("eeg.dat", asfileobj=False)).reshape(-1, 4)
    assert_meets_the_baselines(json.loads((tmp_path / "metrics.json").read_text())["gain_db"], eeg)
    assert image.imread(tmp_path / "forecast.png").std() > 0


def test_the_kept_network_forecasts_in_the_files_units(tmp_path, capsys):
    values, names = oscillation(), ["$x^$", "=1+1", "温度"]
    gains = forecast(tmp_path, save(tmp_path / "in.csv", values, ",".join(names)), "--horizon", 3)
    assert_meets_the_baselines(gains, values, 3)
    assert ", ".join(names) in capsys.readouterr().out
    network = load(tmp_path).network
    assert (network.channels, network.horizon) == (names, 3)
    forecasts = network.forecast(torch.from_numpy(np.pad(values, ((0, 0), (1, 0)))))
    errors = (forecasts[-123:-3, 1:].numpy() - values[280:]) / values[:280].std(0)
    signal = (values[280:] - values[:280].mean(0)) / values[:280].std(0)
    assert 10 * np.log10((signal**2).sum() / (errors**2).sum()) == pytest.approx(gains["network"])


def test_no_method_foresees_a_random_walk():
    walk = np.random.default_rng(0).normal(size=(3000, 3)).cumsum(0)
    gains = compare(walk, horizon=20).scores["gain_db"]
    assert gains.max() < gains["last_value"] + 0.7


@pytest.mark.parametrize(
    ("damage", "arguments", "message"),
    [
        (lambda path: path.unlink(), [], "no such file"),
        (lambda path: None, ["--columns", "a", "b", "z"], "no column 'z'"),
        (lambda path: None, ["--columns", "a", "b"], "three or four"),
        (lambda path: None, ["--horizon", "0"], "horizon must be at least 1"),
        (lambda path: save(path, oscillation(12)), [], "12 rows are too few"),
        (lambda path: save(path, oscillation(50)), [], "50 rows are too few"),
        (lambda path: save(path, oscillation() * [1, 0, 1]), [], "'b' is constant"),
        (
            lambda path: path.write_text(path.read_text() + "1,oops,3\n"),
            [],
            "line 402, column 'b': 'oops'",
        ),
    ],
)
def test_bad_input_gives_one_line_and_keeps_earlier_results(
    tmp_path, capsys, damage, arguments, message
):
    path, out = save(tmp_path / "in.csv", oscillation()), tmp_path / "out"
    damage(path)
    out.mkdir()
    (out / "notes.txt").write_text("earlier")
    assert main(["forecast", str(path), *arguments, "--out", str(out)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert [file.read_text() for file in out.iterdir()] == ["earlier"]


def test_a_late_failure_leaves_nothing_behind(tmp_path, monkeypatch, capsys):
    def full_disk(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr("qtorch.forecast._folder.plot_forecast", full_disk)
    path = save(tmp_path / "in.csv", oscillation(30))
    assert main(["forecast", str(path), "--taps=1", "--out", str(tmp_path / "out")]) == 1
    assert "No space left" in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [path]


def test_help_loads_nothing_heavy_and_no_import_needs_an_optional_package():
    script = """
import sys, contextlib
sys.modules.update(jsonargparse=None, openpyxl=None)
import qtorch.cli
with contextlib.suppress(SystemExit):
    qtorch.cli.main(["--help"])
assert not {"pytorch_lightning", "torchmetrics", "numba", "pandas", "matplotlib"} & set(sys.modules)
import qtorch.cli._forecast, qtorch.data, qtorch.lightning, qtorch.metrics
"""
    assert b"forecast" in subprocess.check_output([sys.executable, "-c", script])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "columns"), [("wind", 4), ("imu_broad", 3), ("seismic", 3), ("geomag", 4)]
)
def test_public_recordings(public_data, tmp_path, name, columns):
    (path,) = (public_data / "recordings" / name).glob("*.csv")
    values = np.loadtxt(path, delimiter=",", skiprows=1)[:, :columns]
    assert_meets_the_baselines(forecast(tmp_path, path, "--columns", *range(columns)), values)


@pytest.mark.parametrize("seed", range(3))
def test_a_short_linear_signal_gets_least_squares(seed):
    walk = np.random.default_rng(seed).normal(size=(150, 3)).cumsum(0)
    assert compare(walk).scores.loc["network", "settings"].endswith("linear path only")


@pytest.mark.slow
@needs("jsonargparse")
def test_a_config_with_its_own_class_and_adam_fits(tmp_path, pytestconfig):
    config = Path(shutil.copy(pytestconfig.rootpath / "configs/forecast.yaml", tmp_path))
    (tmp_path / "mine.py").write_text(
        "from qtorch.lightning import ForecastNetwork\nclass Mine(ForecastNetwork): ...\n"
    )
    text = config.read_text().replace("qtorch.lightning.ForecastNetwork", "mine.Mine")
    config.write_text(text.replace("qtorch.optim.QuaternionNewton", "torch.optim.Adam"))

    command = [*COMMAND, "fit", "--config", config, "--trainer.max_epochs=2"]
    subprocess.run(command, cwd=tmp_path, check=True)
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert (
        torch.load(checkpoint, weights_only=True)["optimizer_states"][0]["param_groups"][0]["lr"]
        == 1e-3
    )


def test_the_network_learns_what_no_linear_forecast_can():
    gains = compare(logistic(1501)).scores["gain_db"]
    assert gains["network"] > gains["qrls"] + 6


@pytest.mark.parametrize("command", ["forecast", "demo"])
def test_a_device_that_is_not_there_is_refused(tmp_path, capsys, command):
    assert main([command, "--device", "cuda:99", "--out", str(tmp_path / "out")]) == 1
    assert "--device cuda:99 is not available" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_forecast_takes_a_device_and_needs_neither_jsonargparse_nor_openpyxl(
    tmp_path, device, monkeypatch, capsys
):
    for name in ("jsonargparse", "openpyxl"):
        monkeypatch.setitem(sys.modules, name, None)
    values = np.random.default_rng(0).normal(size=(100, 3)).cumsum(0)
    gains = forecast(tmp_path, save(tmp_path / "a.csv", values), "--taps=2", f"--device={device}")
    assert gains["last_value"] == pytest.approx(gains_of_baselines(values)[0])
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w") as workbook:
        workbook.writestr("[Content_Types].xml", "")
    assert main(["forecast", str(tmp_path / "a.xlsx"), f"--out={tmp_path}"]) == 1
    assert "pip install openpyxl" in capsys.readouterr().err
    assert main(["fit", "--config=a.yaml"]) == 1
    assert "pip install 'jsonargparse" in capsys.readouterr().err


def test_the_files_hold_the_forecasts_and_the_model_applies(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    values, header = oscillation(500), "=1+1,-b,@c"
    assert main(["forecast", str(save("today.csv", values[:400], header)), "--horizon=2"]) == 0
    kept = {file: file.read_bytes() for file in Path("runs/forecast/today").iterdir()}
    tomorrow = [
        "forecast",
        str(save("tomorrow.csv", values[400:-2], header)),
        "--model=runs/forecast",
    ]
    assert main(tomorrow) == 0
    for folder, truth, after in (
        ("forecast/today", slice(280, 400), 400),
        ("applied/tomorrow", slice(409, -2), 498),
    ):
        predictions, future = (
            pandas.read_csv(f"runs/{folder}/{name}.csv") for name in ("predictions", "future")
        )
        assert all(name[0].isalpha() for name in (*predictions, *future))
        assert np.allclose(predictions.iloc[:, 1:4], values[truth], 1e-14, 0)
        errors = future.iloc[:, 2:5].to_numpy() - values[after : after + 2]
        assert (abs(errors) < [0.25, 25, 0.005]).all()
    capsys.readouterr()
    for arguments, message in (
        (["--out=runs/forecast/today"], "holds a model"),
        (["--horizon=1"], "fitted with --horizon 2"),
        (["--columns", "1", "0", "2"], "gives the columns"),
    ):
        assert main([*tomorrow, *arguments]) == 1
        assert message in capsys.readouterr().err
    assert {file: file.read_bytes() for file in Path("runs/forecast/today").iterdir()} == kept


def test_columns_are_grouped_by_repeating_the_flag(tmp_path):
    values = np.random.default_rng(0).normal(size=(100, 7))
    path = save(tmp_path / "in.csv", values, "a,b,c,d,e,f,g")
    forecast(tmp_path, path, "--taps=1", "--columns", *"gfe", "--columns", *"abcd")
    report = json.loads((tmp_path / "metrics.json").read_text())
    assert (report["channels"], report["sensor_sizes"]) == (list("gfeabcd"), [3, 4])


def test_names_that_the_output_cannot_encode(tmp_path, monkeypatch):
    (path := tmp_path / "in.csv").write_text(
        pandas.DataFrame(oscillation(100), columns=list("αβγ")).to_csv(index=False), "utf-8"
    )
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True))
    forecast(tmp_path, path, "--taps=1")
    assert rb"rows of \u03b1" in sys.stdout.buffer.getvalue()
    assert (tmp_path / "future.csv").read_bytes().startswith("\ufeffrow,ahead,forecast α".encode())
