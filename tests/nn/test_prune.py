"""Pruning by whole quaternions."""

import copy

import pytest
import torch
from torch.nn.utils import prune as torch_prune

from qtorch import nn
from qtorch.nn.utils import global_prune, prune, unitary
from qtorch.optim import QuaternionAdam, QuaternionCG, QuaternionNewton
from tests.nn.refusals import assert_refused
from tests.optim.helpers import run
from tests.oracles import close, randn


def without_smallest(weight, count, scores=None):
    scores = weight.norm(dim=-1) if scores is None else scores
    return weight * (scores > scores.flatten().sort().values[count - 1]).unsqueeze(-1)


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize(("amount", "count"), [(0.3, 18), (7, 7), (1.0, 60), (1, 1)])
def test_the_smallest_quaternions_go_whole(amount, count, scale, device):
    layer = nn.QConv2d(3, 5, 2, device=device)
    expected = without_smallest(layer.weight.detach(), count)
    layer.weight.detach().mul_(scale)
    assert prune(layer, "weight", amount) is layer
    close(layer.weight / scale, expected, 1e-6)


def test_a_second_round_ranks_what_is_left_by_its_present_size():
    layer = prune(nn.QLinear(5, 8), "weight", 0.5)
    layer.weight_orig.detach().normal_()  # as a step does, with no forward pass since
    expected = without_smallest(layer.weight_orig * layer.weight_mask, 30)
    prune(layer, "weight", 0.5)
    assert torch_prune.is_pruned(layer)
    close(torch_prune.remove(layer, "weight").get_parameter("weight"), expected)


@pytest.mark.parametrize("optimizer", [QuaternionAdam, QuaternionCG, QuaternionNewton])
def test_pruned_weights_stay_zero_while_the_rest_train(optimizer):
    layer, x, y = prune(nn.QLinear(3, 2).double(), "weight", 2), randn(9, 3, 4), randn(9, 2, 4)
    before = layer.weight.detach().clone()
    run(optimizer(layer.parameters()), lambda: (layer(x) - y).square().mean(), 2)
    layer(x)
    assert (before == 0).sum() == 8
    assert torch.equal(layer.weight == before, before == 0)


@pytest.mark.parametrize("shape", [(4, 3), (4, 3, 4)])
def test_importance_scores_take_the_place_of_the_modulus(shape):
    layer, scores = nn.QLinear(3, 4), torch.rand(shape)
    expected = without_smallest(layer.weight, 5, scores.view(4, 3, -1).norm(dim=-1))
    close(prune(layer, "weight", 5, scores).weight, expected)


@pytest.mark.parametrize(
    "layer", [torch.nn.Linear(4, 4), torch.nn.Conv2d(2, 3, 4), nn.QBatchNorm1d(3, whiten=True)]
)
def test_a_real_parameter_is_pruned_as_torch_prunes_it(layer):
    layer.weight.detach().normal_()
    twin = torch_prune.l1_unstructured(copy.deepcopy(layer), "weight", 0.3)
    close(prune(layer, "weight", 0.3).weight, twin.weight, 0)


def test_global_pruning_ranks_quaternions_and_real_numbers_together():
    quaternion, real = nn.QLinear(3, 1), torch.nn.Linear(4, 1)
    quaternion.weight.detach().copy_(torch.tensor([[1.0], [3], [6]]))
    real.weight.detach().copy_(torch.tensor([-2.0, 4, 5, 7]))
    global_prune([(quaternion, "weight"), (real, "weight"), (real, "weight")], 4)
    close(quaternion.weight, [[[0] * 4, [0] * 4, [6] * 4]])
    close(real.weight, [[0, 0, 5, 7]])


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: prune(m, "weight", 7), ValueError, r"amount must be in \[0, 6\], got 7"),
        (lambda m: prune(m, "weight", 1.5), ValueError, r"amount must be in \[0, 1\], got 1.5"),
        (lambda m: prune(m, "weight", -1), ValueError, "got -1"),
        (lambda m: prune(m, "weight", "half"), TypeError, "amount must be a number"),
        (lambda m: prune(m, "weight", 1, torch.ones(6)), ValueError, r"\(3, 2\) or \(3, 2, 4\)"),
        (lambda m: global_prune([(m, "weight"), (m, "gain")], 1), ValueError, "named 'gain'"),
        (lambda m: global_prune([], 0), ValueError, "at least one"),
        (lambda m: global_prune(m.parameters(), 1), TypeError, "pairs .* got Parameter"),
        (lambda m: prune(unitary(nn.QLinear(2, 2)), "weight", 1), ValueError, "parametrized"),
    ],
)
def test_refusals_name_the_cause_and_change_nothing(call, error, message):
    assert_refused(call, error, message)


@pytest.mark.parametrize("dim", [0, 1])
def test_torchs_structured_pruning_takes_whole_channels(dim):
    layer = nn.QConv1d(4, 4, 3)
    norms = layer.weight.movedim(dim, 0).flatten(1).norm(dim=1)
    torch_prune.ln_structured(layer, "weight", 1, 2, dim)
    zeros = (layer.weight.movedim(dim, 0) == 0).flatten(1).sum(1)
    assert torch.equal(zeros, 48 * (norms == norms.min()))
