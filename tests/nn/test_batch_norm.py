"""Batch norm under the tools that look for torch's."""

import copy
import pickle
import subprocess
import sys

import pytest
import torch
from torch.optim.swa_utils import update_bn

from qtorch import nn
from qtorch.nn.utils import fuse_batch_norm, spectral_norm
from tests.lightning.helpers import on_loopback
from tests.nn import references as layers
from tests.oracles import close, randn

convert = torch.nn.SyncBatchNorm.convert_sync_batchnorm


def used(norm, *shape):
    """A norm with statistics and parameters that are not its first."""
    norm.double()(3 * randn(*shape) + 1)
    for parameter in norm.parameters():
        parameter.detach().add_(0.3 * torch.randn_like(parameter))
    return norm


@pytest.mark.parametrize("whiten", [False, True])
def test_update_bn_gives_the_mean_of_the_batches_statistics(whiten):
    norm, batches = used(nn.QBatchNorm1d(3, whiten=whiten), 5, 3, 4).eval(), 2 * randn(6, 9, 3, 4)
    update_bn(batches, torch.nn.Sequential(norm).eval())
    centred = batches - batches.mean(1, keepdim=True)
    covariance = torch.einsum("bnci,bncj->cij", centred, centred) / (6 * 8)
    close(norm.running_mean, batches.mean((0, 1)))
    close(norm.running_var, covariance if whiten else batches.var(1).mean((0, -1)))
    assert (norm.num_batches_tracked, norm.momentum, norm.training) == (6, 0.1, False)


def test_update_bn_leaves_frozen_statistics_as_it_leaves_torchs():
    norm = used(nn.QBatchNorm1d(3), 5, 3, 4)
    norm.track_running_stats, state = False, copy.deepcopy(norm.state_dict())
    update_bn(randn(2, 5, 3, 4), norm)
    close(norm.state_dict(), state, 0)


def test_a_first_batch_replaces_the_statistics_whatever_its_size():
    norm, x = nn.QBatchNorm1d(2, momentum=None), 1e-10 * torch.randn(9, 2, 4)
    norm(x)
    close(norm.running_var / x.var(0).mean(-1), [1, 1], 1e-5)


def test_func_can_switch_the_running_statistics_off():
    norm, x = used(nn.QBatchNorm1d(3), 5, 3, 4), randn(2, 5, 3, 4)
    torch.func.replace_all_batch_norm_modules_(norm)
    close(torch.vmap(norm)(x), torch.stack([layers.batch_norm(norm, part) for part in x]))


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"affine": False}, {"bias": False}])
@pytest.mark.parametrize("training", [False, True])
def test_convert_sync_batchnorm_gives_our_layer_with_the_same_state(options, training):
    norm = used(nn.QBatchNorm2d(4, **options), 3, 4, 4, 4, 4).train(training)
    twin, x, group = copy.deepcopy(norm), randn(3, 4, 4, 4, 4), object()
    model = convert(torch.nn.Sequential(norm, torch.nn.BatchNorm1d(2)), group)
    assert [type(layer) for layer in model] == [nn.QBatchNorm2d, torch.nn.SyncBatchNorm]
    assert (model[0].synchronize, model[0].process_group, norm.synchronize) == (True, group, False)
    assert model[0].weight is norm.weight
    close(model[0](x), twin(x), 0)
    close(model[0].state_dict(), twin.state_dict(), 0)
    assert pickle.loads(pickle.dumps(convert(norm))).synchronize


@pytest.mark.parametrize("spatial", [1, 2, 3])
def test_a_norm_that_the_first_release_pickled_whole_still_runs(spatial):
    norm, x = getattr(nn, f"QBatchNorm{spatial}d")(2).double(), randn(3, 2, *[2] * spatial, 4)
    del norm.synchronize, norm.process_group
    stored = pickle.dumps(norm, 2)  # torch.save's protocol, which names a module in plain text
    assert b"qtorch.nn._batch_norm\n" in stored
    stored = stored.replace(b"qtorch.nn._batch_norm\n", b"qtorch.nn._normalization\n")
    close(pickle.loads(stored)(x), layers.batch_norm(norm, x))


def test_a_process_group_alone_is_refused():
    with pytest.raises(ValueError, match="synchronize=True"):
        nn.QBatchNorm1d(2, process_group=object())


@pytest.mark.slow
def test_ranks_that_share_statistics_match_one_process(tmp_path, pytestconfig):
    command = [sys.executable, "-m", "tests.nn.shared_statistics_script", tmp_path]
    subprocess.run(command, cwd=pytestconfig.rootpath, env=on_loopback(), check=True, timeout=400)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (nn.QLinear(4, 4), (5, 4, 4)),
        (nn.QWidelyLinear(3, 4, bias=False), (5, 3, 4)),
        (nn.QConv1d(6, 4, 3, groups=2), (5, 6, 7, 4)),
        (nn.QConvTranspose1d(6, 4, 3, 2, groups=2), (5, 6, 7, 4)),
    ],
)
@pytest.mark.parametrize("affine", [False, True])
def test_a_folded_norm_gives_the_same_output_from_a_copy(layer, shape, affine):
    layer, x = used(layer, *shape), randn(*shape)
    norm = used(nn.QBatchNorm1d(4, affine=affine), 5, 4, 4).eval()
    expected = norm(layer(x))
    close([fuse_batch_norm(layer, norm)(x), norm(layer(x))], [expected] * 2)


@pytest.mark.parametrize(
    ("layer", "norm", "message"),
    [
        (nn.QRotationLinear(2, 3), nn.QBatchNorm1d(3).eval(), "got QRotationLinear"),
        (nn.QLinear(2, 3), torch.nn.BatchNorm1d(3).eval(), "got BatchNorm1d"),
        (nn.QLinear(2, 3), nn.QBatchNorm1d(3, whiten=True).eval(), "whitening"),
        (nn.QLinear(2, 3), nn.QBatchNorm1d(3), "evaluation mode"),
        (nn.QLinear(2, 3), nn.QBatchNorm1d(1).eval(), "3 features, got 1"),
        (spectral_norm(nn.QLinear(2, 3)), nn.QBatchNorm1d(3).eval(), "parametrized"),
    ],
)
def test_what_cannot_be_folded_is_refused(layer, norm, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fuse_batch_norm(layer, norm)
