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


@pytest.mark.slow
def test_a_trainer_fits_and_scores_there():
    script = """
import torch
from pytorch_lightning.accelerators import CPUAccelerator
from pytorch_lightning.strategies import SingleDeviceStrategy
from qtorch.filters import QRLS
from qtorch.lightning import AdaptiveFilterModule, Forecaster, RecordingDataModule
from tests.lightning.helpers import trainer
from tests.stand_in_mac import register

class Mac(CPUAccelerator):
    def setup_device(self, device):
        pass

register()
for model, data, epochs in (
    (Forecaster("abcd", [0] * 4, [1] * 4, hidden=0), RecordingDataModule(), 10),
    (AdaptiveFilterModule(QRLS(1, 1, 8)), RecordingDataModule(taps=1), 1),
):
    strategy = SingleDeviceStrategy(torch.device("mac:0"), Mac())
    options = {"strategy": strategy, "max_epochs": epochs, "inference_mode": False}
    fitting = trainer(accelerator="auto", **options)
    fitting.fit(model, data)
    print(fitting.test(model, data, verbose=False)[0]["test_gain"])
"""
    network, adaptive = map(float, python("-c", script).split())
    assert min(network, adaptive) > 6.4  # the last value's gain
