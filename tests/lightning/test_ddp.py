import subprocess
import sys

import pytest
import torch

from tests.lightning.ddp_script import results
from tests.lightning.helpers import on_loopback
from tests.oracles import close


@pytest.mark.slow
def test_two_ranks_stay_identical_and_match_one_process(tmp_path, pytestconfig):
    command = [sys.executable, "-m", "tests.lightning.ddp_script", tmp_path]
    subprocess.run(command, cwd=pytestconfig.rootpath, env=on_loopback(), check=True, timeout=400)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    close(first, second, 0)
    close(first, results(1)[1], 1e-6)
