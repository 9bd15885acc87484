"""Both compute paths of every filter: the definition, streaming, and bad input."""

import copy
import math
import os
import subprocess
import sys
from functools import partial

import pytest
import torch

import qtorch
from qtorch.filters import QLMS, QRLS, DivergenceError, QAffineProjection
from tests.devices import default_device_elsewhere
from tests.filters.reference import loop
from tests.oracles import close, randn

KINDS = {
    "lms": partial(QLMS, step=0.004),
    "normalized leaky": partial(QLMS, step=0.6, normalized=True, leak=0.05, eps=0.1),
    "tanh": partial(QLMS, step=0.01, activation="tanh", leak=0.3),
    "rls": partial(QRLS, forgetting=0.95, regularization=0.5),
    "affine": partial(QAffineProjection, order=3, eps=0.01),
}
every_kind = pytest.mark.parametrize("kind", KINDS)
both_paths = pytest.mark.parametrize("tracked", [False, True], ids=["numba", "torch"])


def build(kind, **options):
    return KINDS[kind](2, 3, 2, **{"dtype": torch.float64, **options})


def signals(length, tracked=False, *streams):
    return randn(*streams, length, 2, 4).requires_grad_(tracked), randn(*streams, length, 3, 4)


@every_kind
@pytest.mark.parametrize(
    "options",
    [{}, {"widely_linear": True, "horizon": 3}, {"convention": "H", "horizon": 2}],
    ids=str,
)
@pytest.mark.parametrize("tracked", [False, True])
def test_both_paths_equal_the_definition(kind, options, tracked, device):
    x, d = signals(70)
    output, weights = loop(build(kind, **options), x, d)
    layer = build(kind, **options, device=device)
    run = layer.run(x.to(device).requires_grad_(tracked), d.to(device), trajectory=True)
    close(tuple(run), (output, d - output, weights), 1e-9)
    close(layer.weight, weights[-1], 1e-9)
    assert not any(buffer.requires_grad for buffer in layer.buffers())


@every_kind
@pytest.mark.parametrize("widely", [False, True])
def test_any_split_gives_one_result_and_a_state_dict_resumes(kind, widely):
    fresh = partial(build, kind, widely_linear=widely, horizon=4, nonfinite="skip")
    x, d = signals(600)
    x[100, 0, 1], x[103], d[102] = math.nan, math.inf, math.nan
    whole = fresh()
    expected, sizes = whole(x, d), [0, 1, 1, 99, 0, 2, 1, 296, 200]
    for paths in ("numba", "mixed"):
        layer, outputs = fresh(), []
        for n, (chunk, target) in enumerate(zip(x.split(sizes), d.split(sizes), strict=True)):
            outputs.append(
                layer(chunk.clone().requires_grad_(paths == "mixed" and n % 2 == 0), target)
            )
            state, layer = layer.state_dict(), fresh().eval()
            layer.load_state_dict(state)
        close(torch.cat(outputs), expected, 0 if paths == "numba" else 1e-9)
        close(layer.state_dict(), whole.state_dict(), 0 if paths == "numba" else 1e-9)


@pytest.mark.parametrize("kind", ["lms", "normalized leaky"])
@pytest.mark.parametrize("taps", [3, 8, 19])
def test_a_long_filter_with_one_output(kind, taps):
    layer, x, d = KINDS[kind](1, 1, taps).double(), randn(600, 1, 4), randn(600, 1, 4)
    close(layer(x, d), loop(layer, x, d)[0])
    d[500] = math.nan
    with pytest.raises(ValueError, match="sample 500"):
        layer(x, d)


@every_kind
@both_paths
def test_a_call_without_targets_only_filters(kind, tracked):
    layer, twin, (x, d) = build(kind), build(kind, nonfinite="skip"), signals(30, tracked)
    outputs = [layer(x[:10], d[:10])]
    learnt = layer.weight.clone()
    outputs.append(layer(x[10:20]))
    assert torch.equal(layer.weight, learnt)
    outputs.append(layer(x[20:], d[20:]))
    d[10:20] = math.nan
    close(torch.cat(outputs), twin(x.detach(), d))


@every_kind
@both_paths
def test_streams_are_independent(kind, tracked):
    x, d = signals(20, tracked, 3)
    run = build(kind, streams=3, widely_linear=True).run(x, d, trajectory=True)
    for n in range(3):
        close(
            tuple(part[n] for part in run),
            tuple(build(kind, widely_linear=True).run(x[n], d[n], trajectory=True)),
        )


@every_kind
@both_paths
def test_a_forecast_cannot_see_its_future(kind, tracked):
    horizon, signal = 5, randn(60, 1, 4)

    def forecasts(signal):
        layer = KINDS[kind](1, 1, 3, horizon=horizon, dtype=torch.float64)
        return layer(signal[:-horizon].clone().requires_grad_(tracked), signal[horizon:])

    changed = torch.cat([signal[:30], randn(30, 1, 4)])
    close(forecasts(changed)[:30], forecasts(signal)[:30], 1e-13)
    assert not torch.allclose(forecasts(changed)[30], forecasts(signal)[30])


@every_kind
@pytest.mark.parametrize("widely", [False, True])
def test_gradients_through_a_filter(kind, widely):
    def run(x, d):
        return build(kind, widely_linear=widely, horizon=2)(x, d)

    inputs = [signal.requires_grad_() for signal in signals(5)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)
    layer = build(kind, widely_linear=widely, nonfinite="skip")
    with default_device_elsewhere():
        assert torch.autograd.grad(layer(*inputs).sum(), inputs)[0].is_cpu


@pytest.mark.parametrize("kind", ["lms", "normalized leaky", "affine"])
def test_the_step_can_be_learned(kind):
    x, d = signals(80)
    step = torch.nn.Parameter(torch.tensor(0.01, dtype=torch.float64))
    layer = build(kind, step=step)
    with torch.no_grad():
        untracked = copy.deepcopy(layer)(x, d)
    output = layer(x, d)
    close(output, untracked)
    above, below = (build(kind, step=0.01 + h)(x, d).sum() for h in (1e-7, -1e-7))
    close(torch.autograd.grad(output.sum(), step)[0], (above - below) / 2e-7, 1e-5)


def test_qlms_is_sgd_on_the_squared_error():
    x, d = signals(30)
    layer, dense = QLMS(2, 3, step=0.02).double(), qtorch.nn.QLinear(2, 3, bias=False).double()
    torch.nn.init.zeros_(dense.weight)
    optimizer = torch.optim.SGD(dense.parameters(), lr=0.01)
    for sample, target in zip(x, d, strict=True):
        optimizer.zero_grad()
        (target - dense(sample)).square().sum().backward()
        optimizer.step()
    layer(x, d)
    close(layer.weight[:, :, 0], dense.weight)


@every_kind
def test_state_that_is_replaced_between_calls_is_the_state_used(kind):
    layer, other, (x, d) = build(kind), build(kind), signals(20)
    layer(x[10:], d[10:])
    other(x[:10], d[:10])
    layer.load_state_dict(copy.deepcopy(other.state_dict()), assign=True)
    layer.share_memory()
    close(layer(x[10:], d[10:]), loop(build(kind), x, d)[0][10:], 1e-9)
    close(
        layer.float()(x.float(), d.float()),
        other(torch.cat([x[10:], x]), torch.cat([d[10:], d]))[10:],
        1e-3,
    )


@every_kind
def test_reset(kind):
    layer, (x, d) = build(kind, horizon=2), signals(9)
    first = layer(x, d)
    learnt = layer.weight.clone()
    layer.reset(weights=False)
    assert torch.equal(layer.weight, learnt)
    assert not layer(0 * x).any()
    layer.reset()
    close(layer(x, d), first, 0)


@every_kind
@both_paths
@pytest.mark.parametrize(
    ("name", "value", "index"),
    [("x", math.nan, 7), ("x", math.inf, 0), ("d", -math.inf, 9), ("d", math.nan, 3)],
)
def test_a_bad_sample_is_named_and_changes_nothing(kind, tracked, name, value, index):
    layer, (x, d) = build(kind, streams=2), signals(10, False, 2)
    layer(x, d)
    before = copy.deepcopy(layer.state_dict())
    {"x": x, "d": d}[name][1, index, 1, 2] = value
    with pytest.raises(
        ValueError, match=f"{name} is NaN or infinite at sample {index} of stream 1"
    ):
        layer(x.requires_grad_(tracked), d)
    close(layer.state_dict(), before, 0)


@both_paths
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_divergence_suggests_a_step_that_works(tracked, dtype):
    x, d = (signal.to(dtype) for signal in signals(300, tracked))
    layer = build("lms", step=0.5, dtype=dtype)
    with pytest.raises(DivergenceError, match="step=") as error:
        layer(x, d)
    assert not any(buffer.any() for buffer in layer.buffers())
    layer.step = float(str(error.value).split("step=")[1].split()[0])
    assert layer(x, d).abs().max() < 10


def test_refusals():
    with pytest.raises(ValueError, match=r"x must have shape \(T, 2, 4\), got \(5, 4\)"):
        build("lms")(randn(5, 4))
    with pytest.raises(ValueError, match="as many samples as x, 5, got 4"):
        build("lms")(randn(5, 2, 4), randn(4, 3, 4))
    with pytest.raises(TypeError, match=r"float32, got torch\.float64"):
        QLMS(1, 1)(randn(5, 1, 4))
    with pytest.raises(ValueError, match=r"forgetting must be in \(0, 1\]"):
        QRLS(1, 1, forgetting=1.5)
    with pytest.raises(TypeError, match="a number or 'auto', got 'Auto'"):
        QRLS(1, 1, regularization="Auto")
    with pytest.raises(ValueError, match="normalized step has no units"):
        QLMS(1, 1, step="auto", normalized=True)
    layer = build("affine")
    layer.eps = "auto"
    with pytest.raises(ValueError, match="when you build the filter"):
        layer(*signals(5))
    layer = build("rls", regularization=torch.nn.Parameter(torch.ones(())))
    layer.regularization.data.neg_()
    with pytest.raises(ValueError, match=r"regularization must be in \(0, inf\), got -1"):
        layer(*signals(5))


@pytest.mark.slow
def test_a_stream_resumes_in_a_new_process_where_numba_cannot_cache(tmp_path):
    layer, x = QLMS(1, 1, 3), torch.randn(40, 1, 4)
    layer(x[:20], x[:20])
    torch.save((layer.state_dict(), x[20:]), tmp_path / "state.pt")
    script = (
        "import torch, qtorch; state, x = torch.load('state.pt', weights_only=True);"
        "layer = qtorch.filters.QLMS(1, 1, 3); layer.load_state_dict(state); "
        "torch.save(layer(x, x), 'y.pt')"
    )
    # This locator serves only notebooks, so Numba finds nowhere to write.
    environment = os.environ | {"NUMBA_CACHE_LOCATOR_CLASSES": "IPythonCacheLocator"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, check=True)
    close(torch.load(tmp_path / "y.pt"), layer(x[20:], x[20:]), 0)


def test_a_learned_forgetting_is_refused_once_it_leaves_its_range():
    layer = QRLS(1, 1, forgetting=torch.nn.Parameter(torch.tensor(0.999)))
    layer.forgetting.detach().add_(0.01)
    with pytest.raises(ValueError, match=r"forgetting must be in \(0, 1\]"):
        layer(*torch.randn(2, 5, 1, 4))
    assert not layer.weight.any()
