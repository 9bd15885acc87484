"""As in torch, empty input gives empty output, zero gradients, and no change to a statistic."""

import pytest
import torch

from qtorch import nn
from qtorch._cases import LAYERS
from tests.contract.cases import DIFFERENTIABLE, each, flat

LAYER_CASES = [c for c in LAYERS if c in DIFFERENTIABLE and not c.takes and c.name.startswith("nn")]


def check_learns_nothing(module, inputs):
    def statistics():
        return [buffer.tolist() for name, buffer in module.named_buffers() if "running" in name]

    before, output = statistics(), flat(module(*inputs))
    assert statistics() == before
    if parameters := list(module.parameters()):
        assert output.numel() == 0
        assert not flat([g.to_dense() for g in torch.autograd.grad(output.sum(), parameters)]).any()


def has_batch_first(case):
    others = "RNN", "LSTM", "GRU", "Transformer", "Attention", "RGB"
    return not any(kind in case.name for kind in others) or "Cell" in case.name


@each([case for case in LAYER_CASES if case.module and has_batch_first(case)])
def test_an_empty_batch(case):
    module, inputs = case.build()
    check_learns_nothing(module, [x[:0] for x in inputs])


@pytest.mark.parametrize("kind", [nn.QRNN, nn.QLSTM, nn.QGRU, nn.QTransformerEncoderLayer])
def test_an_empty_batch_of_sequences(kind):
    check_learns_nothing(kind(2, 1), [torch.randn(3, 0, 2, 4)])


@pytest.mark.parametrize("shape", [(0, 2, 3), (3, 2, 0), (3, 0, 3)])
@pytest.mark.parametrize("tracks", [False, True])
def test_norms_of_no_samples_positions_or_channels(shape, tracks):
    channels, x = shape[1], torch.randn(*shape, 4)
    for norm in (
        nn.QBatchNorm1d(channels, track_running_stats=tracks),
        nn.QBatchNorm1d(channels, track_running_stats=tracks, whiten=True),
        nn.QInstanceNorm1d(channels, affine=True, track_running_stats=tracks),
        nn.QGroupNorm(1, channels),
    ):
        for training in (True, False):
            check_learns_nothing(norm.train(training), [x])
