import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot define a device in Python",
)


def python(*arguments):
    root = Path(__file__).parents[1]
    run = subprocess.run([sys.executable, *arguments], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]
    return run.stdout


@pytest.mark.slow
def test_every_op_layer_filter_optimizer_and_metric_is_right_there():
    assert "All passed" in python("-m", "tests.stand_in_mac", "doctor", "--device", "mac")


def test_the_stand_in_refuses_what_mps_does():
    script = """
import pytest, torch
from tests.stand_in_mac import register
register()
x = torch.ones(3, 2).to("mac")
with pytest.raises(TypeError, match="float64"):
    x.double()
with pytest.raises(TypeError, match="float64"):
    x.to("cpu", torch.float64)
with pytest.raises(NotImplementedError):
    torch.batch_norm_update_stats(x, None, None, 0.1)
with pytest.raises(RuntimeError, match="two devices"):
    x + torch.ones(2)
print((x + x).sum().item())
"""
    assert float(python("-c", script)) == 12
