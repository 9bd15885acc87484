"""TF32 rounds layers as it rounds torch's, and leaves solves and filters alone."""

import warnings

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from qtorch import calculus, linalg, nn
from qtorch.filters import QLMS
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests import oracles as ref
from tests.filters.reference import loop
from tests.optim.helpers import run
from tests.oracles import close, randn, relative_error


@pytest.fixture
def tf32(float32_precision):
    float32_precision("tf32")


def products_per_pair(layer, x):
    """How many real multiplications a large layer spends on two quaternions."""
    with FlopCounterMode(display=False) as counter:
        layer(x)
    return round(counter.get_total_flops() / 2 / 4096**3)


def test_a_gpu_takes_eight_products_unless_it_rounds_them_to_tf32(request):
    layer, x = nn.QLinear(4096, 4096, device="meta"), torch.empty(4096, 4096, 4, device="meta")
    assert products_per_pair(layer, x) == 8
    request.getfixturevalue("tf32")
    assert products_per_pair(layer, x) == 16
    assert products_per_pair(torch.export.export(layer, (x,), strict=True).module(), x) == 16


@pytest.mark.parametrize("matmul", ["ieee", "tf32"])
@pytest.mark.parametrize(("convolution", "products"), [("ieee", 8), ("tf32", 16)])
def test_convolutions_follow_cudnns_switch(convolution, products, matmul, float32_precision):
    float32_precision(matmul, convolution)
    layer = nn.QConv1d(4096, 4096, 1, device="meta")
    assert products_per_pair(layer, torch.empty(1, 4096, 4096, 4, device="meta")) == products


@pytest.mark.usefixtures("tf32")
def test_factors_stay_unitary(device):
    u = linalg.svd(torch.randn(40, 40, 4, device=device)).U.cpu().double()
    close(ref.matmul(ref.adjoint(u), u), ref.eye(40).double(), 1e-5)


@pytest.mark.usefixtures("tf32")
def test_solves_keep_their_digits(device):
    a, x = randn(200, 64, 4), randn(64, 8, 4)
    square = ref.matmul(ref.adjoint(a), a)

    def placed(*tensors):
        return (t.to(device, torch.float32) for t in tensors)

    results = {
        "lstsq": (linalg.lstsq(*placed(a, ref.matmul(a, x))).solution, x),
        "solve": (linalg.solve(*placed(square, ref.matmul(square, x))), x),
        "pinv": (linalg.pinv(*placed(a)), ref.from_real_form(ref.real_form(a).pinverse())),
        "inv": (linalg.inv(*placed(square)), ref.from_real_form(ref.real_form(square).inverse())),
    }
    for name, (got, wanted) in results.items():
        assert got.dtype == torch.float32, name
        assert relative_error(got, wanted) < 2e-5, name


@pytest.mark.usefixtures("tf32")
@pytest.mark.parametrize("method", ["exact", "augmented", "schur", "approximate"])
def test_newton_steps_keep_their_digits(method, device):
    gains, target = 1 + torch.rand(32, 1, device=device), torch.randn(32, 4, device=device)
    step = calculus.newton_step(
        lambda q: (gains * (q - target).square()).sum(), torch.zeros_like(target), method=method
    )
    assert step.dtype == torch.float32
    assert relative_error(step, target) < 1e-5


@pytest.mark.usefixtures("tf32")
def test_a_small_step_is_not_lost_in_a_filters_weights(device):
    x, d = randn(2, 640, 2, 4)
    expected = loop(QLMS(2, 2, 8, step=1e-4).double(), x, d)[1][-1]
    layer = QLMS(2, 2, 8, step=1e-4, device=device)
    assert layer(x.to(layer.weight), d.to(layer.weight)).dtype == torch.float32
    assert relative_error(layer.weight, expected) < 1e-5


@pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])
@pytest.mark.parametrize(
    ("convolves", "switches", "named"),
    [
        (False, ("tf32", "tf32"), "set torch.backends.cuda.matmul.allow_tf32 to"),
        (True, ("ieee", "tf32"), "set torch.backends.cudnn.allow_tf32 to"),
        (False, ("ieee", "tf32"), None),
        (True, ("ieee", "ieee"), None),
    ],
)
def test_an_optimizer_that_stops_names_the_switch_that_rounds_its_loss(
    kind, convolves, switches, named, device, float32_precision, monkeypatch
):
    monkeypatch.setattr("qtorch._core.tf32._can_be_rounded", lambda _: True)
    float32_precision(*switches)
    layer = (nn.QConv1d(8, 2, 1) if convolves else nn.QLinear(8, 2)).to(device)
    x = torch.randn(256, 8, *[1] * convolves, 4, device=device)
    y = layer(x).detach()  # so that it starts at the minimum
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        run(kind(layer.parameters()), lambda: (layer(x) - y).square().mean() + 1, 1)
    messages = {str(warning.message) for warning in caught if "TF32" in str(warning.message)}
    assert [named in message for message in messages] == [True] if named else not messages
