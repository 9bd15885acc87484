"""What CUDA would refuse or do otherwise, checked without one where that is possible."""

import numpy as np
import pytest
import torch

from qtorch import linalg, nn
from qtorch.data import read_recording
from qtorch.filters import QRLS
from qtorch.interop import import_weights
from qtorch.lightning import AdaptiveFilterModule, Forecaster, RecordingDataModule
from tests import oracles as ref
from tests.devices import default_device_elsewhere
from tests.lightning.helpers import trainer
from tests.nn import references
from tests.oracles import close, randn


def test_least_squares_never_takes_the_driver_that_assumes_full_rank(monkeypatch):
    monkeypatch.delattr(torch.linalg, "lstsq")
    column = randn(5, 1, 4)
    solution = linalg.lstsq(torch.cat([column, column], 1), column).solution
    close(solution, ref.scalar(torch.full((2, 1), 0.5)).double())


@pytest.mark.parametrize("kind", [nn.QRNN, nn.QLSTM, nn.QGRU])
@pytest.mark.filterwarnings("error")
def test_recurrent_layers_differentiate_in_evaluation_mode_without_a_warning(kind, device):
    layer, x = kind(2, 3, 2, dropout=0.5).double().eval(), randn(4, 2, 2, 4)
    expected = torch.autograd.grad(references.recurrent(layer, x)[0].sum(), [*layer.parameters()])
    output = layer.to(device)(x.to(device))[0]
    close(torch.autograd.grad(output.sum(), [*layer.parameters()]), expected, 1e-8)


def test_data_paths_make_no_stray_tensor(tmp_path):
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).normal(size=(60, 3)), delimiter=",")
    data = RecordingDataModule(tmp_path / "a.csv", taps=2)
    model = Forecaster("abc", [0] * 4, [1] * 4, 2)
    with default_device_elsewhere():
        data.setup()
        x, y = data.test_dataloader().dataset.__getitems__([0, 1])
        results = [read_recording(tmp_path / "a.csv"), model(x) - y, model.forecast(data.signal)]
    assert all(result.is_cpu for result in results)


def test_initialisers_and_imported_weights_make_no_stray_tensor():
    layer = nn.QLinear(2, 3)
    theirs = {f"{part}_weight": torch.ones(2, 3) for part in "rijk"} | {"bias": torch.ones(12)}
    with default_device_elsewhere():
        for fill in (nn.init.glorot_, nn.init.he_, nn.init.polar_, nn.init.unitary_):
            assert fill(layer.weight).is_cpu
        import_weights(layer, theirs, source="orkis")
    assert (layer.weight == 1).all()


@pytest.mark.parametrize("kind", ["network", "filter"])
def test_a_trainer_fits_and_scores_on_each_device(kind, device):
    if kind == "network":
        model, data = Forecaster("abcd", [0] * 4, [1] * 4, hidden=0), RecordingDataModule()
    else:
        model, data = AdaptiveFilterModule(QRLS(1, 1, 8).double()), RecordingDataModule(taps=1)
    fitting = trainer(accelerator=device, devices=1, max_epochs=10 if kind == "network" else 1)
    fitting.fit(model, data)
    target = data.splits["test"][1].numpy()
    error = target - torch.cat(fitting.predict(model, data)).numpy()
    gain = 10 * np.log10(np.square(target).sum() / np.square(error).sum())
    assert fitting.test(model, data, verbose=False)[0]["test_gain"] == pytest.approx(gain, 1e-5)
    assert gain > 6.4  # the last value
