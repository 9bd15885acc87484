"""The optimizers on two gloo ranks. tests/lightning/test_ddp.py has their training under DDP."""

import subprocess
import sys

import pytest

from tests.lightning.helpers import on_loopback


@pytest.mark.slow
def test_on_two_ranks(tmp_path, pytestconfig):
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.optim.ranks_script", rank, tmp_path / "store"],
            cwd=pytestconfig.rootpath,
            env=on_loopback(),
        )
        for rank in "01"
    ]
    try:
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
