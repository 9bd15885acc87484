"""Newton keeps recurrent layers off cuDNN, and leaves it on for everything else."""

import copy

import pytest
import torch
from torch.nn.utils.rnn import pack_sequence
from torch.utils._python_dispatch import TorchDispatchMode

from qtorch import nn
from qtorch.optim import QuaternionCG, QuaternionNewton
from qtorch.optim._closure import runner
from tests.optim.helpers import run, vector
from tests.oracles import close, randn

pytestmark = pytest.mark.filterwarnings("ignore:.*(RNN module weights|tensor attributes|dwarfs)")

LAYERS = {
    "RNN": lambda: torch.nn.RNN(4, 4),
    "RNN, relu": lambda: torch.nn.RNN(4, 4, nonlinearity="relu"),
    "LSTM": lambda: torch.nn.LSTM(4, 4),
    "GRU": lambda: torch.nn.GRU(4, 4),
    "QRNN": lambda: nn.QRNN(1, 1),
    "QLSTM": lambda: nn.QLSTM(1, 1),
    "QGRU": lambda: nn.QGRU(1, 1),
}


class Network(torch.nn.Module):
    def __init__(self, recurrent):
        super().__init__()
        self.convolution, self.norm = torch.nn.Conv1d(3, 3, 1), torch.nn.BatchNorm1d(3)
        self.recurrent = recurrent

    def forward(self, x):
        features = self.norm(self.convolution(x)).flatten(0, 1)
        return self.recurrent(features.unsqueeze(1))[0]  # a batch of one, or one quaternion


class CudnnSeen(TorchDispatchMode):
    """Whether cuDNN was on at each convolution, and at each op of a recurrent layer."""

    def __init__(self):
        super().__init__()
        self.convolutions, self.recurrences = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__.rstrip("_")
        if name == "convolution":
            self.convolutions.add(torch.backends.cudnn.enabled)
        elif name in (
            "tanh",
            "relu",
            "_thnn_fused_lstm_cell",
            "_thnn_fused_gru_cell",
            "_cudnn_rnn",
        ):
            self.recurrences.add(torch.backends.cudnn.enabled)
        return func(*args, **(kwargs or {}))


def watched_step(kind, model, forward, **options):
    seen = CudnnSeen()

    def loss():
        with seen:
            output = forward()
        return (output - 0.3).square().mean()

    optimizer = kind(model.parameters(), **options)
    optimizer.step(lambda: (optimizer.zero_grad(), loss().backward()))
    assert torch.backends.cudnn.enabled
    return seen


@pytest.mark.parametrize("name", LAYERS)
def test_only_the_recurrent_layer_runs_without_cudnn(name, device, monkeypatch):
    # Or the watching mode would send our layers on a CPU down their step-by-step path.
    monkeypatch.setattr("qtorch.nn._recurrence.is_intercepted", lambda: False)
    model, x = Network(LAYERS[name]()).to(device, torch.float64), randn(2, 3, 4).to(device)
    seen = watched_step(QuaternionNewton, model, lambda: model(x), solver="cg")
    assert (seen.convolutions, seen.recurrences) == ({True}, {False})


def test_packed_sequences_run_without_cudnn(device):
    layer = torch.nn.GRU(4, 4).to(device, torch.float64)
    x = pack_sequence([randn(3, 4), randn(2, 4)]).to(device)
    assert watched_step(QuaternionNewton, layer, lambda: layer(x)[0].data).recurrences == {False}


@pytest.mark.skipif(torch.__version__ < "2.10", reason="it cannot export its own GRU")
def test_an_exported_recurrent_layer_runs_without_cudnn(device):
    layer, x = torch.nn.GRU(4, 4).to(device, torch.float64), randn(3, 1, 4).to(device)
    model = torch.export.export(layer, (x,)).module()
    assert watched_step(QuaternionNewton, model, lambda: model(x)[0]).recurrences == {False}


def test_cg_needs_no_double_backward_and_keeps_cudnn(device):
    model, x = Network(LAYERS["GRU"]()).to(device, torch.float64), randn(2, 3, 4).to(device)
    assert watched_step(QuaternionCG, model, lambda: model(x)).recurrences == {True}


def test_cudnn_is_on_again_after_a_recurrent_layer_raises(device):
    weight = torch.ones(4, device=device, requires_grad=True)
    x = weight.view(1, 1, 4)
    with pytest.raises(RuntimeError):
        run(
            QuaternionNewton([weight]),
            lambda: torch.gru(x, x, [x], True, 1, 0, True, False, False),
            1,
        )
    assert torch.backends.cudnn.enabled


@pytest.mark.parametrize("name", ["RNN", "LSTM", "GRU"])
def test_a_scripted_recurrent_layer_takes_the_eager_ones_steps(name, device, monkeypatch):
    if device == "cpu":  # as on a GPU, where the first run's graph shows cuDNN's kernel
        monkeypatch.setattr(runner, "used_cudnn_recurrence", lambda *_: True)
    eager, x = Network(LAYERS[name]()).double(), randn(2, 3, 4)
    scripted, moved = torch.jit.script(copy.deepcopy(eager).to(device)), x.to(device)
    enabled = []

    def loss():
        enabled.append(torch.backends.cudnn.enabled)
        return (scripted(moved) - 0.3).square().mean()

    run(QuaternionNewton(scripted.parameters(), damping=10.0), loss, 2)
    assert enabled[:4] == [True, False, True, False]
    monkeypatch.undo()
    run(
        QuaternionNewton(eager.parameters(), damping=10.0),
        lambda: (eager(x) - 0.3).square().mean(),
        2,
    )
    close(vector(scripted), vector(eager), 1e-8)
    close(list(scripted.buffers()), list(eager.buffers()), 1e-8)
