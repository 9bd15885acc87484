"""A norm's real form agrees with the norm in both modes."""

import copy
from functools import partial

import pytest
import torch
from torch.optim.swa_utils import update_bn

from qtorch import nn
from qtorch.interop import to_real
from tests.oracles import close, randn

TRACKED = {"affine": True, "track_running_stats": True}

#: A norm of three channels, and the shape of its input.
NORMS = {
    "batch": (partial(nn.QBatchNorm1d, 3), (6, 3)),
    "batch cumulative": (partial(nn.QBatchNorm2d, 3, 0.1, None, bias=False), (2, 3, 2, 5)),
    "batch plain": (partial(nn.QBatchNorm3d, 3, affine=False), (1, 3, 2, 2, 2)),
    "batch untracked": (partial(nn.QBatchNorm1d, 3, track_running_stats=False), (4, 3, 2)),
    "whitening": (partial(nn.QBatchNorm2d, 3, whiten=True), (4, 3, 2, 5)),
    "whitening plain": (partial(nn.QBatchNorm1d, 3, 0.1, None, False, whiten=True), (9, 3)),
    "whitening untracked": (partial(nn.QBatchNorm1d, 3, 0.1, 0, True, False, whiten=True), (9, 3)),
    "instance": (partial(nn.QInstanceNorm2d, 3, **TRACKED), (2, 3, 2, 5)),
    "instance unbatched": (partial(nn.QInstanceNorm1d, 3, momentum=None, **TRACKED), (3, 5)),
    "instance untracked": (partial(nn.QInstanceNorm1d, 3), (2, 3, 5)),
    "group": (partial(nn.QGroupNorm, 1, 3), (2, 3, 5)),
    "layer": (partial(nn.QLayerNorm, 3), (2, 3)),
    "RMS": (partial(nn.QRMSNorm, 3), (2, 3)),
    "equivariant": (partial(nn.equivariant.Norm, 3), (2, 3, 5)),
    "equivariant last": (partial(nn.equivariant.Norm, 3, 0.1, None, False, dim=-1), (2, 5, 3)),
    "equivariant untracked": (partial(nn.equivariant.Norm, 3, 0.1, 0.1, True, False), (6, 3)),
}
each_norm = pytest.mark.parametrize("name", NORMS)
each_tracking = pytest.mark.parametrize("name", ["batch", "whitening", "equivariant"])


def built(name):
    build, shape = NORMS[name]
    norm = build().double()
    for parameter in norm.parameters():
        torch.nn.init.normal_(parameter)
    return torch.nn.Sequential(norm), lambda: (randn(*shape, 4) + 1).cumsum(-1).requires_grad_()


def assert_alike(real, model, draw, modes=(True, True, False, True, False)):
    """Evaluation shows the running statistics. A gain's copies share its gradient."""
    for mode in modes:
        x, results = draw(), []
        for m in (real, model):
            output = m.train(mode)(x)
            trained = [p for p in m.parameters() if p.requires_grad]
            grad, *others = torch.autograd.grad(output.sin().sum(), [x, *trained])
            results.append([output, grad, [g.reshape(3, -1).sum(1) for g in others]])
        close(*results, 1e-9)


@each_norm
@pytest.mark.parametrize("converted_in_training", [False, True])
def test_outputs_gradients_and_statistics_agree(name, converted_in_training):
    model, draw = built(name)
    model(draw())
    real = to_real(model.train(converted_in_training))
    close(real(x := draw()), model(x), 1e-9)
    assert_alike(real, model, draw)


@each_tracking
@pytest.mark.parametrize("mode", [False, True])
def test_a_traced_graph_follows_the_mode(name, mode):
    model, draw = built(name)
    for part in (model, model[0]):
        assert_alike(torch.fx.symbolic_trace(to_real(part.train(mode))), part, draw)


def test_a_state_is_that_of_torchs_norm():
    theirs, x = torch.nn.BatchNorm1d(4), torch.randn(5, 4)
    theirs(x * torch.arange(4))
    real = to_real(nn.QBatchNorm1d(1))
    real.load_state_dict(theirs.state_dict(prefix="batchnorm1d."))
    close(real.eval()(x[:, None])[:, 0], theirs.eval()(x), 1e-6)


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(torch.jit, "script"), reason="this torch has no TorchScript")
@each_norm
def test_so_does_a_script(name):
    model, draw = built(name)
    assert_alike(torch.jit.script(to_real(model)), model, draw)


@each_tracking
def test_torchs_tools_recalibrate_and_freeze_it(name):
    model, draw = built(name)
    real, batches = to_real(model), [draw(), draw()]
    for m in (real, model):
        update_bn(batches, m)
        for module in m.modules():
            if isinstance(module, torch.nn.modules.batchnorm._BatchNorm):
                module.track_running_stats = False
    assert_alike(real, model, draw)
    expected = model(batches[0])
    next(real.train()[0].children()).eval()
    close(real(batches[0]), expected)


@each_tracking
def test_small_batches_and_half_precision(name):
    model, draw = built(name)
    real, x = to_real(model), draw().detach()
    before = copy.deepcopy(real.eval())
    assert real.train()(x[:0]).shape == x[:0].shape
    with pytest.raises(ValueError, match="more than one value"):
        real(x[(slice(1), slice(None), *[slice(1)] * (x.ndim - 3))])
    close(real.eval()(x), before(x), 0)
    x = 100 * x.half()  # whose squares overflow
    close(real.train().half()(x), model.half()(x), 0.01)


@pytest.mark.parametrize("affine", [False, True])
def test_the_fixed_maps_that_release_0_2_0_stored_still_load(affine):
    x, mean = torch.randn(5, 3, 4), torch.randn(3, 4)
    matrix = torch.randn(3, 4, 4) if affine else torch.rand(3, 4, 4).tril() + torch.eye(4)
    bias = affine * torch.randn(3, 4)
    real = to_real(nn.QBatchNorm1d(3, affine=affine, whiten=True)).eval()
    real.load_state_dict({"mean": mean, "matrix": matrix, "bias": bias})
    close(real(x), torch.einsum("cij,ncj->nci", matrix, x - mean) + bias, 1e-5)

    gain, offset = (0.5 + torch.rand(3, 2))[:, [0, 1, 1, 1]], mean * torch.eye(4)[0]
    real = to_real(torch.nn.Sequential(nn.equivariant.Norm(3, affine=affine))).eval()
    real.load_state_dict({"0.gain": gain, "0.offset": offset})
    close(real(x), x * gain + offset, 1e-5)
