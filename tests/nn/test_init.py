import pytest
import torch

from qtorch import nn
from qtorch.nn import init
from tests import oracles as ref
from tests.oracles import close


@pytest.mark.parametrize(
    ("fill", "activation"),
    [
        (None, torch.nn.Identity()),
        (init.glorot_, torch.nn.Identity()),
        (init.unitary_, torch.nn.Identity()),
        (init.he_, torch.nn.ReLU()),
    ],
)
def test_variance_holds_through_twenty_layers(fill, activation):
    x = torch.randn(64, 128, 4)
    for _ in range(20):
        layer = nn.QLinear(128, 128)
        if fill is not None:
            fill(layer.weight)
        x = activation(layer(x))
    assert 0.4 < x.square().mean() < 2.5


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.QWidelyLinear(64, 64), (64,)),
        (lambda: nn.QConv2d(32, 64, 3, groups=2), (32, 6, 6)),
        (lambda: nn.QConvTranspose1d(32, 64, 4, 2, 2), (32, 20)),
        (lambda: nn.QRotationLinear(64, 64), (64,)),
    ],
)
def test_layers_start_by_preserving_variance(layer, shape):
    assert layer()(torch.randn(50, *shape, 4)).var().item() == pytest.approx(1, rel=0.12)


def test_fans_count_quaternions_and_no_axis_is_favoured():
    weight = torch.empty(60, 40, 5, 4)
    close(init.glorot_(weight).view(-1, 4).T.cov() * 4 * (200 + 300) / 2, torch.eye(4), 0.04)
    close(init.he_(weight, mode="fan_out").square().sum(-1).mean() * 300, 2.0, 0.02)


@pytest.mark.parametrize("shape", [(5, 3), (2, 2, 3)])
def test_unitary(shape):
    matrix = init.unitary_(torch.empty(*shape, 4, dtype=torch.float64), gain=2).flatten(1, -2)
    tall = matrix if len(matrix) > matrix.shape[1] else ref.adjoint(matrix)
    close(ref.matmul(ref.adjoint(tall), tall), 4 * ref.eye(tall.shape[1]))


@pytest.mark.parametrize("fill", [init.polar_, init.glorot_, init.he_, init.unitary_])
def test_a_generator_alone_decides(fill):
    state = torch.get_rng_state()
    first, second = (
        fill(torch.empty(3, 2, 4), generator=torch.Generator().manual_seed(1)) for _ in range(2)
    )
    assert torch.equal(first, second)
    assert torch.equal(torch.get_rng_state(), state)
    assert fill(torch.empty(3, 2, 4, device="meta")).is_meta


def test_two_layers_after_one_seed_differ():
    assert not torch.equal(nn.QLinear(3, 3).weight, nn.QLinear(3, 3).weight)


@pytest.mark.parametrize("shape", [(90, 60), (40, 20, 3, 3)])
@pytest.mark.parametrize("name", ["xavier_normal_", "xavier_uniform_", "kaiming_normal_"])
def test_torchs_scaled_initialisers_give_the_real_twins_variance(shape, name):
    fill = getattr(torch.nn.init, name)
    twin = fill(torch.empty(4 * shape[0], 4 * shape[1], *shape[2:]))
    assert fill(torch.empty(*shape, 4)).var().item() == pytest.approx(twin.var().item(), rel=0.05)
