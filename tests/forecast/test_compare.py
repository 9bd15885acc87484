import json

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch.forecast import compare, load
from qtorch.forecast._band import band
from qtorch.forecast._filters import CANDIDATES
from qtorch.lightning import Forecaster
from tests.forecast.signals import drifting, least_squares, logistic, named, part, resonance
from tests.lightning.helpers import loader, trainer

VALUES = resonance(1000)


@pytest.fixture(autouse=True)
def _few_newton_steps_and_no_plot(monkeypatch):
    monkeypatch.setattr("qtorch.forecast._network.MAX_STEPS", 3)
    monkeypatch.setattr("qtorch.forecast._folder.plot_forecast", lambda *_: None)


def only(monkeypatch, name):
    """Makes this method the best."""
    monkeypatch.setattr("qtorch.forecast._compare._best", lambda _: name)


def test_the_tables_are_in_the_recordings_units(monkeypatch):
    only(monkeypatch, "least_squares")
    result = compare(named(VALUES), taps=3, horizon=4)
    table, expected = result.predictions, least_squares(VALUES[:700], VALUES, 3, 4)[694:-4]
    assert table.row.tolist() == list(range(700, 1000))
    assert np.array_equal(part(table, "true"), VALUES[700:])
    assert part(table, "last_value") == pytest.approx(VALUES[696:-4])
    assert part(table, "least_squares") == pytest.approx(expected)
    assert part(table, "network") == pytest.approx(expected)  # as nothing is nonlinear here
    for name, scores in result.scores.iterrows():
        errors = part(table, name) - VALUES[700:]
        assert scores.iloc[1:4].tolist() == pytest.approx(np.sqrt((errors**2).mean(0)))
    assert result.future.row.tolist() == [1000, 1001, 1002, 1003]
    for lead, forecast in enumerate(part(result.future, "forecast"), 1):
        assert forecast == pytest.approx(least_squares(VALUES[:700], VALUES, 3, lead)[-1])


def test_a_long_path_takes_each_sample_from_the_next_fitted_lead(monkeypatch):
    only(monkeypatch, "least_squares")
    path = part(compare(VALUES, taps=2, horizon=15).future, "forecast")
    assert path[12:] == pytest.approx(least_squares(VALUES[:700], VALUES, 2, 15)[-3:])
    assert path[10:12] == pytest.approx(least_squares(VALUES[:700], VALUES, 2, 12)[-2:])


def test_the_band_of_a_random_walk_grows_as_the_root_of_the_lead(monkeypatch):
    only(monkeypatch, "last_value")
    walk = np.random.default_rng(0).normal(size=(4000, 4)).cumsum(0)
    result = compare(walk, taps=1, horizon=4)
    assert part(result.future, "forecast") == pytest.approx(walk[[-1] * 4])
    widths = (part(result.future, "high") - part(result.future, "low")).mean(1) / 2
    assert widths == pytest.approx(1.645 * np.sqrt([1, 2, 3, 4]), rel=0.1)
    assert result.band_held == pytest.approx(0.9, abs=0.02)


def test_the_band_is_judged_by_the_errors_that_were_known():
    errors = np.random.default_rng(0).normal(size=(900, 2)) * np.linspace(1, 5, 900)[:, None]

    def width(known):
        latest = np.sort(abs(errors[max(known - 500, 0) : known]), 0)
        return latest[-(-9 * (len(latest) + 1) // 10) - 1]

    last, held = band(*torch.from_numpy(errors).split([300, 600]), 7)
    assert last.tolist() == width(900).tolist()
    assert held == pytest.approx(np.mean([abs(errors[t]) <= width(t - 6) for t in range(300, 900)]))


def test_no_choice_and_no_forecast_sees_a_later_row(tmp_path):
    changed = np.concatenate([VALUES[:700], 3 * drifting(300) + 50])
    results = [compare(values, taps=2, horizon=3) for values in (VALUES, changed)]
    reports = [json.loads(r.save(tmp_path)[3].read_text()) for r in results]
    for key in ("best", "settings", "validation_gain_db"):
        assert reports[0][key] == reports[1][key]
    first, second = (r.predictions.iloc[:4, 4:].to_numpy() for r in results)
    assert np.array_equal(first[:3], second[:3])
    assert (first[3] != second[3]).all()


@pytest.mark.parametrize(
    ("values", "best"), [(drifting(1500), ("wl_qlms", "qrls")), (logistic(1500), ("network",))]
)
def test_the_method_that_suits_the_signal_foresees_it(values, best):
    result = compare(values[:-1], taps=3)
    assert result.best in best
    error = part(result.future, "forecast")[0] - values[-1]
    assert np.linalg.norm(error) < np.linalg.norm(values[-2] - values[-1]) / 4


@pytest.mark.parametrize("method", ["last_value", "least_squares", "wl_qlms", "qrls", "network"])
def test_a_kept_model_does_as_well_on_what_follows(tmp_path, monkeypatch, method):
    only(monkeypatch, method)
    values = logistic(1100) if method == "network" else resonance(1100)
    result = compare(named(values[:1000]), taps=3, horizon=2)
    result.save(tmp_path)
    model, later = load(tmp_path), named(values[996:])[["c", "a", "b"]].assign(other=1.0)
    applied = model.forecast(later)
    assert (model.method, model.channels, model.horizon) == (method, ("a", "b", "c"), 2)
    assert applied.predictions.row.tolist() == list(range(4, 104))
    assert np.array_equal(part(applied.predictions, "true"), values[1000:])
    scale = values.std(0)
    errors = (part(applied.predictions, method) - values[1000:]) / scale
    before = (part(result.predictions, method) - values[700:1000]) / scale
    assert errors.std() == pytest.approx(before.std(), rel=0.25)
    assert np.isfinite(applied.future.to_numpy()).all()
    for again in (model, result.model):
        pd.testing.assert_frame_equal(again.forecast(later).predictions, applied.predictions)


def test_applying_fits_nothing_and_keeps_the_scale(monkeypatch):
    only(monkeypatch, "least_squares")
    other = 3 * resonance(40, seed=1)
    applied = compare(VALUES, taps=2).model.forecast(other)
    expected = least_squares(VALUES[:700], other, 2, 1)
    assert part(applied.predictions, "least_squares") == pytest.approx(expected[:-1])
    assert part(applied.future, "forecast") == pytest.approx(expected[-1:])
    assert "loses to the last value" in str(applied)


def test_a_kept_filter_adapts_as_it_would_have_without_the_break(monkeypatch):
    only(monkeypatch, "qrls")
    monkeypatch.setitem(CANDIDATES, "qrls", [{"forgetting": 1.0, "widely_linear": True}])
    model = compare(VALUES[:600], taps=2).model
    forecast = part(model.forecast(VALUES[598:]).future, "forecast")[0]
    # With no forgetting it is least squares through the stored mean, on all that it has seen.
    mean = VALUES[:420].mean(0)
    x = np.pad(VALUES - mean, ((1, 0), (0, 0)))
    windows = np.hstack([x[:-1], x[1:]])
    expected = windows[-1] @ np.linalg.lstsq(windows[:-1], x[2:])[0] + mean
    assert (abs(forecast - expected) < 1e-3 * VALUES.std(0)).all()


def test_other_columns_are_refused(tmp_path):
    model = compare(named(VALUES[:200]), taps=1).model
    np.savetxt(bare := tmp_path / "bare.txt", VALUES)
    for samples, columns, message in (
        (named(VALUES, "abd"), None, r"lacks \['c'\]"),
        (named(VALUES), ["b", "a", "c"], "gives the columns"),
        (resonance(50, 4), None, "gives the columns"),
        (bare, None, "names no columns"),
        (VALUES[:1], None, "too few"),
    ):
        with pytest.raises(ValueError, match=message):
            model.forecast(samples, columns)
    assert model.forecast(bare, [0, 1, 2]).future.equals(model.forecast(named(VALUES)).future)


def test_a_loggers_code_for_a_gap_is_kept():
    model, later = compare(VALUES[:200], taps=1, missing=-999).model, VALUES[200:].copy()
    later[5, 1] = -999
    with pytest.raises(ValueError, match=r"row 5 .* missing-value code"):
        model.forecast(later)


def test_every_kind_of_input_gives_the_same(tmp_path):
    values = VALUES[:150]
    np.savetxt(tmp_path / "a.csv", values, delimiter=",")
    pure = torch.from_numpy(np.pad(values, ((0, 0), (1, 0))))
    frame = named(values).assign(when=pd.date_range("2020", periods=150), sample=range(150))
    state, expected = torch.get_rng_state(), compare(values, taps=2).predictions.to_numpy()
    for samples in (str(tmp_path / "a.csv"), pure.clone().requires_grad_(), pure[:, None], frame):
        with torch.inference_mode():
            assert np.array_equal(compare(samples, taps=2).predictions.to_numpy(), expected)
    assert np.array_equal(pure[:, 1:], values)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("samples", "options", "error", "message"),
    [
        (VALUES.T, {}, ValueError, "transpose"),
        (VALUES[:, 0], {}, ValueError, "shape"),
        (VALUES[:, :2], {}, ValueError, "three or four"),
        (np.where(VALUES > 120, np.nan, VALUES), {}, ValueError, "not a finite number"),
        (np.ma.masked_greater(VALUES, 120), {}, ValueError, "not a finite number"),
        (np.vstack([VALUES[:99], 1e300 * VALUES[:9]]), {"taps": 1}, ValueError, "missing option"),
        (VALUES.tolist(), {}, TypeError, "got list"),
        (VALUES, {"horizont": 2}, TypeError, "'horizont'"),
        (VALUES, {"columns": [[0, 1, 2], [0, 1]]}, ValueError, "for each sensor"),
        (resonance(100, 7), {}, ValueError, "7 columns"),
        (resonance(100, 6), {}, ValueError, "8 taps of 2 sensors need 128"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(samples, options, error, message):
    with pytest.raises(error, match=message):
        compare(samples, **options)


def test_one_sensor_forecasts_another(tmp_path):
    noise = np.random.default_rng(0).normal(size=(401, 4))
    values = np.hstack([noise[1:], 5 * noise[:-1, :3] + 2])
    result = compare(named(values, ["qw", "qx", "qy", "qz", "ax", "ay", "az"]), taps=2)
    assert part(result.future, "forecast")[0, 4:] == pytest.approx(5 * noise[-1, :3] + 2, abs=0.3)
    expected = least_squares(values[:280], values, 2, 1)[278:-1]
    assert part(result.predictions, "network") == pytest.approx(expected)
    assert (result.scores.loc[["wl_qlms", "qrls"], "rmse ax"] < 2.5).all()
    result.save(tmp_path)
    network = load(tmp_path).network
    samples = torch.from_numpy(np.insert(values, 4, 0, 1)).view(-1, 2, 4)
    forecasts = network.forecast(samples).flatten(1)[278:-1].numpy()
    assert forecasts == pytest.approx(np.insert(expected, 4, 0, 1))
    assert load(tmp_path).forecast(samples).future.shape == (1, 24)


def test_the_network_trains_further_apart_from_its_model(tmp_path, monkeypatch):
    only(monkeypatch, "network")
    model, run = compare(VALUES[:100], taps=2).model, trainer()
    before, x = model.forecast(VALUES[:50]).future, torch.randn(8, 2, 4).double()
    untrained = model.network(x)
    run.fit(model.network, loader(x, x[:, :1]))
    run.save_checkpoint(tmp_path / "own.ckpt")
    trained = Forecaster.load_from_checkpoint(tmp_path / "own.ckpt")(x)
    assert torch.equal(trained, model.network(x))
    assert (trained - x[:, :1]).norm() < (untrained - x[:, :1]).norm()
    assert model.forecast(VALUES[:50]).future.equals(before)


def test_a_long_recording_says_that_it_was_tuned_on_a_part(monkeypatch):
    only(monkeypatch, "least_squares")
    monkeypatch.setattr("qtorch.forecast._compare.RECENT_ROWS", 400)
    monkeypatch.setattr("qtorch.forecast._methods._PIECE", 600)
    result = compare(VALUES, taps=2, horizon=2)
    assert "chosen on the last 200 training rows" in str(result)
    expected = [
        least_squares(VALUES[start:700], VALUES, 2, n)[-1] for start, n in ((300, 1), (0, 2))
    ]
    assert part(result.future, "forecast") == pytest.approx(np.array(expected))


def test_a_folder_that_is_damaged_or_newer_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"holds no model\.pt"):
        load(tmp_path)
    torch.save({"format_version": 99}, file := tmp_path / "model.pt")
    with pytest.raises(ValueError, match="upgrade qtorch"):
        load(tmp_path)
    file.write_bytes(file.read_bytes()[:50])
    with pytest.raises(ValueError, match="damaged"):
        load(tmp_path)


def test_of_exact_methods_the_simplest_is_kept():
    result = compare(np.arange(100.0)[:, None] * [1, 2, 3], taps=2, horizon=2)
    assert result.best == "least_squares"
    assert part(result.future, "forecast") == pytest.approx(np.outer([100, 101], [1, 2, 3]))
