import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
        reason="this torch cannot define a device in Python",
    ),
]


def python(*arguments):
    root = Path(__file__).parents[1]
    run = subprocess.run([sys.executable, *arguments], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout[-3000:] + run.stderr[-3000:]
    return run.stdout


def test_the_doctor_passes_there_without_the_test_packages():
    blocked = "pytest", "hypothesis", "quaternion", "roma", "jsonargparse", "openpyxl", "tests"
    script = f"import runpy, sys; sys.modules.update(dict.fromkeys({blocked}));"
    script += "runpy.run_path('tests/stand_in_mac.py', run_name='__main__')"
    assert "All passed" in python("-c", script, "doctor", "--device", "mac")


def test_it_refuses_what_mps_does_but_a_trainer_fits_and_scores_there():
    script = """
import pytest, torch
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
x = torch.ones(3, 2).to("mac")
assert (x + x).sum() == 12
with pytest.raises(TypeError, match="float64"):
    x.double()
with pytest.raises(TypeError, match="float64"):
    x.to("cpu", torch.float64)
with pytest.raises(NotImplementedError):
    torch.batch_norm_update_stats(x, None, None, 0.1)
with pytest.raises(RuntimeError, match="two devices"):
    x + torch.ones(2)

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
