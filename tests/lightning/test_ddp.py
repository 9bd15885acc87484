import os
import subprocess
import sys

import pytest
import torch

from tests.lightning.ddp_script import results
from tests.oracles import close


@pytest.mark.slow
def test_two_ranks_stay_identical_and_match_one_process(tmp_path, pytestconfig):
    environment = os.environ | {
        "MASTER_ADDR": "127.0.0.1",
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
    }
    command = [sys.executable, "-m", "tests.lightning.ddp_script", tmp_path]
    subprocess.run(command, cwd=pytestconfig.rootpath, env=environment, check=True, timeout=400)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    close(first, second, 0)
    close(first, results(1)[1], 1e-6)
