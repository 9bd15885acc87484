"""Converted models and real norms on two gloo ranks."""

import subprocess
import sys

import pytest

from tests.lightning.helpers import on_loopback


@pytest.mark.slow
def test_on_two_ranks(tmp_path, pytestconfig):
    options = {"cwd": pytestconfig.rootpath, "env": on_loopback()}
    command = [sys.executable, "-m", "tests.interop.ranks_script"]
    ranks = [subprocess.Popen([*command, rank, tmp_path], **options) for rank in "01"]
    try:
        assert [rank.wait(timeout=600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
