"""The package installs into a fresh environment outside the checkout, and works there."""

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
def test_a_wheel_from_a_git_url(tmp_path):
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
    run(bin / "pip", "wheel", "--no-deps", f"git+{source.as_uri()}")
    (wheel,) = tmp_path.glob("*.whl")
    assert "qtorch/py.typed" in zipfile.ZipFile(wheel).namelist()
    run(bin / "pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", wheel)
    assert str(bin.parent) in run(bin / "python", "-c", "import qtorch; print(qtorch.__file__)")
    run(bin / "python", "-P", ROOT / "tests/manual.py", write_hapt(tmp_path))

    table = f"--data.path={write_table(tmp_path)}"
    run(bin / "qtorch", "fit", "--config=table", table, "--trainer.max_epochs=1")
    assert any((tmp_path / "runs/table").rglob("*.ckpt"))
