"""Where ``qtorch forecast`` and ``qtorch demo`` write, and what they leave alone."""

import json
import os
import shutil
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from PIL import Image

from qtorch._demo.training import Outcome
from qtorch.cli import main
from qtorch.forecast import compare, load
from qtorch.forecast._glyphs import drawable

RELEASES = Path(__file__).parents[1] / "public/releases"
WAVES = RELEASES / "0.1.0/forecast/waves.csv"
STORED = RELEASES / "0.2.0/forecast"


@pytest.fixture(autouse=True)
def small_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("qtorch.forecast._folder.plot_forecast", "qtorch.cli._demo.plot_outcomes"):
        monkeypatch.setattr(name, lambda path, *_: Image.new("L", (1, 1)).save(path))


@pytest.fixture(scope="module")
def comparison():
    return compare(WAVES, taps=1)


def walk(seed=0, rows=40):
    values = np.random.default_rng(seed).normal(size=(rows, 3)).cumsum(0)
    return pd.DataFrame(values, columns=[*"abc"])


def saved(name, frame):
    Path(name).parent.mkdir(exist_ok=True)
    frame.to_csv(name, index=False)
    return name


def contents(folder="."):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


def refusal(capsys, *arguments):
    before = contents()
    assert main([*map(str, arguments)]) == 1
    assert contents() == before
    (line,) = capsys.readouterr().err.splitlines()
    return line


def test_the_input_and_a_users_model_are_refused_before_any_fit(monkeypatch, capsys):
    monkeypatch.setattr("qtorch.forecast._compare.Setup", None)
    torch.save({}, "model.pt")
    arguments = "forecast", "--taps=1", "--out=."
    assert "model.pt is not known" in refusal(capsys, *arguments, saved("in.csv", walk()))
    assert "future.csv is the input" in refusal(capsys, *arguments, saved("future.csv", walk()))


def test_each_recording_keeps_its_folder_as_it_grows(capsys):
    for rows in (30, 40):
        for seed, folder in enumerate(("wind", "wind-2")):
            file = saved(f"site{seed}/wind.csv", walk(seed, rows))
            assert main(["forecast", file, f"--model={STORED}"]) == 0
            out = Path("runs/applied", folder)
            assert capsys.readouterr().out.endswith(f" to {out}\n")
            last = pd.read_csv(out / "predictions.csv")["true a"].iloc[-1]
            assert last == pytest.approx(walk(seed, rows).a.iloc[-1])


def test_a_refused_save_can_go_elsewhere():
    model = load(STORED)
    for frame in (walk(0, 30), walk(0, 30), walk(0, 40)):
        model.forecast(frame).save("out")
    before, other = contents("out"), model.forecast(walk(1))
    with pytest.raises(FileExistsError, match="another input"):
        other.save("out")
    assert contents("out") == before
    assert all(file.is_file() for file in other.save("elsewhere"))


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_an_old_folder_is_kept_from_another_input_and_if_edited(release, capsys, comparison):
    shutil.copytree(RELEASES / release / "forecast", "old")
    other = saved("waves.csv", walk(rows=200))
    assert "is not known" in refusal(capsys, "forecast", other, "--out=old")
    later = Path("old/metrics.json").stat().st_mtime + 600
    Path("old/forecast.png").write_text("annotated")
    os.utime("old/forecast.png", (later, later))
    with pytest.raises(FileExistsError, match=r"forecast\.png is not known"):
        comparison.save("old")


def test_old_results_of_a_stored_model_give_way_only_to_their_input():
    model, frame = load(STORED), walk()
    errors = frame.diff(3)[6:].pow(2).mean().pow(0.5).to_dict()
    metrics = {"rmse": {"last_value": errors}, "rows": 40, "taps": 4, "horizon": 3}
    Path("metrics.json").write_text(json.dumps(metrics))
    with pytest.raises(FileExistsError):
        model.forecast(walk(1)).save(".")
    model.forecast(walk(rows=50)).save(".")
    assert json.loads(Path("metrics.json").read_text())["rows"] == 50


def test_the_former_default_folder_gives_its_only_model_or_names_them(comparison, capsys):
    comparison.save("runs/forecast/waves")
    assert str(WAVES.parent).encode() not in Path("runs/forecast/waves/model.pt").read_bytes()
    arguments = ["forecast", str(WAVES), "--model=runs/forecast"]
    assert main(arguments) == 0
    comparison.save(second := Path("runs/forecast/second"))
    assert f"one of {second}, {second.with_name('waves')}" in refusal(capsys, *arguments)
    shutil.rmtree(second)
    old = shutil.copy(STORED / "model.pt", second.parent)
    assert f"one of {old}, {second.with_name('waves')}" in refusal(capsys, *arguments)
    assert load(old).taps == load("runs/forecast").taps == 4


def test_a_model_with_a_wrong_bit_or_with_code_is_refused(comparison, capsys):
    class Acts:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    file = comparison.save("model")[-1]
    content = bytearray(file.read_bytes())
    content[content.index(torch.load(file)["leads"][0]["errors"].numpy().tobytes()) + 6] ^= 1
    file.write_bytes(content)
    assert "model.pt is damaged" in refusal(capsys, "forecast", WAVES, "--model=model")
    torch.save({"format_version": 2, "setup": Acts()}, file)
    assert "model.pt is damaged" in refusal(capsys, "forecast", WAVES, "--model=model")
    assert not Path("ran").exists()


def test_the_demo_shares_a_folder_with_a_forecast_but_not_with_another_photo(
    comparison, monkeypatch, capsys
):
    outcome = Outcome(1234, torch.zeros(3, 1, 1), 30, 20)
    monkeypatch.setattr("qtorch.cli._demo.train_and_try", lambda *_: outcome)
    for _ in range(2):
        assert main(["demo", "--out=both"]) == 0
        comparison.save("both")
    Image.new("RGB", (8, 8), "red").save("colour.png")
    capsys.readouterr()
    assert "another input" in refusal(capsys, "demo", "colour.png", "--out=both")
    assert "is the input" in refusal(capsys, "demo", "colour.png", "--out=.")
    assert main(["demo", "colour.png"]) == 0
    assert Path("runs/demo/colour/colour.png").is_file()


def test_names_neither_steer_the_terminal_nor_turn_into_boxes():
    names = ["\x1b[2Ja", "b\nc", "温度\U0001fae0"]
    text = repr(compare(walk().set_axis(names, axis=1), taps=1))
    assert r"rows of \x1b[2Ja, b\nc, 温度" in text
    assert "\x1b" not in text
    figure, (label, families) = Figure(figsize=(1, 1)), drawable("".join(names) + "é")
    figure.text(0, 0, label, family=families)
    with warnings.catch_warnings(action="error"):  # matplotlib warns of each missing glyph
        figure.savefig("names.png")
    assert label.endswith("é")
