"""What theory says the filters do, and that they stay sound on hard signals."""

from functools import partial

import pytest
import torch

import qtorch
from qtorch.filters import QLMS, QRLS, DivergenceError, QAffineProjection, step_limits, wiener
from tests import oracles as ref
from tests.filters.reference import regressors
from tests.oracles import T, close, randn


def system(x, weight):
    """Σₖ weight[:, :, k] x[t − k]."""
    delayed = [
        torch.cat([torch.zeros_like(x[:k]), x[: len(x) - k]]) for k in range(weight.shape[2])
    ]
    return sum(ref.linear(signal, weight[:, :, k]) for k, signal in enumerate(delayed))


def power(error):
    return float(error.double().square().sum(-1).mean())


@pytest.mark.parametrize("kind", [QLMS, QRLS, QAffineProjection])
@pytest.mark.parametrize("convention", ["T", "H"])
def test_identifies_a_known_system(kind, convention):
    x, weight = randn(8000, 2, 4), randn(2, 2, 3, 4)
    layer = kind(2, 2, 3, convention=convention, dtype=torch.float64)
    layer(x, system(x, weight))
    expected = ref.conj(weight) if convention == "H" else weight
    close(layer.weight, expected, 1e-7)
    close(wiener(x, system(x, weight), 3, convention=convention), expected)


def test_wiener_is_real_least_squares_when_widely_linear_and_a_starting_point():
    x, d = randn(200, 1, 4), randn(200, 2, 4)
    rows = T(regressors(x, 3, False)).flatten(1)
    layer = QLMS(1, 2, 3, widely_linear=True, horizon=2).double()
    layer.set_weight(wiener(x, d, 3, widely_linear=True))
    close(layer(x).flatten(1), rows @ torch.linalg.lstsq(rows, d.flatten(1)).solution)


def final_error(layer, x):
    """The weight error's size, for a true weight of zero and a start at one."""
    layer.double().set_weight(torch.ones_like(layer.weight))
    try:
        layer(x, torch.zeros_like(x[..., :1, :]))
    except DivergenceError:
        return float("inf")
    return float(layer.weight.square().mean())


@pytest.mark.parametrize("widely", [False, True])
def test_the_mean_square_limit_from_both_sides(widely):
    inputs, streams = 4, 20_000
    limit = step_limits(randn(100_000, inputs, 4), widely_linear=widely).mean_square
    assert limit == pytest.approx(
        2 / (16 * (inputs + 0.5)) if widely else 2 / (4 * (inputs + 0.5)), rel=0.01
    )
    x = randn(streams, 4, inputs, 4)
    below, above = (
        final_error(QLMS(inputs, 1, step=share * limit, widely_linear=widely, streams=streams), x)
        for share in (0.9, 1.1)
    )
    assert below < 1 < above


def test_the_mean_limit_from_both_sides():
    x = ref.mul(
        randn(3, 4), qtorch.normalize(randn(500, 1, 4))
    )  # R has rank one, and ‖x‖ is constant
    limits = step_limits(x)
    assert limits.mean == pytest.approx(2 / float(x[0].square().sum())) == limits.guaranteed
    below, above = (final_error(QLMS(3, 1, step=share * limits.mean), x) for share in (0.99, 1.01))
    assert below < 1 < 100 < above


@pytest.mark.parametrize("kind", [partial(QLMS, normalized=True), QAffineProjection])
def test_normalized_steps_are_stable_below_two(kind):
    x = 100 * randn(3000, 3, 4)
    assert final_error(kind(3, 1, step=1.9), x) < 1e-6
    assert final_error(kind(3, 1, step=2.1), x) > 1e6


@pytest.mark.parametrize("kind", [partial(QLMS, step=0.001), QRLS])
def test_widely_linear_wins_on_improper_signals_and_ties_on_proper_ones(kind):
    def errors(transition):
        noise, signal = randn(12_001, 4), [torch.zeros(4).double()]
        for innovation in noise:
            signal.append(transition @ signal[-1] + innovation / 2)
        x = torch.stack(signal)[:, None]
        runs = (
            kind(1, 1, widely_linear=widely).double().run(x[:-1], x[1:]) for widely in (False, True)
        )
        return [power(run.error[4000:]) for run in runs]

    strict, wide = errors(ref.real_form(0.45 * torch.ones(1, 1, 4).double()))
    assert wide == pytest.approx(strict, rel=0.03)
    strict, wide = errors(torch.tensor([0.9, -0.9, 0.9, -0.9]).double().diag())
    assert wide == pytest.approx(1, rel=0.05)
    assert strict > 3 * wide


@pytest.mark.parametrize("length", [20_000, pytest.param(1_000_000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("widely", [False, True])
@pytest.mark.parametrize("hardship", ["none", "pure", "silence", "tone", "offset", "tiny"])
def test_rls_stays_accurate_in_float32(length, widely, hardship):
    x, weight, level = randn(length, 1, 4), randn(1, 1, 4, 4), 0.01
    if hardship == "pure":
        x[..., 0] = 0
    elif hardship == "silence":
        x[length // 20 : -length // 5] = 0
    elif hardship == "tone":
        x = torch.sin(0.1 * torch.arange(length).double()[:, None, None] + randn(4))
    elif hardship == "offset":
        x += 3000
    elif hardship == "tiny":
        x, level = x * 1e-12, 1e-14
    x, noise = x.float(), level * randn(length, 1, 4)
    layer = QRLS(1, 1, 4, widely_linear=widely, forgetting=0.99)
    error = layer.run(x, (system(x.double(), weight) + noise).float()).error
    assert power(error[-length // 5 :]) < 1.4 * power(noise)


def test_wiener_uses_an_input_in_far_smaller_units():
    x, weight = randn(300, 2, 4), randn(1, 2, 2, 4)
    units = torch.tensor([1e3, 1e-15], dtype=torch.float64)[:, None]
    close(wiener(x * units, system(x, weight), 2) * units[..., None], weight)


def test_rls_on_the_raw_geomagnetic_field(public_data):
    field = qtorch.data.read_recording(public_data / "recordings/geomag/boulder.csv")[:, None]
    for dtype in (torch.float32, torch.float64):
        for widely in (False, True):
            layer = QRLS(1, 1, 8, widely_linear=widely).to(dtype)
            error = layer.run(field[:-1].to(dtype), field[1:].to(dtype)).error
            assert power(error[-12_000:]) < 0.8 * power(field.diff(dim=0)[-12_000:])
