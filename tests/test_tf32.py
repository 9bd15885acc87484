"""TF32 rounds layers as it rounds torch's, and leaves solves, filters and Newton alone."""

import itertools
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import pytest
import torch
from torch.utils.flop_counter import FlopCounterMode

from qtorch import calculus, linalg, nn
from qtorch._core.tf32 import (
    convolutions_use_tf32,
    could_be_rounded,
    products_use_tf32,
    upcast_if_tf32,
)
from qtorch._core.tf32_switches import switched, without_tf32
from qtorch._doctor.precisions import FLOAT32
from qtorch.filters import QLMS
from qtorch.optim import QuaternionCG, QuaternionNewton
from tests import oracles as ref
from tests.filters.reference import loop
from tests.optim.helpers import closure_of, run
from tests.oracles import close, randn, relative_error
from tests.tf32_script import OLD, OPS, read


@pytest.fixture
def tf32(float32_precision):
    float32_precision("tf32")


def products_per_pair(layer, x, weights):
    """How many real multiplications a layer spends on two quaternions."""
    with FlopCounterMode(display=False) as counter:
        layer(x)
    return round(counter.get_total_flops() / 2 / weights / (x.numel() / 4 / x.shape[1]))


def test_tf32_needs_a_wider_layer_for_the_eight_products(request):
    layer, x = nn.QLinear(256, 256, device="meta"), torch.empty(8192, 256, 4, device="meta")
    assert products_per_pair(layer, x, 256**2) == 8
    request.getfixturevalue("tf32")
    assert products_per_pair(layer, x, 256**2) == 16
    exported = torch.export.export(layer, (x,), strict=True).module()
    assert products_per_pair(exported, x, 256**2) == 16


@pytest.mark.parametrize("matmul", ["ieee", "tf32"])
@pytest.mark.parametrize(("convolution", "products"), [("ieee", 8), ("tf32", 16)])
def test_convolutions_follow_cudnns_switch(convolution, products, matmul, float32_precision):
    float32_precision(matmul, convolution)
    layer, x = nn.QConv1d(128, 128, 9, padding=4), torch.empty(64, 128, 4096, 4, device="meta")
    assert products_per_pair(layer.to("meta"), x, 9 * 128**2) == products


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


@pytest.mark.parametrize(
    ("hip", "properties", "products", "convolutions"),
    [
        (None, {"major": 7}, False, False),
        (None, {"major": 8}, True, True),
        ("6.4", {"major": 9, "gcnArchName": "gfx90a:sramecc+:xnack-"}, False, False),
        ("6.4", {"major": 9, "gcnArchName": "gfx942:sramecc+:xnack-"}, True, False),
    ],
    ids=["T4", "A100", "MI250", "MI300"],
)
@pytest.mark.usefixtures("tf32")
def test_only_some_gpus_round(hip, properties, products, convolutions, monkeypatch):
    ask = Mock(return_value=SimpleNamespace(**properties))
    monkeypatch.setattr("qtorch._core.tf32._has_tf32", {})
    monkeypatch.setattr(torch.cuda, "get_device_properties", ask)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.version, "hip", hip)
    x = Mock(dtype=torch.float32, is_cuda=True, device=torch.device("cuda", 1))
    assert (products_use_tf32(x), convolutions_use_tf32(x)) == (products, convolutions)
    assert (upcast_if_tf32(x) is not x) == products
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)
    assert convolutions_use_tf32(x) == products
    assert could_be_rounded(x) == products
    ask.assert_called_once_with(1)


@pytest.mark.parametrize("place", ["cpu", "meta", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.usefixtures("tf32")
def test_the_compiler_sees_what_is_rounded(place, monkeypatch):
    def function(x):
        return upcast_if_tf32(x) + 1, convolutions_use_tf32(x)

    x = torch.zeros(3, device=place)
    expected = function(x)
    monkeypatch.setattr("qtorch._core.tf32._has_tf32", {})
    found = torch.compile(function, fullgraph=True, backend="eager")(x)
    assert (found[0].dtype, found[1]) == (expected[0].dtype, expected[1])
    assert place == "cuda" or found[1] == (place == "meta")


@pytest.mark.skipif(sys.platform != "linux", reason="it forks")
def test_switching_leaves_no_trace():
    command = [sys.executable, "-m", "tests.tf32_script"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert done.stdout == "done\n", done.stderr


@pytest.fixture(params=["old", "new"])
def rounding(request, monkeypatch):
    """TF32 is on, by either set of switches, and the CPU counts as a GPU. Gives their values."""
    monkeypatch.setattr("qtorch._core.tf32._is_gpu_float32", lambda t: t.dtype == torch.float32)
    monkeypatch.setattr("qtorch._core.tf32.has_tf32", lambda _: True)
    with switched(request.param == "old"), torch.backends.flags("none"):
        if request.param == "new":
            cudnn = torch.backends.cudnn
            for switch in (torch.backends.cuda.matmul, cudnn, cudnn.conv, cudnn.rnn):
                switch.fp32_precision = "none"
            torch.backends.fp32_precision = "tf32"
        assert read(OPS) == ["tf32"] * 3
        yield read()


both_optimizers = pytest.mark.parametrize("kind", [QuaternionNewton, QuaternionCG])


def one_step(kind, observe, dtype=torch.float32):
    """``observe`` is called by the closure, and by each backward pass through the model."""
    q = torch.ones(2, 4, dtype=dtype, requires_grad=True)

    def loss():
        observe()
        y = q.exp()
        y.register_hook(lambda _: observe())
        return (y - 2).square().sum()

    optimizer = kind([q])
    optimizer.step(closure_of(optimizer, loss))
    assert (q < 1).all()


@both_optimizers
def test_a_whole_step_is_in_full_float32(kind, rounding):
    seen = []

    def observe():
        with torch.backends.cudnn.flags(enabled=False):  # as around Hugging Face's CTC losses
            pass
        seen.append(("tf32" in read(OPS), *read(OLD)))

    one_step(kind, observe)
    assert len(seen) > 2
    assert set(seen) == {(False, False, False, "highest")}
    assert read() == rounding


def test_other_dtypes_leave_the_switches_alone(rounding):
    seen = []
    one_step(QuaternionCG, lambda: seen.append(read()), torch.float64)
    assert seen == [rounding] * len(seen) != []


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_a_step_that_raises_puts_the_switches_back(error, rounding):
    observe = Mock(side_effect=error)
    with pytest.raises(error):
        one_step(QuaternionNewton, observe)
    assert observe.call_count == 1
    assert read() == rounding


def test_a_step_starts_again_if_the_old_switch_cannot_be_read(rounding):
    errors = [RuntimeError("PyTorch is checking whether allow_tf32 is enabled for cuDNN")]
    one_step(QuaternionNewton, Mock(side_effect=itertools.chain(errors, itertools.repeat(None))))
    assert read() == rounding


def test_the_last_thread_to_leave_puts_the_switches_back(rounding):
    inside, overlap = threading.Event(), threading.Event()

    def first():
        inside.set()
        assert overlap.wait(60)

    def second():
        overlap.set()
        earlier.result()
        return read(OPS)

    with ThreadPoolExecutor(1) as pool:
        earlier = pool.submit(without_tf32, first)
        assert inside.wait(60)
        assert "tf32" not in without_tf32(second)
    assert read() == rounding


@pytest.mark.parametrize("allowed", [False, True])
def test_the_doctor_sets_all_three_switches(allowed, rounding):
    with FLOAT32._replace(tf32=allowed).switches():
        assert [value == "tf32" for value in read(OPS)] == [allowed] * 3
        assert read(OLD[:2]) == [allowed] * 2
    assert read() == rounding


@pytest.mark.cuda
@both_optimizers
@pytest.mark.parametrize("name", ["Linear", "Conv1d", "LSTM"])
def test_a_gpu_obeys_within_a_step(name, kind, rounding):
    layer = getattr(torch.nn, name)(256, 256, *[3] * (name == "Conv1d"))
    x = torch.randn(8, 256, 256)
    shift = torch.ones(4, device="cuda", requires_grad=True)

    def forward(x):
        with torch.no_grad():
            return layer(x)[0] if name == "LSTM" else layer(x)

    layer.double()
    exact, errors = forward(x.double()), []
    layer.to("cuda", torch.float32)

    def loss():
        errors.append(relative_error(forward(x.cuda()).cpu().double(), exact))
        return shift.square().sum()

    run(kind([shift]), loss, 1)  # which calls the loss once more, after the step
    assert max(errors[:-1]) < 3e-5, errors
    if torch.cuda.is_tf32_supported() and not torch.version.hip:
        assert errors[-1] > 3 * max(errors[:-1]), errors
