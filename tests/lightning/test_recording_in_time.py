"""``RecordingDataModule`` with holes and gaps, and with a checkpoint of another file."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch.filters import QLMS
from qtorch.lightning import (
    AdaptiveFilterModule,
    Forecaster,
    QuaternionRegressor,
    RecordingDataModule,
)
from qtorch.nn import QLinear
from tests.lightning.helpers import trainer

FRAME = pd.DataFrame(np.random.default_rng(0).normal(size=(300, 3)) + 5, columns=[*"uvw"])
TIME = np.r_[:100, 150:300, 400:450]


@pytest.fixture
def recording(tmp_path):
    def build(frame, *columns, state=None, **options):
        frame.to_csv(tmp_path / "a.csv", index=False)
        data = RecordingDataModule(tmp_path / "a.csv", *columns, **{"taps": 2, **options})
        if state is not None:
            data.load_state_dict(state)
        data.setup()
        return data

    return build


def rows_of(data, split):
    """The row of FRAME that each target is."""
    targets = (data.splits[split][1][:, 0] * data.scale + data.mean)[:, 1].numpy()
    return np.abs(targets[:, None] - FRAME.u.to_numpy()).argmin(1).tolist()


def test_no_window_spans_a_hole_and_no_target_is_filled(recording):
    frame = FRAME.assign(time=TIME)
    frame.loc[[30, 270], "v"] = np.nan
    data = recording(frame[::-1], reading={"interpolate": True})
    expected = [t for t in range(2, 300) if t not in (30, 100, 101, 250, 251, 270)]
    assert [row for split in data.splits for row in rows_of(data, split)] == expected
    after = data.splits["train"][0][expected.index(31)] * data.scale + data.mean
    assert after[:, 2].tolist() == pytest.approx([FRAME.v[29]] * 2)
    table = data._tabulate(data.splits["test"][1])
    assert table["row"].tolist() == [299 - t for t in expected if t >= 210]


def test_a_filter_sees_every_row_but_learns_nothing_across_a_hole(recording):
    data = recording(FRAME.assign(time=TIME), taps=1, batch_size=64)
    module, run = AdaptiveFilterModule(QLMS(1, 1, 3, step=0.01).double()), trainer(max_epochs=1)
    run.fit(module, data)
    score = run.test(module, data, verbose=False)[0]["test_mse"]

    layer, signal, errors = QLMS(1, 1, 3, step=0.01).double(), data.signal[:, None], []
    for t in range(1, 300):
        x, d = signal[t - 1 : t], signal[t : t + 1]
        spans = TIME[t] - TIME[max(t - 3, 0)] > 3
        y = layer(x) if spans else layer(x, d)
        errors += [(d - y).square().sum()] * (t >= 210 and not spans)
    assert score == pytest.approx(torch.stack(errors).mean().item(), rel=1e-6)
    data.setup()
    assert not data.splits["test"][1].isnan().any()


def test_a_checkpoint_finds_its_columns_by_name(recording, tmp_path):
    module = QuaternionRegressor(QLinear(2, 1).double(), partial(torch.optim.SGD, lr=0))
    (run := trainer(max_epochs=1)).fit(module, data := recording(FRAME))
    run.save_checkpoint(checkpoint := tmp_path / "a.ckpt")
    FRAME[[*"wuv"]].assign(a=1.5, b=FRAME.u**2).to_csv(tmp_path / "b.csv", index=False)
    other = RecordingDataModule(tmp_path / "b.csv", taps=2)
    run.test(module, other, checkpoint, verbose=False)
    assert torch.equal(other.splits["test"][0], data.splits["test"][0])

    state, renamed = data.state_dict(), FRAME.set_axis([*"abc"], axis=1)
    assert torch.equal(recording(renamed, [*"abc"], state=state).signal, data.signal)
    for frame, columns in ((renamed, None), (renamed, [0, 1, 2]), (FRAME, [*"wuv"])):
        with pytest.raises(ValueError, match=r"fitted to the columns \['u', 'v', 'w'\]"):
            recording(frame, columns, state=state)
    with pytest.raises(ValueError, match="horizon=1"):
        recording(FRAME, state=state, horizon=2)


def test_a_changed_file_scores_no_row_that_was_trained_on(recording):
    state = recording(FRAME[50:250]).state_dict()  # which trains to row 162, and validates to 190
    for frame, options, first in (
        (FRAME[50:250], {"test_fraction": 0.6}, 190),
        (FRAME[:220].round(4), {}, 190),
        (FRAME[50:], {}, 225),
        (FRAME[51:220:2], {}, 191),
    ):
        data = recording(frame, state=state, **options)
        assert min(rows_of(data, "test")) == first
        assert min(rows_of(data, "val"), default=162) >= 162
    with pytest.raises(ValueError, match="was trained on the rows"):
        recording(FRAME[:180], state=state).test_dataloader()
    resumed = recording(FRAME[50:], state=state)
    resumed.train_dataloader()
    assert min(rows_of(recording(FRAME[50:250], state=resumed.state_dict()), "test")) == 225


def test_a_forecaster_takes_only_its_own_windows(recording):
    model = Forecaster([*"wuv"], [0, 1, 2, 3], [1, 2, 2, 2], taps=2, horizon=3)
    with pytest.raises(ValueError, match="Forecaster has taps=2 and horizon=3"):
        trainer().test(model, recording(FRAME))
    trainer().test(model, data := recording(FRAME, horizon=3), verbose=False)
    assert data.signal[:, 1:].numpy() == pytest.approx((FRAME[[*"wuv"]].values - [1, 2, 3]) / 2)
