"""Forecasts of recordings with holes, gaps, a falling clock or flipping signs."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.spatial.transform import Rotation

from qtorch.cli import main
from qtorch.forecast import compare, load
from qtorch.forecast._band import band
from qtorch.forecast._filters import CANDIDATES
from tests.forecast.signals import named, part, resonance
from tests.forecast.test_compare import _few_newton_steps_and_no_plot, only  # noqa: F401

VALUES = resonance(400)


def test_only_readings_within_one_stretch_are_fitted_and_scored(monkeypatch):
    only(monkeypatch, "least_squares")
    time = np.arange(400) + 50 * np.searchsorted([100, 250, 330], np.arange(400), "right")
    values = VALUES.copy()
    values[1::2, 2][2:] = np.nan  # a channel at half the rate
    values[[100, 250, 330], 2], values[[40, 41, 300]] = 0.0, np.nan
    result = compare(named(values).assign(time=time), taps=2, horizon=2, interpolate=True)

    held = pd.DataFrame(values).ffill().to_numpy()
    rows = np.array([t for t in range(3, 400) if time[t] - time[t - 3] == 3])
    design = np.c_[held[rows - 3], held[rows - 2], np.ones(len(rows))]
    scored = (rows >= 280) & (rows != 300)
    table = result.predictions
    assert table.row.tolist() == rows[scored].tolist()
    assert np.array_equal(part(table, "true"), values[rows[scored]], equal_nan=True)
    for name, targets in zip("abc", values[rows].T, strict=True):
        fitted = (rows < 280) & ~np.isnan(targets)
        expected = design[scored] @ np.linalg.lstsq(design[fitted], targets[fitted])[0]
        assert table[f"least_squares {name}"].to_numpy() == pytest.approx(expected)
        error = np.nanmean((expected - targets[scored]) ** 2) ** 0.5
        assert result.scores.loc["least_squares", f"rmse {name}"] == pytest.approx(error)
    assert result.model.network.mean[1:] == pytest.approx(np.nanmean(values[:280], 0))


def test_a_filter_does_not_adapt_across_a_hole(monkeypatch):
    only(monkeypatch, "qrls")
    monkeypatch.setitem(CANDIDATES, "qrls", [{"forgetting": 1.0, "widely_linear": True}])
    time = np.r_[:300, 350:450]
    # Two tones, which the filter learns exactly. They stay centred, and jump at the hole.
    tones = np.sin(2 * np.pi * time[:, None] / [7, 14, 20])
    result = compare(named(tones).assign(time=time), taps=2)
    late = result.predictions.query("row > 300")
    assert part(late, "qrls") == pytest.approx(part(late, "true"), abs=1e-3)


def test_the_band_leaves_out_gaps():
    errors = torch.from_numpy(np.random.default_rng(0).normal(size=(1500, 2)))
    errors[::2, 1] = torch.nan
    last, held = band(errors[:100], errors[100:], 1)
    alone = [
        band(errors[:100, :1], errors[100:, :1], 1),
        band(*errors[1::2, 1:].split([50, 700]), 1),
    ]
    assert last.tolist() == [width.item() for width, _ in alone]
    assert held == pytest.approx((2 * alone[0][1] + alone[1][1]) / 3)


def test_a_newest_first_file_gives_the_same_forecast_under_its_own_row_numbers(tmp_path, capsys):
    named(VALUES).rename_axis("depth")[::-1].to_csv(file := tmp_path / "a.csv")
    common = ["forecast", str(file), "--columns", "a", "b", "c", "--taps=2"]
    assert main([*common, "--clock=depth", f"--out={tmp_path}"]) == 0
    assert "put in the order of their clock" in capsys.readouterr().out
    table, forward = pd.read_csv(tmp_path / "predictions.csv"), compare(named(VALUES), taps=2)
    assert table.row.tolist() == list(range(119, -1, -1))
    assert table.iloc[:, 1:].to_numpy() == pytest.approx(forward.predictions.iloc[:, 1:].to_numpy())
    # The model keeps the clock's name.
    future = load(tmp_path).forecast(file).future
    assert part(future, "forecast") == pytest.approx(part(forward.future, "forecast"), rel=0.01)


@pytest.mark.parametrize(
    ("time", "gaps", "message"),
    [
        (np.r_[:397, 500:503], [], r"8 rows after the last gap .* 3 are left from row 397"),
        (np.arange(600)[np.arange(600) % 9 < 6], [], r"training needs .* without a hole"),
        (np.arange(400), range(380, 400), r"'c' ends in a gap of 20 rows"),
        (np.arange(400), range(3, 230), r"channel 'c' has gaps"),
    ],
)
def test_too_little_left_is_refused(time, gaps, message):
    frame = named(np.sin(time[:, None] / [4, 7, 11])).assign(time=time)
    frame.loc[list(gaps), "c"] = np.nan
    with pytest.raises(ValueError, match=message):
        compare(frame, interpolate=True)


@pytest.mark.parametrize(("method", "first"), [("least_squares", 280), ("qrls", 400)])
def test_a_model_does_not_score_the_rows_that_it_was_fitted_to(
    tmp_path, monkeypatch, method, first
):
    only(monkeypatch, method)
    values = resonance(500)
    compare(values[:400], taps=2).save(tmp_path)
    model = load(tmp_path)
    assert model.forecast(values[90:].round(4)).predictions.row.min() == first - 90
    earlier = np.r_[resonance(60, seed=1), values]
    assert model.forecast(earlier).predictions.row.tolist() == [
        *range(2, 60),
        *range(first + 60, 560),
    ]
    again = model.forecast(values[:200])
    assert again.scores.gain_db.isna().all()
    assert "fitted to 200 of these rows" in str(again)
    assert np.isfinite(part(again.future, "high")).all()


def test_attitudes_are_forecast_whatever_their_signs():
    rng = np.random.default_rng(0)
    swing = np.outer(2.9 + 0.5 * np.sin(np.arange(400) / 6), [0, 0.6, 0.8])
    turns = Rotation.from_rotvec(swing) * Rotation.from_rotvec(1e-3 * rng.normal(size=(400, 3)))
    written = turns.as_quat(canonical=True)
    result = compare(written[:300], taps=4, horizon=2)
    later = [result.model.forecast(sign * written[300:]) for sign in (1, -1)]
    for run, start in ((result, 0), (later[0], 300), (later[1], 300)):
        forecasts = Rotation.from_quat(part(run.predictions, run.best))
        assert (forecasts * turns[start + run.predictions.row].inv()).magnitude().max() < 0.01
    network = [result.model.network.forecast(sign * torch.tensor(written)) for sign in (1, -1)]
    assert torch.equal(*network)


def test_the_band_allows_for_a_channel_that_ends_in_a_gap(monkeypatch):
    only(monkeypatch, "least_squares")
    values = np.sin(np.arange(401)[:, None] / [4, 7, 11])
    values += 0.01 * np.random.default_rng(0).normal(size=values.shape)
    stale = values[:400].copy()
    stale[-3:, 2] = np.nan
    future = compare(stale, interpolate=True).future
    low, high = (future.filter(like=edge).to_numpy()[0] for edge in ("low", "high"))
    assert np.all((low < values[400]) & (values[400] < high) & (high - low < 1))
