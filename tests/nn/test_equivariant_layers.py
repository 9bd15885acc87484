"""The equivariant layers' options, statistics, storage and refusals."""

import copy
from functools import partial

import pytest
import torch
from torch.optim import swa_utils

from qtorch._ops.equivariant.parts import as_parts
from qtorch.models import EquivariantClassifier
from qtorch.nn import equivariant as eq
from qtorch.optim import QuaternionAdam, param_groups
from tests.contract.oracles import equivariant as oracles
from tests.nn.test_equivariant import perturbed
from tests.oracles import close, randn, relative_error

BY_CHANNEL = {
    eq.Product: oracles.product,
    eq.Gate: oracles.gate,
    eq.Norm: oracles.norm,
    eq.Invariants: oracles.invariants,
}


def assert_trains_as(oracle, module, x, dtype=torch.float64, tolerance=1e-12):
    """The output and each gradient, against autograd on the oracle in float64."""

    def train(run, parameters, x):
        output = run(x.requires_grad_())
        upstream = torch.randn(output.shape, generator=torch.Generator().manual_seed(0))
        return output, *torch.autograd.grad(output, (x, *parameters), upstream.to(output))

    wide = copy.deepcopy(module.to(dtype)).double()
    expected = train(partial(oracle, wide), wide.parameters(), x.to(dtype).double())
    for got, wanted in zip(train(module, module.parameters(), x.to(dtype)), expected, strict=True):
        assert relative_error(got, wanted) < tolerance


@pytest.mark.parametrize("kind", BY_CHANNEL)
@pytest.mark.parametrize("training", [True, False])
@pytest.mark.parametrize("shape", [(6, 3, 4), (2, 3, 5, 4), (2, 3, 2, 4, 4)], ids=str)
def test_rows_series_and_images_equal_the_oracle(kind, training, shape):
    assert_trains_as(BY_CHANNEL[kind], perturbed(kind(3)).train(training), randn(*shape) + 1)


@pytest.mark.parametrize("kind", BY_CHANNEL)
@pytest.mark.parametrize("dim", [0, 2, -1])
def test_channels_may_be_anywhere(kind, dim):
    module, x = perturbed(kind(3, dim=dim)), randn(2, 3, 5, 4)
    close(module(x.movedim(1, dim % 3)).movedim(dim % 3, 1), BY_CHANNEL[kind](module, x))


@pytest.mark.filterwarnings("ignore:Using padding='same'")
@pytest.mark.parametrize(
    "options",
    [
        {"padding": "valid"},
        {"padding": "same"},
        {"padding": "same", "dilation": 3, "padding_mode": "circular"},
        {"padding": 2, "stride": 3, "groups": 2, "padding_mode": "replicate"},
        {"padding": 3, "groups": 16, "padding_mode": "reflect"},
        {"padding": 16, "stride": 2, "dilation": 8},
    ],
    ids=str,
)
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 1e-2)])
def test_convolutions_equal_torchs_on_each_component(options, dtype, tolerance):
    module = perturbed(eq.Conv1d(16, 32, 4, **options))
    assert_trains_as(oracles.conv, module, randn(3, 16, 40, 4), dtype, tolerance)


def test_a_batch_may_be_missing_or_empty():
    conv, linear, x = perturbed(eq.Conv1d(2, 3, 2)), perturbed(eq.Linear(5, 3)), randn(2, 5, 4)
    close(conv(x), oracles.conv(conv, x))
    close(linear(x[0]), oracles.linear(linear, x[0]))
    model = EquivariantClassifier(2, 3)
    state = copy.deepcopy(model.state_dict())
    assert model(torch.empty(0, 2, 9, 4)).shape == (0, 3)
    close(model.state_dict(), state, 0)


@pytest.mark.parametrize("length", [1, 2, 33])
@pytest.mark.parametrize("kernel_size", [2, 5])
def test_the_classifier_takes_any_length(length, kernel_size):
    model = perturbed(EquivariantClassifier(2, 3, [3, 2], kernel_size=kernel_size))
    x = randn(4, 2, length, 4)
    close(model(x), oracles.classifier(model, x))


@pytest.mark.parametrize(
    "kind", [*BY_CHANNEL, partial(EquivariantClassifier, num_classes=2, widths=[2])]
)
@pytest.mark.parametrize("training", [True, False])
def test_two_derivatives_are_finite_at_zero(kind, training):
    module, x = perturbed(kind(3)).float().train(training), torch.zeros(2, 3, 5, 4)
    leaves = x.requires_grad_(), *module.parameters()
    once = torch.autograd.grad((module(x) + 1).sin().sum(), leaves)
    first = torch.autograd.grad((module(x) + 1).sin().sum(), leaves, create_graph=True)
    second = torch.autograd.grad(sum(map(torch.sum, first)), leaves, materialize_grads=True)
    assert all(grad.isfinite().all() for grad in (*once, *first, *second))


@pytest.mark.parametrize("kind", [eq.Gate, eq.Norm, eq.Invariants])
def test_float16_squares_do_not_overflow(kind):
    module, x = kind(3).half(), 1000 * torch.randn(4, 3, 4).half()
    output = module(x)
    assert relative_error(output, BY_CHANNEL[kind](module.double(), x.double())) < 1e-3


def test_no_parameter_is_taken_for_a_quaternion():
    """Our Adam shares a second moment among a quaternion's components, and torch's does not."""
    layers = eq.Conv1d(4, 4, 4), eq.Product(4), eq.Norm(4), eq.Gate(4), eq.Linear(4, 4)
    ours, x = perturbed(torch.nn.Sequential(*layers)), randn(4, 4, 7, 4)
    theirs = copy.deepcopy(ours)
    assert [group["quaternion"] for group in param_groups(ours)] == [False]
    for model, kind in ((ours, QuaternionAdam), (theirs, torch.optim.Adam)):
        model(x).sin().sum().backward()
        kind(model.parameters(), lr=0.1).step()
    close(ours.state_dict(), theirs.state_dict(), 1e-6)


def test_nor_is_one_of_a_classifier_with_four_of_everything():
    model = EquivariantClassifier(2, 4, [4, 2], kernel_size=4)
    assert [group["quaternion"] for group in param_groups(model)] == [False]


def test_maps_stay_in_the_storage_that_the_next_layer_reads_uncopied():
    x = torch.randn(2, 3, 9, 4)
    for layer in (eq.Conv1d(3, 5, 3), eq.Product(5), eq.Norm(5), eq.Gate(5), eq.Conv1d(5, 2, 2)):
        x = layer(x)
        assert as_parts(x, 1).data_ptr() == x.data_ptr()


@pytest.mark.parametrize("momentum", [0.3, None])
def test_running_statistics_follow_torchs(momentum):
    norm = eq.Norm(3, momentum=momentum).double()
    real, squares = (torch.nn.BatchNorm1d(3, momentum=momentum).double() for _ in range(2))
    squares.running_mean.fill_(1)
    for batch in (2, 5, 3):
        x = 2 * randn(batch, 3, 6, 4) + 1
        norm(x), real(x[..., 0]), squares(x[..., 1:].square().mean(-1))
    expected = dict(real.named_buffers(), running_power=squares.running_mean)
    close(dict(norm.named_buffers()), expected)
    norm.track_running_stats = False  # which freezes them, as in torch
    norm(x), norm.reset_running_stats()
    close(dict(norm.named_buffers()), expected)


@pytest.mark.parametrize("options", [{"affine": False}, {"bias": False}], ids=str)
def test_a_norm_may_learn_less(options):
    norm = perturbed(eq.Norm(3, track_running_stats=False, **options)).eval()
    assert list(norm.state_dict()) == ["weight", "vector_weight"] * norm.affine
    assert_trains_as(oracles.norm, norm, randn(5, 3, 4))


def test_update_bn_measures_the_statistics_anew():
    norm, x = perturbed(eq.Norm(3)).eval(), randn(2, 6, 3, 4) + 2
    swa_utils.update_bn(list(x), norm)
    close(norm.running_mean, x[..., 0].mean((0, 1)))
    close(norm.running_power, x[..., 1:].square().mean((0, 1, 3)))


def test_convert_sync_batchnorm_gives_our_layer_with_the_same_state():
    norm, x = perturbed(eq.Norm(3, dim=-1)), randn(2, 5, 3, 4)
    (shared,) = torch.nn.SyncBatchNorm.convert_sync_batchnorm(torch.nn.Sequential(norm))
    assert type(shared) is eq.Norm
    assert (shared.synchronize, norm.synchronize) == (True, False)
    close(shared(x).transpose(1, 2), oracles.norm(norm, x.transpose(1, 2)))


def check_shared_statistics(rank, sizes):
    """Each rank of shared_statistics_script.py calls this."""
    alone, whole = perturbed(eq.Norm(3)), (randn(sum(sizes), 3, 4) + 3).requires_grad_()
    shared = torch.nn.SyncBatchNorm.convert_sync_batchnorm(copy.deepcopy(alone))
    own = whole.detach().split(sizes)[rank].requires_grad_()
    got, wanted = (
        [y, *torch.autograd.grad(y.sin().sum(), x)]
        for y, x in ((shared(own), own), (oracles.norm(alone, whole), whole))
    )
    close(got, [t.split(sizes)[rank] for t in wanted])
    alone(whole)
    shared(own[:0])  # too few values to track
    alone.num_batches_tracked += 1
    close(shared.state_dict(), alone.state_dict())


@pytest.mark.parametrize(
    ("build", "error", "message"),
    [
        (partial(eq.Linear, 0, 2), ValueError, "in_features must be at least 1"),
        (partial(eq.Conv1d, 3, 4, 3, groups=2), ValueError, "in_channels must be a multiple"),
        (partial(eq.Conv1d, 2, 2, 3, 2, "same"), ValueError, "needs a stride of 1"),
        (partial(eq.Conv1d, 2, 2, 3, padding_mode="wrap"), ValueError, "padding_mode"),
        (partial(eq.Product, 2.0), TypeError, "channels must be an integer"),
        (partial(eq.Product, 2, 3), ValueError, "bias must be one of"),
        (partial(eq.Gate, 2, dim=None), TypeError, "dim must be an integer"),
        (partial(eq.Gate, 2, eps=0), ValueError, "eps"),
        (partial(eq.Invariants, 2, eps=0), ValueError, "eps"),
        (partial(eq.Norm, 2, momentum=2), ValueError, "momentum"),
        (partial(EquivariantClassifier, 2, 3, []), ValueError, "widths"),
    ],
)
def test_bad_arguments_are_refused(build, error, message):
    with pytest.raises(error, match=message):
        build()


@pytest.mark.parametrize(
    ("build", "x", "error", "message"),
    [
        *(
            (partial(k, 3), torch.ones(2, 1, 4), ValueError, "3 channels at dim 1")
            for k in BY_CHANNEL
        ),
        (partial(eq.Gate, 3), torch.ones(3, 4), ValueError, "3 channels at dim 1"),
        (partial(eq.Norm, 3), torch.ones(1, 3, 4), ValueError, "more than one value"),
        (partial(eq.Norm, 3, affine=False), randn(2, 3, 4), TypeError, "float64"),
        (partial(eq.Gate, 3), randn(2, 3, 4), TypeError, "float64"),
        (partial(eq.Linear, 3, 2), randn(2, 3, 4), TypeError, "float64"),
        (partial(eq.Conv1d, 3, 2, 5), torch.ones(2, 3, 4, 4), RuntimeError, "Kernel size"),
        (partial(EquivariantClassifier, 2, 3), torch.ones(2, 2, 0, 4), ValueError, "at least 1"),
        (partial(EquivariantClassifier, 2, 3), torch.ones(1, 2, 8, 4), ValueError, "at least 9"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(build, x, error, message):
    module = build()
    state = copy.deepcopy(module.state_dict())
    with pytest.raises(error, match=message):
        module(x)
    close(module.state_dict(), state, 0)
