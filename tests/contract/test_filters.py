"""What every filter in ``qtorch.filters`` promises about derivatives, units and width."""

import copy
import inspect
from functools import partial
from typing import NamedTuple

import pytest
import torch
from torch.autograd import forward_ad
from torch.func import functional_call
from torch.nn.utils import parametrize
from torch.utils.checkpoint import checkpoint

from qtorch import filters
from qtorch.nn import QLinear
from tests.contract.casts import CASTS, default_dtype
from tests.devices import default_device_elsewhere
from tests.filters.reference import loop
from tests.interrupts import interrupt, moments
from tests.oracles import close, randn, relative_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:There is a performance drop")
slow = pytest.mark.slow


class Variant(NamedTuple):
    name: str
    options: dict
    #: The setting that has units.
    option: str

    def __call__(self, **options):
        options = {"dtype": torch.float64, **self.options, **options}
        return getattr(filters, self.name)(1, 1, 2, **options)

    def given(self, **options):
        return self(**{self.option: VALUES[self.option]}, **options)


VARIANTS = {
    "lms": Variant("QLMS", {}, "step"),
    "normalized": Variant("QLMS", {"normalized": True, "step": 0.5}, "eps"),
    "rls": Variant("QRLS", {}, "regularization"),
    "affine": Variant("QAffineProjection", {}, "eps"),
}
#: A value for each setting at which it has a clear effect.
VALUES = {"step": 0.05, "leak": 0.3, "eps": 0.2, "forgetting": 0.9, "regularization": 0.3}
ANALYSIS = {"wiener", "step_limits"}


def numeric_settings(variant):
    parameters = inspect.signature(getattr(filters, variant.name)).parameters
    return [name for name, parameter in parameters.items() if "float" in str(parameter.annotation)]


every_filter = pytest.mark.parametrize("build", VARIANTS.values(), ids=VARIANTS)
every_setting = pytest.mark.parametrize(
    ("build", "name"),
    [
        pytest.param(variant, name, id=f"{label}-{name}")
        for label, variant in VARIANTS.items()
        for name in numeric_settings(variant)
        if (label, name) != ("lms", "eps")  # only a normalized step uses it
    ],
)
both_paths = pytest.mark.parametrize("tracked", [False, True], ids=["kernel", "torch"])
both_widths = pytest.mark.parametrize(
    "dtype", [torch.float32, pytest.param(torch.float64, marks=slow)], ids=str
)
both_forms = pytest.mark.parametrize("widely", [False, pytest.param(True, marks=slow)])


def signals(length, *streams):
    x = randn(*streams, length, 1, 4)
    return x, x.roll(1, -1) + 0.1 * randn(*x.shape)


def state_of(layer):
    return {name: buffer.clone() for name, buffer in layer.named_buffers()}


def test_every_public_name_is_covered():
    covered = {variant.name for variant in VARIANTS.values()} | ANALYSIS
    assert set(filters.__all__) - covered == {"AdaptiveFilter", "DivergenceError"}


# Derivatives.


def slope(function, at, h=1e-5):
    return (function(at + h) - function(at - h)) / (2 * h)


class Exp(torch.nn.Module):
    def forward(self, value):
        return value.exp()

    def right_inverse(self, value):
        return value.log()


@every_setting
@both_forms
def test_a_setting_gets_its_derivative_however_it_comes(build, name, widely):
    (x, d), at = signals(5), VALUES[name]
    x[0 if name == build.option else 2] = 0

    def made(value):
        return build(**{name: value}, widely_linear=widely)

    def learnable():
        return made(torch.nn.Parameter(torch.tensor(at, dtype=torch.float64)))

    def direct(value):
        return made(value)(x, d).sum()

    def swapped(value, layer):
        return functional_call(layer, {name: value}, (x, d)).sum()

    expected = slope(lambda value: loop(made(value), x, d)[0].sum(), at)
    leaf, one = torch.tensor(at, dtype=torch.float64).requires_grad_(), torch.ones(()).double()
    layer = parametrize.register_parametrization(learnable(), name, Exp())
    found = [torch.autograd.grad(layer(x, d).sum(), list(layer.parameters()))[0] / at]
    found += [torch.autograd.grad(direct(value), leaf)[0] for value in (leaf, leaf * 1)]
    found += torch.autograd.grad(swapped(leaf * 1, learnable()), leaf)
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(leaf.detach(), one)
        found += [forward_ad.unpack_dual(y)[1] for y in (direct(dual), swapped(dual, learnable()))]
    for transform in (torch.func.grad, torch.func.jacfwd):
        found += [
            transform(f)(leaf.detach()) for f in (direct, partial(swapped, layer=learnable()))
        ]
    close(torch.stack(found) / expected, torch.ones(len(found)), 1e-4)


@slow
@every_filter
@both_forms
def test_derivatives_under_automatic_settings(build, widely):
    def run(x, d):
        return build(widely_linear=widely)(x, d)

    inputs = [signal.requires_grad_() for signal in signals(5)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)
    layer = build(widely_linear=widely)
    with default_device_elsewhere():
        assert torch.autograd.grad(layer(*inputs).sum(), inputs)[0].is_cpu


@slow
@every_filter
def test_derivatives_at_silent_samples(build):
    x, d = signals(7)
    x[0] = x[2:5] = 0
    options = {build.option: VALUES[build.option]}
    assert torch.autograd.gradcheck(
        lambda x: build(**options)(x, d), x.requires_grad_(), fast_mode=True, check_forward_ad=True
    )


@every_filter
def test_where_a_silent_input_would_set_the_scale_its_derivative_is_nan(build):
    (x, d), v = signals(8), randn(8, 1, 4)
    x[0] = x[3:6] = v[0] = 0
    expected = slope(lambda h: build()(x + h * v, d).sum(), 0, 1e-7)
    (found,) = torch.autograd.grad(build()(x.requires_grad_(), d).sum(), x)
    assert found[0].isnan().all()
    assert found[1:].isfinite().all()
    if build.option != "eps":  # whose step at a silent sample is too steep for differences
        close((found * v)[1:].sum(), expected, 1e-5)


@pytest.mark.parametrize("name", ["normalized", "affine"])
def test_without_eps_the_derivative_at_any_silent_input_is_nan(name):
    x, d = signals(8)
    x[3:6] = 0
    (found,) = torch.autograd.grad(VARIANTS[name](eps=0)(x.requires_grad_(), d).sum(), x)
    assert found.isnan().flatten(1).any(1).tolist() == [3 <= t < 6 for t in range(8)]


@every_filter
def test_backward_after_a_later_call_and_twice(build):
    layer, (x, d), v = build(), signals(8), randn(8, 1, 4)
    loss = layer(x.requires_grad_(), d).sum()
    layer(d, x.detach())
    expected = slope(lambda h: loop(build(), x.detach() + h * v, d)[0].sum(), 0)
    for _ in range(2):
        close((torch.autograd.grad(loss, x, retain_graph=True)[0] * v).sum(), expected, 1e-6)


@every_filter
def test_given_weights_keep_their_graph_over_calls_that_only_filter(build):
    layer, x = build(), randn(6, 1, 4)

    def filtered(weight):
        layer.reset()
        given = {"weight": weight * 1}
        return torch.cat([functional_call(layer, given, part) for part in x.chunk(2)])

    assert torch.autograd.gradcheck(filtered, randn(1, 1, 2, 4).requires_grad_(), fast_mode=True)


@every_filter
def test_a_func_transform_advances_the_state_once(build):
    (x, d), v = signals(6), randn(6, 1, 4)
    expected = slope(lambda h: loop(build(), x + h * v, d)[0].sum(), 0)
    for transform in (torch.func.jacrev, torch.func.jacfwd):
        layer = build(nonfinite="skip")
        close((transform(lambda x, f=layer: f(x, d).sum())(x) * v).sum(), expected, 1e-6)
        close(layer.weight, loop(layer, x, d)[1][-1], 1e-9)
    with pytest.raises(RuntimeError, match="streams="):
        torch.vmap(build())(*signals(6, 3))


@every_filter
@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("use", ["plain", "nested", "no_grad"])
def test_checkpointing_is_refused_and_the_state_advances_once(build, reentrant, use):
    if torch.__version__ < "2.13" and use == "nested" and not reentrant:
        pytest.skip("this torch's nested checkpoints do not unwind after an error")
    layer, (x, d) = build(), signals(6)
    checkpointed = partial(checkpoint, use_reentrant=reentrant)

    def block(x):
        with torch.set_grad_enabled(torch.is_grad_enabled() and use != "no_grad"):
            y = checkpointed(layer, x, d) if use == "nested" else layer(x, d)
        return (x * y).sin()

    loss = checkpointed(block, x.requires_grad_()).sum()
    with pytest.raises(RuntimeError, match="outside the checkpointed function"):
        loss.backward()
    close(layer.weight, loop(layer, x.detach(), d)[1][-1], 1e-9)


@pytest.mark.parametrize("kind", [filters.QLMS, filters.QRLS])
@pytest.mark.parametrize("reentrant", [False, True])
def test_a_fixed_filter_of_one_tap_may_be_checkpointed(kind, reentrant):
    layer, x = kind(1, 1, dtype=torch.float64), randn(6, 1, 4).requires_grad_()
    layer.set_weight(torch.ones_like(layer.weight))
    loss = checkpoint(lambda x: layer(x).square().sum(), x, use_reentrant=reentrant)
    state = copy.deepcopy(layer.state_dict())
    loss.backward()
    close(x.grad, 8 * x)  # |w x|² = 4 |x|²
    close(dict(layer.state_dict()), dict(state), 0)


@every_filter
def test_a_filter_may_run_in_a_backward_hook(build):
    layer, (x, d) = build(), signals(6)
    leaf = torch.zeros_like(x, requires_grad=True)
    leaf.register_hook(lambda grad: layer(grad, d))
    (leaf * x).sum().backward()
    close(leaf.grad, loop(layer, x, d)[0], 1e-9)


# Units.

SCALES = [(1e-10, 1e-10), (1e10, 1e10), (1e-10, 1), (1e10, 1), (1, 1e-10), (1, 1e10)]
EXTREMES = [(1e-20, 1e-20), (1e15, 1e15), (1e-20, 1e12), (1e15, 1e-20), (1e30, 1e30)]


@every_filter
@both_paths
@both_widths
@both_forms
def test_the_defaults_have_no_units(build, tracked, dtype, widely):
    (x, d), fresh = signals(20), partial(build, widely_linear=widely, dtype=dtype)
    expected = loop(fresh(), x, d)[0]
    for a, b in EXTREMES:
        output = fresh()((a * x).to(dtype).requires_grad_(tracked), (b * d).to(dtype))
        assert relative_error(output.double() / b, expected) < 1e-5


@every_filter
def test_gradients_in_float32_have_no_units(build):
    (x, d), v = signals(9), randn(9, 1, 4)
    expected = slope(lambda h: loop(build(), x + h * v, d)[0].square().sum(), 0)
    for a, b in SCALES:
        scaled = (a * x).float().requires_grad_()
        build(dtype=torch.float32)(scaled, (b * d).float()).square().sum().backward()
        close((scaled.grad * v).sum() * a / b**2, expected, 1e-3)


@every_filter
@both_paths
def test_automatic_settings_hold_over_chunks_silence_streams_and_state_dicts(build, tracked):
    x, d = signals(24, 3)
    scales, starts = torch.tensor([1e-10, 1, 1e10]).double().view(3, 1, 1, 1), (0, 7, 15)
    for stream, start in enumerate(starts):
        x[stream, :start] = d[stream, :start] = 0
    layer, outputs, sizes = build(streams=3), [], [1, 4, 0, 6, 1, 12]
    for chunk, target in zip((scales * x).split(sizes, 1), d.split(sizes, 1), strict=True):
        outputs.append(layer(chunk.clone().requires_grad_(tracked), target))
        state, layer = layer.state_dict(), build(streams=3)
        layer.load_state_dict(state)
    for y, samples, targets, start in zip(torch.cat(outputs, 1), x, d, starts, strict=True):
        close(y[start:], loop(layer, samples[start:], targets[start:])[0], 1e-8)


@every_filter
def test_a_state_moves_between_given_and_automatic_settings(build):
    given, automatic, x = build.given(), build(), randn(200, 1, 4)
    for old, new in ((given, automatic), (automatic, given)):
        old(x, x)
        new.load_state_dict(old.state_dict())
        close(new.weight, old.weight, 0)
        assert relative_error(new(x, x), x) < 0.01


@both_paths
@both_widths
def test_divergence_is_found_at_the_same_sample_in_any_units(tracked, dtype):
    (x, d), found = signals(20), set()
    for a, b in [(1, 1), *SCALES]:
        layer = filters.QLMS(1, 1, 2, step=1 / a**2, dtype=dtype)
        with pytest.raises(filters.DivergenceError) as error:
            layer((a * x).to(dtype).requires_grad_(tracked), (b * d).to(dtype))
        found.add(str(error.value).split(",")[0])
    assert len(found) == 1


@both_widths
@pytest.mark.parametrize("widely", [False, True])
def test_the_analysis_scales_with_the_signal(dtype, widely):
    x, d = signals(50)
    weight = filters.wiener(x, d, 2, widely_linear=widely)
    limits = torch.tensor(filters.step_limits(x, 2, widely_linear=widely))
    for a, b in SCALES:
        scaled = (a * x).to(dtype), (b * d).to(dtype)
        close(filters.wiener(*scaled, 2, widely_linear=widely).double() * a / b, weight, 1e-5)
        found = filters.step_limits(scaled[0], 2, widely_linear=widely)
        close(torch.tensor([limit * a**2 for limit in found]), limits, 1e-5)


def test_wieners_derivatives():
    inputs = [signal.requires_grad_() for signal in signals(6)]
    best = partial(filters.wiener, taps=2)
    assert torch.autograd.gradcheck(best, inputs, fast_mode=True, check_forward_ad=True)


# Ctrl-C.


def loaded(layer, x, d, **options):
    other = {name: value + 1 for name, value in layer.state_dict().items()}
    layer.load_state_dict(other, **options)


CHANGES = {
    "call": lambda layer, x, d: layer(x, d),
    "call with a gradient": lambda layer, x, d: layer(x.clone().requires_grad_(), d),
    "reset": lambda layer, x, d: layer.reset(),
    "reset but the weights": lambda layer, x, d: layer.reset(weights=False),
    "set_weight": lambda layer, x, d: layer.set_weight(layer.weight + 1),
    "load": loaded,
    "assign": partial(loaded, assign=True),
}


@every_filter
@pytest.mark.parametrize(
    "change", [pytest.param(name, marks=[slow] * name.startswith("call")) for name in CHANGES]
)
def test_ctrl_c_leaves_the_state_all_old_or_all_new(build, change):
    layer, (x, d) = build(horizon=2, nonfinite="skip"), signals(3)
    layer(d, x)
    x[-1] = torch.nan
    old, call = state_of(layer), partial(CHANGES[change], layer, x, d)
    found, outcomes = moments(call, 1 if "gradient" in change else 2), set()
    new = state_of(layer)
    for moment in found[-60:]:  # the earlier ones come long before any change
        layer.load_state_dict(old)
        interrupt(call, moment)
        (outcome,) = (
            n
            for n, state in enumerate((old, new))
            if all(torch.equal(state[name], value) for name, value in layer.named_buffers())
        )
        outcomes.add(outcome)
    assert outcomes == {0, 1}


@every_filter
def test_ctrl_c_in_torchs_part_of_loading_finds_all_loaded(build):
    name = numeric_settings(build)[0]
    layer, other = (build(**{name: torch.nn.Parameter(torch.tensor(v))}) for v in (0.1, 0.2))
    other(*signals(5))

    def stop(*_):
        raise KeyboardInterrupt

    layer.register_load_state_dict_pre_hook(stop)
    with pytest.raises(KeyboardInterrupt):
        layer.load_state_dict(other.state_dict())
    close(layer.state_dict(), other.state_dict(), 0)


@every_filter
def test_a_state_that_does_not_fit_is_not_loaded_in_part(build):
    layer, other = build(), build(horizon=2)
    other(*signals(5))
    with pytest.raises(RuntimeError, match="size mismatch for past_weights"):
        layer.load_state_dict(other.state_dict())
    close(state_of(layer), state_of(build()), 0)


@every_filter
@pytest.mark.parametrize(("streams", "length"), [(1, 600), (3, 300), (70, 9)])
def test_a_long_call_returns_to_python_often(build, streams, length, monkeypatch):
    from qtorch._kernels.cpu.filters import launch

    fresh = partial(build, streams=streams, horizon=3, nonfinite="skip")
    (x, d), whole, pieces = signals(length, streams), fresh(), []
    d[-1, -2] = torch.nan
    expected, kernel = whole.run(x, d, trajectory=True), launch.run_streams

    def counted(*arguments):
        start, stop, first, last = arguments[-4:]
        pieces.append((stop - start) * (last - first))
        return kernel(*arguments)

    monkeypatch.setattr(launch, "_THREADED_WORK", 0)
    for budget in ("_WORK_AT_ONCE", "_MOST_WORK"):
        monkeypatch.setattr(launch, budget, 2000)
    monkeypatch.setattr(launch, "run_streams", counted)
    layer = fresh()
    close(layer.run(x, d, trajectory=True)[::2], expected[::2], 0)
    assert max(pieces) <= 125 < sum(pieces) == streams * length
    x[-1, -1] = torch.nan
    with pytest.raises(ValueError, match=f"sample {length - 1} of stream {streams - 1}"):
        build(streams=streams)(x, d)
    close(state_of(layer), state_of(whole), 0)


# Width.


@every_filter
@pytest.mark.parametrize("cast", CASTS.values(), ids=CASTS)
def test_a_cast_narrows_no_state_and_no_setting(build, cast):
    name, (x, d) = numeric_settings(build)[0], signals(9, 2)
    setting = {name: torch.nn.Parameter(torch.tensor(VALUES[name]))}
    layer = build(dtype=torch.float32, streams=2, **setting)
    layer(x.float(), d.float())
    before = copy.deepcopy(layer.state_dict())
    cast(torch.nn.Sequential(layer))
    close(layer.state_dict(), before, 0)


@every_filter
@both_paths
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_a_filter_works_inside_a_half_model(build, tracked, dtype):
    x, d = (signal.to(dtype) for signal in signals(20))
    expected, weights = loop(build(), x, d)
    with default_dtype(dtype):
        layer, head = torch.nn.Sequential(build(dtype=None), QLinear(1, 1)).to(dtype)
        y = layer(x.requires_grad_(tracked), d)
        head(y).sum().backward()
    assert (y.dtype, x.grad is not None) == (dtype, tracked)
    assert relative_error(y, expected) < torch.finfo(dtype).eps
    assert relative_error(layer.weight, weights[-1]) < 1e-5


@every_filter
def test_state_that_is_assigned_narrow_widens_again(build):
    layer, (x, d) = build(dtype=torch.float32), signals(20)
    dtypes = [buffer.dtype for buffer in layer.buffers()]
    layer.load_state_dict({k: v.bfloat16() for k, v in layer.state_dict().items()}, assign=True)
    assert [buffer.dtype for buffer in layer.buffers()] == dtypes
    assert relative_error(layer(x.float(), d.float()), loop(layer, x, d)[0]) < 1e-5
