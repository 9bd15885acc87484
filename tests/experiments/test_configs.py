"""Every config and every comparison runs, for a few steps."""

import json
import re
import subprocess
import sys

import pytest
import torch

from experiments.__main__ import SEEDS
from experiments.__main__ import main as compare
from experiments.study import CONFIGS
from qtorch.cli import main
from tests.experiments.samples import WRITERS
from tests.lightning.helpers import on_loopback
from tests.optional import needs

pytestmark = pytest.mark.slow


def options(name, folder):
    trainer = {"default_root_dir": str(folder), "limit_train_batches": 2, "max_epochs": 1}
    trainer["max_steps"] = -1  # with both limits, Lightning counts an empty epoch when it resumes
    found = ["--config", CONFIGS / f"{name}.yaml", "--trainer", json.dumps(trainer)]
    found += ["--data.path", WRITERS[name](folder)] if name in WRITERS else []
    return [str(option) for option in found]


@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIGS.glob("*.yaml")))
def test_a_config_fits_resumes_tests_and_predicts(name, tmp_path, capsys):
    common = options(name, tmp_path)
    assert main(["fit", *common]) == 0
    (first,) = tmp_path.rglob("*.ckpt")
    assert main(["fit", *common, "--trainer.max_epochs=2", f"--ckpt_path={first}"]) == 0
    (last,) = set(tmp_path.rglob("*.ckpt")) - {first} or {first}
    before, after = (torch.load(path, weights_only=True) for path in (first, last))
    assert after["global_step"] == 2 * before["global_step"] > 0
    assert main(["predict", *common, f"--ckpt_path={last}"]) == 0
    capsys.readouterr()
    assert main(["test", *common, f"--ckpt_path={last}"]) == 0
    printed = capsys.readouterr().out
    assert "test_" in printed
    assert "nan" not in printed


@pytest.mark.parametrize("name", ["images", "forecast"])
@needs("jsonargparse")
def test_a_config_fits_under_ddp(name, tmp_path, pytestconfig):
    ranks = ["--trainer.strategy=ddp", "--trainer.devices=2", "--trainer.accelerator=cpu"]
    command = [sys.executable, "-m", "qtorch.cli", "fit", *options(name, tmp_path), *ranks]
    subprocess.run(command, cwd=pytestconfig.rootpath, env=on_loopback(), check=True, timeout=300)
    (checkpoint,) = tmp_path.rglob("*.ckpt")
    assert torch.load(checkpoint, weights_only=True)["global_step"] > 0


@pytest.mark.parametrize("name", SEEDS)
def test_a_comparison_writes_its_table_plot_and_configs(name, tmp_path):
    data = ["--data", str(WRITERS[name](tmp_path))] if name in WRITERS else []
    out = tmp_path / "out"
    # All share the search for a rate and the spread over seeds, so one small one runs those.
    effort = ["--seeds=2"] if name == "activity" else ["--seeds=1", "--trials=1"]
    assert compare([name, *data, "--steps=2", *effort, f"--out={out}"]) == 0
    table = (out / f"{name}.md").read_text("utf-8")
    assert re.search(r"\| \d+\.\d+", table)
    assert "nan" not in table
    assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
    variant = max(out.glob("*.yaml"))
    assert main(["fit", f"--config={variant}", f"--trainer.default_root_dir={tmp_path}"]) == 0


def test_a_failed_comparison_names_the_cause_and_replaces_nothing(tmp_path, capsys):
    (tmp_path / "activity.md").write_text("earlier")
    assert compare(["activity", f"--out={tmp_path}"]) == 1
    assert "RacketSports_TRAIN.ts" in capsys.readouterr().err
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]
