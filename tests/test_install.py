"""The package installs into a fresh environment outside the checkout, and works there."""

import json
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.experiments.samples import write_hapt, write_table
from tests.manual import ROOT
from tests.optional import INSTALLED


@pytest.mark.slow
@pytest.mark.skipif(not INSTALLED, reason="needs a machine where pip can install qtorch")
def test_a_wheel_and_a_git_url(tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE, text=True)
        return done.stdout

    source, bin = tmp_path / "source", tmp_path / "environment/bin"
    shutil.copytree(
        ROOT / "qtorch", source / "qtorch", ignore=shutil.ignore_patterns("__pycache__")
    )
    shutil.copytree(ROOT / "configs", source / "configs")
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    git = "git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@localhost"
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "--message=A copy"]):
        run(*git, *step)

    run(sys.executable, "-m", "venv", bin.parent)
    run(bin / "pip", "wheel", "--no-deps", source)
    (wheel,) = tmp_path.glob("*.whl")
    assert "qtorch/py.typed" in zipfile.ZipFile(wheel).namelist()
    run(bin / "pip", "install", "--constraint", ROOT / "constraints.txt", wheel)
    assert str(bin.parent) in run(bin / "python", "-c", "import qtorch; print(qtorch.__file__)")
    run(bin / "python", "-P", ROOT / "tests/manual.py", write_hapt(tmp_path))

    run(bin / "qtorch", "fit", "--config=table", f"--data.path={write_table(tmp_path)}")
    assert any((tmp_path / "runs/table").rglob("*.ckpt"))

    run(bin / "pip", "install", "--force-reinstall", "--no-deps", f"git+{source.as_uri()}")
    run(bin / "qtorch", "forecast", "--out", "from-git")
    gains = json.loads((tmp_path / "from-git/metrics.json").read_text())["gain_db"]
    assert gains["network"] > gains["last_value"] == pytest.approx(6.4, abs=0.05)
