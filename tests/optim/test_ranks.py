"""The optimizers on two gloo ranks. tests/lightning/test_ddp.py has their training under DDP."""

import subprocess
import sys

import pytest

from tests.lightning.helpers import on_loopback


@pytest.mark.slow
@pytest.mark.parametrize(
    "check",
    [
        "sharded_models_are_refused",
        "one_rank_short_of_memory_stops_both",
        "uneven_batches_under_join_are_named",
        "ranks_step_as_one_process_on_all_the_data",
        "muon_and_soap_refuse_shards",
    ],
)
def test_on_two_ranks(check, tmp_path, pytestconfig):
    ranks = [
        subprocess.Popen(
            [sys.executable, "-m", "tests.optim.ranks_script", check, rank, tmp_path / "store"],
            cwd=pytestconfig.rootpath,
            env=on_loopback(),
        )
        for rank in "01"
    ]
    try:
        assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
