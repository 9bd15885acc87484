"""Each Triton kernel against its oracle. Without a GPU, Triton's interpreter runs it."""

import copy
from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch.nn import functional as F

import qtorch
from qtorch import nn
from qtorch._kernels import tiles
from qtorch._kernels.gate import KERNELS, MOST_ON_A_GPU, recording, without_kernels
from qtorch.filters import QLMS, QRLS, DivergenceError
from tests import oracles as ref
from tests.filters.reference import loop
from tests.nn import references
from tests.nn.references import mod_relu, rotating, widely
from tests.oracles import close, randn, relative_error

TOLERANCES = {torch.float64: 1e-12, torch.float32: 3e-6, torch.float16: 2e-3, torch.bfloat16: 2e-2}


class Case(NamedTuple):
    build: object
    shape: tuple
    oracle: object
    kernels: set


def both(name):
    return {name, f"{name}_gradients"}


def frozen(whiten):
    norm = nn.QBatchNorm2d(5, whiten=whiten)
    norm.running_mean.normal_()
    norm.running_var.mul_(1.5).add_(0.25)
    return norm.eval()


def strongest(module, x):
    options = module.kernel_size, module.stride, module.padding, module.dilation, module.ceil_mode
    _, places = F.max_pool2d(x.norm(dim=-1), *options, return_indices=True)
    picks = places.flatten(2)[..., None].expand(-1, -1, -1, 4)
    return x.flatten(2, 3).gather(2, picks).view(*places.shape, 4)


def dense(module, x):
    return ref.linear(x, module.weight, module.bias)


ROWS, MAPS = (21, 19, 4), (3, 5, 6, 7, 4)
WINDOWS, PLANES = {"expand_window", "fold_window"}, {"spread", "gather"}
CASES = {
    "dense": Case(
        partial(nn.QLinear, 19, 35, algorithm="expand_weight"),
        ROWS,
        dense,
        WINDOWS,
    ),
    "even dense": Case(partial(nn.QLinear, 70, 6), (9, 70, 4), dense, WINDOWS),
    "eight products": Case(partial(nn.QLinear, 19, 35, algorithm="eight"), ROWS, dense, PLANES),
    "aligned eight products": Case(
        partial(nn.QLinear, 24, 16, algorithm="eight"), (3, 17, 24, 4), dense, PLANES
    ),
    "one row": Case(partial(nn.QLinear, 600, 5), (600, 4), dense, WINDOWS | {"direct_product"}),
    "three rows": Case(partial(nn.QLinear, 19, 7), (3, 19, 4), dense, WINDOWS | {"direct_product"}),
    "eight convolutions": Case(
        partial(nn.QConv2d, 5, 8, 2, algorithm="eight"), MAPS, references.convolution, PLANES
    ),
    "convolution in 1-d": Case(
        partial(nn.QConv1d, 6, 4, 3, 2, 1, groups=2), (2, 6, 9, 4), references.convolution, WINDOWS
    ),
    "convolution in 3-d": Case(
        partial(nn.QConv3d, 2, 3, 2), (2, 2, 3, 4, 3, 4), references.convolution, WINDOWS
    ),
    "convolution": Case(partial(nn.QConv2d, 5, 3, (3, 2)), MAPS, references.convolution, WINDOWS),
    "transposed convolution": Case(
        partial(nn.QConvTranspose2d, 5, 3, 2, 2), MAPS, references.convolution, WINDOWS
    ),
    "widely linear": Case(
        partial(nn.QWidelyLinear, 19, 5),
        ROWS,
        lambda m, x: widely(x, m.weight, m.bias),
        both("block_form"),
    ),
    "rotation": Case(
        partial(nn.QRotationLinear, 19, 5),
        ROWS,
        lambda m, x: rotating(x, m.weight, m.bias),
        both("block_form"),
    ),
    "modReLU": Case(
        partial(nn.QModReLU, 19, -1.5), ROWS, lambda m, x: mod_relu(x, m.bias), both("mod_relu")
    ),
    "pooling": Case(partial(nn.QMaxPool2d, 2), MAPS, strongest, both("max_pool")),
    "overlapping pooling": Case(
        partial(nn.QMaxPool2d, (3, 2), (2, 1), (1, 0), (1, 2), ceil_mode=True),
        MAPS,
        strongest,
        both("max_pool"),
    ),
    "pooling in 3-d": Case(
        partial(nn.QAdaptiveMaxPool3d, (2, 1, 2)),
        (2, 3, 4, 2, 4, 4),
        lambda _, x: references.max_pool(x, (2, 1, 2)),
        both("max_pool"),
    ),
    "layer norm": Case(partial(nn.QLayerNorm, 19), ROWS, references.layer_norm, both("layer_norm")),
    "long layer norm": Case(
        partial(nn.QLayerNorm, 2100), (3, 2100, 4), references.layer_norm, both("layer_norm")
    ),
    "RMS norm": Case(
        partial(nn.QRMSNorm, 19, 1e-3),
        ROWS,
        lambda m, x: references.normalized(x, (-2,), 1e-3, False) * m.weight,
        both("layer_norm"),
    ),
    "group norm": Case(
        partial(nn.QGroupNorm, 2, 6), (2, 6, 9, 4), references.group_norm, both("group_norm")
    ),
    "batch norm": Case(
        partial(nn.QBatchNorm2d, 5),
        MAPS,
        references.batch_norm,
        both("batch_norm") | {"track_statistics"},
    ),
    "whitening": Case(
        partial(nn.QBatchNorm2d, 5, whiten=True),
        MAPS,
        references.batch_norm,
        both("whiten") | {"track_statistics"},
    ),
    "frozen batch norm": Case(
        partial(frozen, False), MAPS, references.frozen_batch_norm, both("batch_norm_by")
    ),
    "frozen whitening": Case(
        partial(frozen, True), MAPS, references.frozen_batch_norm, both("whiten_by")
    ),
}
LAYOUTS = {
    "contiguous": lambda x: x,
    "channels last": lambda x: x.movedim(1, -2).contiguous().movedim(-2, 1),
    "unaligned": lambda x: F.pad(x.flatten(), (1, 0))[1:].view(x.shape),
    "sliced": lambda x: torch.cat([x, x], -2)[..., : x.shape[-2], :],
    "components first": lambda x: x.movedim(-1, 0).contiguous().movedim(0, -1),
}


def results(function, layer, x, upstream):
    y = function(x.requires_grad_())
    return y, *torch.autograd.grad(y, [x, *layer.parameters()], upstream)


def perturbed(layer):
    for parameter in layer.parameters():
        parameter.data.add_(0.2 * torch.randn_like(parameter))
    return layer


def assert_follows_its_oracle(case, device, dtype, layout="contiguous"):
    layer, x = perturbed(case.build()), randn(*case.shape).to(dtype)
    exact = copy.deepcopy(layer.to(dtype)).double()
    upstream = torch.randn_like(case.oracle(exact, x.double())).to(dtype)
    expected = results(partial(case.oracle, exact), exact, x.double().clone(), upstream.double())
    with recording() as ran:
        stored = (LAYOUTS[layout](t.to(device)) for t in (x, upstream))
        found = results(layer.to(device), layer, *stored)
    assert set(ran) == case.kernels
    # Whitening adds a few roundings' worth to the covariance, so that it stays definite.
    ridge = 3e-5 if getattr(layer, "whiten", False) and dtype == torch.float32 else 0
    for actual, wanted in zip(found, expected, strict=True):
        assert actual.dtype == dtype
        assert relative_error(actual, wanted) < TOLERANCES[dtype] + ridge


@pytest.fixture(autouse=True)
def _no_tf32(float32_precision):
    float32_precision("ieee")


def test_every_kernel_has_a_case():
    covered = set().union(*(case.kernels for case in CASES.values()))
    covered |= {"broadcast_multiply", "multiply_gradients", "run_lms"}
    assert covered == {name for name, kernel in KERNELS.items() if "cuda" in kernel.backends}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("dtype", "layout"),
    [
        # test_plans.py has this one too, but a GPU's sanitizers run only these.
        pytest.param(torch.float64, "contiguous", marks=pytest.mark.cuda),
        (torch.float32, "channels last"),
        (torch.bfloat16, "channels last"),
        pytest.param(torch.float32, "unaligned", marks=pytest.mark.slow),
        pytest.param(torch.float16, "sliced", marks=pytest.mark.slow),
        pytest.param(torch.bfloat16, "components first", marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_layers(name, dtype, layout, trusted):
    assert_follows_its_oracle(CASES[name], trusted, dtype, layout)


@pytest.mark.parametrize("name", ["batch norm", "whitening", "group norm", "modReLU"])
def test_sums_over_several_chunks_of_several_tiles(name, trusted, monkeypatch):
    monkeypatch.setattr(tiles, "_MOST_CHUNKS", 3)
    channels = CASES[name].shape[1]
    shape = (2, channels, 45 if channels > 8 else 260, 2, 4)
    case = CASES[name]._replace(shape=shape)
    if name == "modReLU":
        case = case._replace(oracle=lambda m, x: mod_relu(x, m.bias[:, None, None]))
    assert_follows_its_oracle(case, trusted, torch.float64)


def test_batch_norm_keeps_its_digits_far_from_zero_and_tracks_them(trusted):
    layer, x = nn.QBatchNorm1d(3, momentum=0.25).to(trusted), 1000 + torch.randn(300, 3, 4)
    expected = references.normalized(x.double(), (0,))
    assert relative_error(layer(x.to(trusted)), expected) < 2e-4
    close(layer.running_mean, 0.25 * x.double().mean(0), 1e-6)
    close(layer.running_var, 0.75 + 0.25 * x.double().var(0).mean(-1), 1e-4)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_moduli_whose_squares_leave_float32(scale, trusted):
    x = (scale * randn(2, 3, 4, 4, 4)).float()
    pool, bias = nn.QMaxPool2d(2), torch.tensor([-2 * scale])
    with recording() as ran:
        pooled = pool(x.to(trusted))
        active = nn.functional.mod_relu(x.to(trusted), bias.to(trusted))
    assert set(ran) == {"max_pool", "mod_relu"}
    assert relative_error(pooled, strongest(pool, x.double())) == 0
    assert relative_error(active, mod_relu(x.double(), bias.double())) < 1e-6


def test_a_nan_wins_its_window_and_zero_stays_zero(trusted):
    x = torch.ones(1, 1, 4, 4, device=trusted)
    x[0, 0, 1, 2] = torch.nan
    assert nn.functional.max_pool1d(x, 2).isnan().any(-1).flatten().tolist() == [True, False]
    zero = torch.zeros(2, 1, 4, device=trusted, requires_grad=True)
    y = nn.functional.mod_relu(zero, torch.tensor([-1.0], device=trusted))
    assert not y.any()
    assert not torch.autograd.grad(y.sum(), zero)[0].any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("shapes", [((300,), (300,)), ((7, 1), (5,)), ((3, 9), ())], ids=str)
def test_the_hamilton_product(shapes, dtype, trusted):
    exact = [randn(*shape, 4).to(dtype).double().requires_grad_() for shape in shapes]
    factors = [t.detach().to(trusted, dtype).requires_grad_() for t in exact]
    product = ref.mul(*exact)
    upstream = torch.randn_like(product).to(dtype)
    expected = product, *torch.autograd.grad(product, exact, upstream.double())
    with recording() as ran:
        y = qtorch.mul(*factors)
        found = y, *torch.autograd.grad(y, factors, upstream.to(trusted))
    assert set(ran) == {"broadcast_multiply", "multiply_gradients"}
    assert max(map(relative_error, found, expected)) < TOLERANCES[dtype]


@pytest.mark.parametrize(
    "options",
    [
        {"leak": 0.5},
        {"step": 0.5, "normalized": True, "convention": "H"},
        {"step": "auto", "widely_linear": True},
    ],
    ids=str,
)
def test_qlms_on_two_streams_in_two_calls(options, trusted, monkeypatch):
    monkeypatch.setattr("qtorch._kernels.cuda.lms._MOST_SAMPLES", 3)
    layer = QLMS(2, 3, 3, streams=2, device=trusted, dtype=torch.float64, **options)
    x, d = randn(2, 7, 2, 4), randn(2, 7, 3, 4)
    x[0, :3] /= 100
    with recording() as ran:
        blocks = zip(x.to(trusted).split(5, 1), d.to(trusted).split(5, 1), strict=True)
        y = torch.cat([layer(*block) for block in blocks], 1)
    assert ran == {"run_lms": 2}
    for stream in range(2):
        outputs, weights = loop(layer, x[stream], d[stream])
        close(y[stream], outputs)
        close(layer.weight[stream], weights[-1])


def test_qlms_trusts_given_weights_and_starts_a_new_window_as_torch_ops_do(trusted):
    x, d, layer = randn(6, 1, 4), randn(6, 1, 4) / 100, QLMS(1, 1, leak=1.0, dtype=torch.float64)
    x[0] = d[0] = 0
    layer.set_weight(randn(1, 1, 1, 4))
    layer.level.copy_(torch.tensor([100, 0.1, 509]))
    moved = copy.deepcopy(layer).to(trusted)
    with recording() as ran:
        y = moved(x.to(trusted), d.to(trusted))
    assert ran == {"run_lms": 1}
    close(y, layer(x.requires_grad_(), d))
    close(moved.state_dict(), layer.state_dict())


def test_qlms_skips_a_missing_target_and_predicts_without_one(trusted):
    layer = QLMS(1, 1, step=0.1, nonfinite="skip", device=trusted, dtype=torch.float64)
    x, d = randn(4, 1, 4), randn(4, 1, 4)
    weight = loop(layer, x[[0, 2, 3]], d[[0, 2, 3]])[1][-1]
    d[1] = torch.nan
    with recording() as ran:
        layer(x.to(trusted), d.to(trusted))
        close(layer(x.to(trusted)), ref.linear(x, weight[:, :, 0]))
    assert ran == {"run_lms": 2}


@pytest.mark.filterwarnings("ignore")
def test_a_diverging_qlms_keeps_its_state(trusted):
    layer, x = QLMS(1, 1, 2, step=1e3, device=trusted), torch.randn(12, 1, 4, device=trusted)
    with pytest.raises(DivergenceError):
        layer(x, x)
    assert not any(buffer.any() for buffer in layer.buffers())


@pytest.mark.cuda
def test_a_filter_without_a_triton_kernel_takes_the_cpus():
    layer, x = QRLS(1, 1, 2, device="cuda", dtype=torch.float64), randn(6, 1, 4)
    with recording() as ran:
        y = layer(x.cuda(), x.flip(0).cuda())
    assert (set(ran), y.device.type) == ({"run_filter"}, "cuda")
    close(y, loop(layer, x, x.flip(0))[0], 1e-8)


@pytest.mark.cuda
@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        partial(nn.QLayerNorm, 256),
        partial(nn.QModReLU, 256),
        partial(nn.QGroupNorm, 4, 256),
        partial(nn.QMaxPool1d, 2),
    ],
    ids=lambda build: build.func.__name__,
)
def test_the_last_samples_of_the_largest_operand(build, trusted):
    if torch.cuda.mem_get_info()[0] < 2**34:
        pytest.skip("needs 16 GiB of the GPU's memory")
    layer = build().to(trusted)
    x = torch.randn(MOST_ON_A_GPU // 2**14, 64, 256, 4, device=trusted, dtype=torch.bfloat16)
    x = x.movedim(2, 1) if isinstance(layer, (nn.QGroupNorm, nn.QMaxPool1d)) else x
    x = x.flatten(0, 1) if isinstance(layer, nn.QModReLU) else x

    def last(x):
        y = layer(x.requires_grad_())
        return y[-2:], torch.autograd.grad(y, x, y.detach().flip(-1))[0][-2:]

    with recording() as ran:
        found = last(x)
    with without_kernels():
        expected = last(x.detach()[-2:])
    assert len(ran) == 2
    assert max(map(relative_error, found, expected)) < TOLERANCES[torch.bfloat16]
