"""Ctrl-C and SIGTERM end the command with their own status, and leave nothing behind."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from tests.cli.test_command import COMMAND
from tests.optional import INSTALLED

INTERRUPTED, TERMINATED = (signal.SIGINT, 130, "interrupted"), (signal.SIGTERM, 143, "terminated")
SCRIPT = """
import os, signal, sys
from pkgutil import resolve_name
from qtorch.cli._launcher import launch
signal.signal(signal.SIGINT, signal.default_int_handler)
module, name = sys.argv.pop(1).rsplit(".", 1)
number = int(sys.argv.pop(1))
setattr(resolve_name(module), name, lambda *_, **__: os.kill(os.getpid(), number))
sys.exit(launch())
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "stage", "number", "status", "word"),
    [
        ("forecast", "qtorch.forecast._network._loss", *TERMINATED),
        ("forecast", "qtorch.forecast._folder.write_csv", *INTERRUPTED),
        ("demo", "torch.Tensor.backward", *TERMINATED),
    ],
)
def test_at_work(tmp_path, command, stage, number, status, word):
    (tmp_path / "notes.txt").write_text("earlier")
    arguments = [stage, str(number.value), command, "--out", tmp_path]
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT, *arguments], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr.splitlines()[-1]) == (status, f"qtorch: {word}")
    assert "Traceback" not in done.stderr
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.skipif(not INSTALLED, reason="needs the installed qtorch script")
@pytest.mark.parametrize(("number", "status", "word"), [INTERRUPTED, TERMINATED])
def test_while_torch_is_imported(tmp_path, number, status, word):
    process = subprocess.Popen(
        [*COMMAND, "forecast", "--out", tmp_path / "out"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while (
        process.poll() is None and "libtorch" not in Path(f"/proc/{process.pid}/maps").read_text()
    ):
        time.sleep(0.01)
    process.send_signal(number)
    assert (process.communicate()[1], process.returncode) == (f"qtorch: {word}\n", status)
    assert not list(tmp_path.iterdir())
