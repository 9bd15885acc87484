"""With no setting given, a filter adapts on any signal, and never bursts."""

import copy
import pickle
from functools import partial

import pytest
import torch

from qtorch.filters import QLMS, QRLS, QAffineProjection
from tests.filters.reference import loop
from tests.filters.test_theory import power, system
from tests.oracles import close, randn, relative_error

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

KINDS = {
    "lms": QLMS,
    "normalized": partial(QLMS, step=0.5, normalized=True),
    "affine": partial(QAffineProjection, order=3),
    "rls": QRLS,
}
every_kind = pytest.mark.parametrize("kind", KINDS)
both_paths = pytest.mark.parametrize("tracked", [False, True], ids=["numba", "torch"])


def build(kind, inputs=1, outputs=1, taps=3, **options):
    return KINDS[kind](inputs, outputs, taps, **{"dtype": torch.float64, **options})


def noise(*stretches, inputs=1):
    """White noise, in stretches of (samples, size)."""
    return torch.cat([size * randn(count, inputs, 4) for count, size in stretches])


def times(count):
    return torch.arange(count, dtype=torch.float64).view(-1, 1, 1)


def tone(count):
    return (0.4 * times(count) + randn(4)).sin()


STARTS = {
    "a faint sample": lambda: noise((1, 1e-7)),
    "a faint stretch": lambda: noise((2000, 1e-4)),
    "a vanishing stretch": lambda: noise((50, 1e-30)),
    "a linear fade": lambda: noise((300, 1)) * times(300) / 300,
    "a fade from underflow": lambda: noise((900, 1)) * (-((times(900) / 30 - 30) ** 2)).exp(),
    "a pause": lambda: noise((500, 1), (3000, 1e-6)),
    "silence": lambda: noise((50, 0), (100, 1), (3000, 0)),
    "a spike": lambda: noise((100, 1), (1, 1e6)),
    "a tone in float32": lambda: tone(30_000).float().double(),
    "a tone in 16 bits": lambda: (tone(30_000) * 2**15).round() / 2**15,
    "a constant": lambda: randn(4).expand(30_000, 1, 4),
}


@every_kind
@pytest.mark.parametrize("start", STARTS)
def test_no_start_makes_it_burst_or_stops_it_adapting(kind, start):
    x = torch.cat([STARTS[start](), noise((2500, 1))])
    floor = 0.01 * randn(len(x), 1, 4)
    d = system(x, randn(1, 1, 3, 4)) + floor
    for widely, dtype in ((False, torch.float32), (True, torch.float64)):
        layer = build(kind, widely_linear=widely, dtype=dtype, horizon=1 + widely)
        chunks = zip(x.to(dtype).split(1000), d.to(dtype).split(1000), strict=True)
        error = d - torch.cat([layer(*chunk) for chunk in chunks])
        assert (error.norm(dim=-1) <= 3.001 * d.norm(dim=-1).cummax(0).values).all()
        assert power(error[-300:]) < 6 * power(floor)


@pytest.mark.parametrize("kind", ["lms", "normalized", "affine"])
def test_it_finds_a_new_system_after_a_lasting_drop(kind):
    x = noise((700, 1), (2000, 1e-15))
    d = torch.cat([system(part, randn(1, 1, 3, 4)) for part in x.split([700, 2000])])
    assert relative_error(build(kind)(x, d)[-200:] * 1e15, d[-200:] * 1e15) < 1e-3


@every_kind
def test_right_weights_outlast_pauses_in_which_the_targets_are_noise(kind):
    x, floor = noise(*[(300, 1), (300, 1e-3)] * 5), 0.01 * randn(3000, 1, 4)
    d = system(x, randn(1, 1, 3, 4)) + floor
    assert power((d - build(kind)(x, d))[-1200:]) < 3 * power(floor)


@every_kind
def test_right_weights_outlast_a_jump_in_level(kind):
    x, weight = noise((2000, 1), (100, 1e9)), randn(1, 1, 3, 4)
    d = system(x, weight)
    assert relative_error(build(kind)(x, d)[-95:], d[-95:]) < 1e-6


@every_kind
@both_paths
def test_given_weights_are_trusted_and_fixed_ones_are_linear(kind, tracked):
    layer, x, weight = build(kind, horizon=2), noise((9, 1), (9, 1e6)), randn(1, 1, 3, 4)
    weight[:, :, 0] *= 1e-3  # so the first target is small
    d = system(x, weight)
    layer.set_weight(weight)
    close(layer(x[:9].requires_grad_(tracked), d[:9]), d[:9], 1e-8)
    assert relative_error(layer(x[9:].requires_grad_(tracked)), d[9:]) < 1e-8


@pytest.mark.parametrize("widely", [False, True])
def test_rls_takes_inputs_of_any_units_and_a_large_offset(widely):
    x, units = randn(1000, 2, 4), torch.tensor([[1e6], [1e-12]], dtype=torch.float64)
    x[:, 0] += 1e4
    d = system(x, randn(1, 2, 3, 4))
    assert power((d - build("rls", 2, widely_linear=widely)(x * units, d))[-500:]) < 1e-3


def test_tanh_does_not_stay_saturated_after_a_faint_start():
    x = noise((200, 1e-12), (2500, 1e-6))
    d = system(1e6 * x, randn(1, 1, 3, 4) / 8).tanh() + 0.01 * randn(len(x), 1, 4)
    assert power(build("lms", activation="tanh").run(x, d).error[-300:]) < 1e-3


@pytest.mark.parametrize(
    ("kind", "options"),
    [*((kind, {}) for kind in KINDS), ("lms", {"activation": "tanh", "leak": 0.5})],
    ids=str,
)
@pytest.mark.parametrize(("widely", "outputs", "horizon"), [(False, 1, 1), (True, 2, 3)])
def test_both_paths_equal_the_definition(kind, options, widely, outputs, horizon):
    x, d = noise((30, 1e-3), (30, 1), (10, 1e-5), inputs=2), randn(70, outputs, 4)
    d[:, -1] /= 10
    fresh = partial(build, kind, 2, outputs, 2, widely_linear=widely, horizon=horizon, **options)
    expected = loop(fresh(), x, d)[0]
    for tracked in (False, True):
        close(fresh()(x.requires_grad_(tracked), d), expected, 1e-7)


def test_the_level_forgets_as_defined():
    x = noise((5, 1), (1100, 0.01))
    expected = loop(build("lms", taps=1), x, x.flip(-1))[0]
    for tracked in (False, True):
        layer = build("lms", taps=1)
        parts = [layer(u.clone().requires_grad_(tracked), u.flip(-1)) for u in x.split(700)]
        close(torch.cat(parts), expected)


@every_kind
@pytest.mark.parametrize(("outputs", "horizon"), [(1, 1), (2, 3)])
def test_any_split_gives_the_same_bits(kind, outputs, horizon):
    x, d = noise((3, 0), (20, 1e-15), (400, 1e-3), (700, 1)), randn(1123, outputs, 4)
    whole, layer = (build(kind, 1, outputs, 9, horizon=horizon) for _ in range(2))
    sizes = [1, 3, 19, 1, 0, 300, 100, 87, 1, 1, 610]
    parts = [layer(*part) for part in zip(x.split(sizes), d.split(sizes), strict=True)]
    close(torch.cat(parts), whole(x, d), 0)
    close(layer.state_dict(), whole.state_dict(), 0)


@every_kind
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_the_paths_agree_on_streams_that_surge_from_almost_nothing(kind, dtype):
    x = torch.stack([noise((n, 1e-25), (24 - n, 1)) for n in (1, 9)]).to(dtype)
    d, fresh = randn(2, 24, 1, 4).to(dtype), partial(build, kind, streams=2, dtype=dtype)
    expected = fresh()(x, d)
    close(fresh()(x.requires_grad_(), d), expected, 1e-3)


@every_kind
def test_the_guard_sees_no_future_and_has_its_derivative(kind):
    x, d = noise((4, 0.01), (6, 1)), randn(10, 1, 4)
    fresh = partial(build, kind, horizon=3)
    for t in range(8):
        changed = torch.cat([d[:t], 1e3 * d[t:]])
        close(fresh()(x, changed)[: t + 3], fresh()(x, d)[: t + 3], 0)
    assert torch.autograd.gradcheck(
        lambda x, d: fresh()(x, d), (x.requires_grad_(), d.requires_grad_()), fast_mode=True
    )


@every_kind
def test_an_automatic_filter_of_release_0_2_0_carries_on(kind):
    x = randn(1000, 1, 4)
    layer, d = build(kind), system(x, randn(1, 1, 3, 4))
    layer(x[:-20], d[:-20])
    old, loaded = copy.deepcopy(layer), build(kind)
    del old.ceilings
    if kind != "rls":
        old.level = old.level[0]
    loaded.load_state_dict(old.state_dict())
    for new in (loaded, pickle.loads(pickle.dumps(old))):
        close(new(x[-20:], d[-20:]), d[-20:], 1e-3)
