"""spectral_norm and unitary, held to the layer's real matrix as autograd gives it."""

import copy
from functools import partial

import pytest
import torch
from torch.nn.utils import parametrize
from torch.optim.swa_utils import AveragedModel
from torch.utils.checkpoint import checkpoint

from qtorch import nn
from qtorch.interop import to_quaternion
from qtorch.nn.utils import prune, spectral_norm, unitary
from qtorch.optim import QuaternionAdam, QuaternionNewton
from tests import oracles as ref
from tests.nn.refusals import assert_refused
from tests.optim.helpers import run
from tests.oracles import close, randn


def singular_values(layer, shape):
    """Of the map from an input of this shape to the output, without the bias."""
    frozen = copy.deepcopy(layer).double().eval()
    x = torch.zeros(shape, dtype=torch.float64, device=frozen.weight.device)
    return torch.linalg.svdvals(torch.func.jacrev(frozen)(x).reshape(-1, x.numel()))


# Each convolution has one window at this size, so its map is its matrix.
PRODUCTS = {
    "tall": (partial(nn.QLinear, 3, 7), (3, 4)),
    "wide": (partial(nn.QLinear, 7, 3), (7, 4)),
    "square": (partial(nn.QLinear, 5, 5), (5, 4)),
    "convolution": (partial(nn.QConv2d, 2, 5, (4, 2)), (2, 4, 2, 4)),
    "tall convolution": (partial(nn.QConv1d, 2, 9, 2), (2, 2, 4)),
    "transposed": (partial(nn.QConvTranspose1d, 4, 3, 3, padding=2), (4, 3, 4)),
}
GROUPED = {
    "grouped": (partial(nn.QConv1d, 4, 12, 2, groups=2), (4, 2, 4)),
    "grouped transposed": (partial(nn.QConvTranspose1d, 4, 12, 2, 1, 1, groups=2), (4, 2, 4)),
}
OTHER_MAPS = {
    "widely linear": (partial(nn.QWidelyLinear, 3, 5), (3, 4)),
    "rotating": (partial(nn.QRotationLinear, 3, 5), (3, 4)),
}


def each(layers):
    return pytest.mark.parametrize(("build", "shape"), layers.values(), ids=layers)


@each(PRODUCTS | OTHER_MAPS)
@pytest.mark.parametrize("scale", [1e-10, 1, 1e10])
def test_spectral_norm_brings_the_largest_singular_value_to_one(build, shape, scale, device):
    layer = build(device=device)
    layer.weight.detach().mul_(scale ** (0.5 if isinstance(layer, nn.QRotationLinear) else 1))
    before = singular_values(layer, shape)
    assert spectral_norm(layer) is layer
    close(singular_values(layer, shape), before / before[0], 1e-4)


@each(PRODUCTS | OTHER_MAPS)
def test_spectral_norm_follows_a_new_weight_in_training_only(build, shape):
    layer, x = spectral_norm(build().double(), n_power_iterations=50), randn(*shape)
    layer.weight = 3 * torch.randn_like(layer.weight)
    state = copy.deepcopy(layer.state_dict())
    layer.eval()(x)
    close(layer.state_dict(), state, 0)
    (layer.train()(x).sum() + layer(x).sum()).backward()  # two uses, as in a GAN
    close(singular_values(layer, shape)[0], 1, 1e-6)


def test_spectral_norm_has_the_gradient_of_the_exact_norm():
    layer, x = spectral_norm(nn.QLinear(3, 4, bias=False).double()), randn(2, 3, 4)
    weight = layer.parametrizations.weight.original
    exact = ref.linear(x, weight / torch.linalg.matrix_norm(ref.real_form(weight), 2))
    close(*(torch.autograd.grad(y.sin().sum(), weight) for y in (layer(x), exact)), 1e-7)


@pytest.mark.parametrize("value", [0.0, torch.inf])
def test_spectral_norm_recovers_from_a_weight_that_has_no_direction(value):
    layer = spectral_norm(nn.QLinear(3, 4).double(), n_power_iterations=100)
    layer.weight = torch.full_like(layer.weight, value)
    assert value or not layer.weight.any()
    layer(randn(3, 4))
    layer.weight = randn(4, 3, 4)
    close(torch.linalg.matrix_norm(ref.real_form(layer.weight), 2), 1, 1e-6)


@pytest.mark.parametrize("reentrant", [False, True])
def test_spectral_norm_iterates_once_a_call_under_checkpointing(reentrant):
    plain = spectral_norm(nn.QLinear(5, 5))
    plain.weight = torch.randn(5, 5, 4)  # so that the estimate is far from converged
    checkpointed, x = copy.deepcopy(plain), torch.randn(3, 5, 4, requires_grad=True)
    plain(x).sin().sum().backward()
    checkpoint(checkpointed, x, use_reentrant=reentrant).sin().sum().backward()
    close(checkpointed.state_dict(), plain.state_dict())
    close([p.grad for p in checkpointed.parameters()], [p.grad for p in plain.parameters()])


def test_spectral_norm_takes_a_real_kernel_of_four_for_real():
    layer = spectral_norm(torch.nn.Conv2d(3, 5, 4), n_power_iterations=200)
    close(torch.linalg.matrix_norm(layer.weight.flatten(1), 2), 1, 1e-4)


@pytest.mark.parametrize("tool", [spectral_norm, unitary])
@pytest.mark.parametrize(
    ("build", "name"),
    [
        (partial(nn.QLSTM, 2, 3), "weight_hh_l0"),
        (partial(nn.QMultiheadAttention, 2, 1), "in_proj_weight"),
        (partial(nn.QEmbedding, 5, 3), "weight"),
    ],
)
def test_any_named_matrix_serves_and_can_be_made_permanent(tool, build, name):
    layer = parametrize.remove_parametrizations(tool(build(), name), name)
    close(torch.linalg.matrix_norm(ref.real_form(layer.get_parameter(name)), 2), 1, 1e-4)


@pytest.mark.slow
def test_spectral_norm_compiles_in_training():
    layer, x = spectral_norm(nn.QConv1d(2, 3, 2).double()), randn(2, 2, 5, 4)
    layer.weight = randn(3, 2, 2, 4)
    twin = copy.deepcopy(layer)
    compiled = torch.compile(layer, fullgraph=True, backend="aot_eager")
    for run_layer in (compiled, twin):
        (run_layer(x) * run_layer(x)).sum().backward()
    close(layer.state_dict(), twin.state_dict())
    close(*([p.grad for p in m.parameters()] for m in (layer, twin)))


@each(PRODUCTS | GROUPED)
def test_unitary_stays_so_through_training_decay_and_averaging(build, shape, device):
    layer, x = build(device=device), torch.randn(8, *shape, device=device)
    assert unitary(layer) is layer
    start, averaged = layer.weight.detach(), AveragedModel(layer)
    optimizer = QuaternionAdam(layer.parameters(), lr=0.1, weight_decay=0.1)
    for _ in range(4):
        optimizer.zero_grad()
        layer(x).sin().sum().backward()
        optimizer.step()
        averaged.update_parameters(layer)
    assert (layer.weight - start).abs().max() > 0.05
    for module in (layer, averaged.module):
        values = singular_values(module, shape)
        close(values, torch.ones_like(values), 1e-5)


def test_unitary_keeps_a_unitary_weight_at_first_and_when_assigned():
    layer, (first, second) = nn.QLinear(3, 5).double(), map(ref.gram_schmidt, randn(2, 5, 3, 4))
    layer.weight.detach().copy_(first)
    close(unitary(layer).weight, first)
    layer.weight = second
    with pytest.raises(ValueError, match=r"shape \(5, 3, 4\), got \(3, 5, 4\)"):
        layer.weight = randn(3, 5, 4)
    close(layer.weight, second)


@pytest.mark.parametrize("value", [0.0, 1e-10, 1e10])
def test_unitary_starts_from_a_weight_of_any_rank_and_size(value):
    layer = nn.QLinear(3, 3)
    torch.nn.init.constant_(layer.weight, value)
    close(singular_values(unitary(layer), (3, 4)), torch.ones(12), 1e-5)


def test_newton_finds_a_unitary_map():
    layer, x = unitary(nn.QLinear(3, 3, bias=False).double()), randn(20, 3, 4)
    target = ref.gram_schmidt(randn(3, 3, 4))
    y = ref.linear(x, target)
    run(QuaternionNewton(layer.parameters()), lambda: (layer(x) - y).square().mean(), 25)
    close(layer.weight, target, 1e-6)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda m: spectral_norm(m, "weights"), ValueError, "no tensor named 'weights'.*'bias'"),
        (lambda m: unitary(torch.nn.Sequential(m)), ValueError, "one of its layers"),
        (lambda m: unitary(m.weight), TypeError, "must be an nn.Module, got Parameter"),
        (lambda m: unitary(m, "bias"), ValueError, r"matrix .* got shape \(3, 4\)"),
        (lambda m: spectral_norm(m, n_power_iterations=0), ValueError, "at least 1, got 0"),
        (lambda m: spectral_norm(m, dim=2), IndexError, r"dim must be in \[-2, 1\]"),
        (lambda m: spectral_norm(m, eps=-1), ValueError, "eps"),
        (lambda m: unitary(torch.nn.Linear(4, 4)), TypeError, "is real. Use .*orthogonal"),
        (lambda m: unitary(nn.QWidelyLinear(2, 2)), TypeError, "Use QLinear"),
        (lambda m: unitary(prune(nn.QLinear(2, 2), "weight", 1)), ValueError, "prune.remove"),
    ],
)
def test_refusals_name_the_cause_and_change_nothing(call, error, message):
    assert_refused(call, error, message)


@pytest.mark.parametrize("tool", [spectral_norm, unitary, partial(prune, amount=1)])
def test_a_converted_weight_points_to_its_parameter(tool):
    layer = to_quaternion(torch.nn.MultiheadAttention(8, 2), weights="fresh")
    with pytest.raises(ValueError, match="'quaternion_in_proj_weight'"):
        tool(layer, "in_proj_weight")
