"""Logs are split so that a row's neighbours do not give its label away."""

import numpy as np
import pandas as pd
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view

from qtorch.lightning import ArrayDataModule, HAPTDataModule
from tests.data.test_held_out import XYZ, all_splits, independent, opened, rows_in
from tests.experiments import samples
from tests.lightning.helpers import served, set_up

SPLITS = ("train", "val", "test")


def log(bouts, length, seed=0, noise=0.02):
    """Each bout has a pose, a label and a level, none of which tells of the others."""
    rng = np.random.default_rng(seed)
    poses = rng.normal(size=(bouts, 4)).repeat(length, 0)
    frame = pd.DataFrame(poses + noise * rng.normal(size=poses.shape), columns=[*XYZ, "level"])
    frame.insert(0, "time", np.arange(len(frame)) / 50)
    return frame.assign(kind=rng.choice([*"ab"], bouts).repeat(length), bout=frame.index // length)


def nearest_neighbour(data):
    """The test targets, and those of the nearest training examples."""
    (x, y), (tested, true) = data.splits["train"], data.splits["test"]
    return true, y[torch.cdist(tested.flatten(1), x.flatten(1)).argmin(1)]


FORMS = {
    "as logged": lambda f: f,
    "newest first": lambda f: f.iloc[::-1],
    "shuffled": lambda f: f.sample(frac=1, random_state=0),
    "sorted by class": lambda f: f.sort_values("kind", kind="stable"),
    "no clock": lambda f: f.drop(columns="time"),
    "clocks restart": lambda f: f.assign(time=f.index % (len(f) // 4) / 50),
    "three devices in turn": lambda f: f.drop(columns="time").iloc[
        np.argsort(f.index % (len(f) // 3), kind="stable")
    ],
    "dropouts": lambda f: f.assign(time=f.time + f.index // 7),
    "logged twice": lambda f: pd.concat([f, f]),
    "pasted twice": lambda f: pd.concat([f, f]).drop(columns="time"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("length", [2, 12])
def test_random_labels_score_chance(form, length, tmp_path):
    frame = FORMS[form](log(400, length).drop(columns=["bout", "level"]))
    data = opened(tmp_path, frame)
    true, guessed = nearest_neighbour(data)
    assert (true == guessed).double().mean() < 0.7
    assert len(true) / len(frame) == pytest.approx(0.15, abs=0.05)
    assert len(data.splits["train"][0]) / len(frame) == pytest.approx(0.7, abs=0.07)


@pytest.mark.parametrize("start", [0, 1_714_557_600])
def test_a_coarse_clock_puts_a_shuffled_log_back_in_order(start, tmp_path):
    frame = log(200, 24).drop(columns="bout")
    frame = frame.assign(time=start + frame.index // 12).sample(frac=1, random_state=0)
    true, guessed = nearest_neighbour(opened(tmp_path, frame))
    assert (true == guessed).double().mean() < 0.7


def test_uneven_unix_times_put_a_shuffled_log_back_in_order(tmp_path):
    frame = log(200, 12).drop(columns=["bout", "time"])
    frame["ts"] = 1.7e12 + np.random.default_rng(0).integers(5, 40, len(frame)).cumsum()
    true, guessed = nearest_neighbour(opened(tmp_path, frame.sample(frac=1, random_state=0)))
    assert (true == guessed).double().mean() < 0.7


@pytest.mark.parametrize("key", ["x", "price"])
def test_independent_rows_that_were_sorted_are_no_log(key, tmp_path):
    frame = independent(900)
    frame[XYZ] += 3 * np.random.default_rng(1).normal(size=(900, 1))
    frame = frame.assign(price=frame.x + frame.y + frame.z).sort_values(key)
    np.savez(tmp_path / "a.npz", x=frame[XYZ].to_numpy(), y=frame.price.to_numpy())
    table = opened(tmp_path, frame, label=None, targets=["price"])
    for data in (table, set_up(ArrayDataModule(tmp_path / "a.npz"))):
        assert [len(data.splits[split][0]) for split in SPLITS] == [630, 135, 135]
        assert abs(data.splits["test"][1][:, 0, 0].mean()) < frame.price.std() / 3


@pytest.mark.parametrize("bouts", [13, 200])
def test_a_log_whose_target_only_falls_is_still_a_log(bouts, tmp_path):
    frame = log(bouts, 2600 // bouts)[XYZ].assign(charge=np.linspace(100, 0, 2600))
    data = opened(tmp_path, frame, label=None, targets=["charge"])
    assert data.splits["test"][1][:, 0, 0].max() < data.splits["train"][1][:, 0, 0].min()


@pytest.mark.parametrize("answer", [{}, {"label": None, "targets": ["age"]}], ids=["class", "age"])
@pytest.mark.parametrize("form", ["in turn", "shuffled"])
def test_devices_with_one_label_each_stay_whole(form, answer, tmp_path):
    frame = log(60, 20).rename(columns={"bout": "device"})
    frame["age"] = frame.device * 7 % 45 + 0.5
    frame = frame.assign(time=frame.index % 20).sort_values(["time", "device"])
    if form == "shuffled":
        frame = frame.drop(columns="time").sample(frac=1, random_state=0)
    train, val, test = (
        {*frame.device[[*rows]]} for rows in all_splits(opened(tmp_path, frame, **answer), frame)
    )
    assert len(train) + len(val) + len(test) == 60
    assert len(test) == 9


def test_devices_with_several_labels_each_are_split_as_any_rows_are(tmp_path):
    frame = independent(200).assign(device=np.arange(200) % 20)
    expected = all_splits(opened(tmp_path, frame.drop(columns="device")), frame)
    assert all_splits(opened(tmp_path, frame), frame) == expected


def test_overlapping_windows_are_known_when_flattened_by_channel(tmp_path):
    rng = np.random.default_rng(0)
    windows = sliding_window_view(rng.normal(size=(3000, 3)).cumsum(0), 20, 0)[::5]
    order, y = rng.permutation(len(windows)), rng.integers(2, size=60).repeat(10)
    np.savez(tmp_path / "a.npz", x=windows[order].reshape(-1, 60), y=y[order])
    data = set_up(ArrayDataModule(tmp_path / "a.npz", layout="real"))
    assert not np.isin(data.splits["test"][0], data.splits["train"][0]).any()


@pytest.mark.parametrize("answer", ["level", "flicker", "halves"])
def test_blocks_leave_a_margin_that_covers_a_bout(answer, tmp_path):
    frame = log(150, 7).assign(flicker=lambda f: f.index % 2, halves=lambda f: f.index // 525)
    options = {"label": None, "targets": [answer]} if answer == "level" else {"label": answer}
    parts = all_splits(opened(tmp_path, frame.drop(columns="bout"), **options), frame)
    train, val, test = ({*frame.bout[[*rows]]} for rows in parts)
    assert not train & val
    assert not test & (train | val)
    assert min(len(val), len(test)) > 15


def test_a_short_table_with_a_clock_has_every_class_in_each_split(tmp_path):
    for seed in range(5):
        data = opened(tmp_path, independent(40, seed).assign(time=np.arange(40) / 50))
        assert [len(data.splits[split][1].unique()) for split in SPLITS] == [2, 2, 2]


def test_rows_that_go_on_with_a_trained_run_are_not_scored(tmp_path):
    frame = log(30, 20)
    first = opened(tmp_path, frame.iloc[::2])
    test = {*frame.bout[[*rows_in(first.test_dataloader(), frame)]]}
    data = opened(tmp_path, frame, first.state_dict())
    assert {*frame.bout[[*rows_in(data.test_dataloader(), frame)]]} == test


@pytest.mark.parametrize("index", ["id", "", "Unnamed: 0", "sample"])
@pytest.mark.parametrize("by", [["kind"], ["kind", "x"]])
def test_an_index_on_independent_rows_leaves_the_split_random(index, by, tmp_path):
    frame = independent(150).sort_values(by, ignore_index=True)
    data = opened(tmp_path, frame.reset_index(names="n").rename(columns={"n": index}))
    generator, expected = torch.Generator().manual_seed(0), set()
    for rows in frame.groupby("kind").indices.values():
        shuffled = rows[torch.randperm(len(rows), generator=generator)]
        expected |= {*shuffled[: round(0.15 * len(rows))]}
    assert rows_in(data.test_dataloader(), frame) == expected


@pytest.mark.parametrize("people", [False, True])
def test_windows_follow_the_clock_and_span_no_hole(people, tmp_path):
    ticks = np.r_[0:42, 60:103]
    frame = independent(len(ticks)).assign(time=ticks / 10, x=ticks, kind="a", who=0)
    options = {"window": 5}
    if people:
        frame = pd.concat([frame.assign(who=who, y=frame.y + who) for who in range(3)])
        options["split_by"] = "who"
    data = opened(tmp_path, frame.sort_values("time", ascending=False), **options)
    starts = [*range(0, 40, 5), *range(60, 100, 5)] * (3 if people else 1)
    assert data.splits["predict"][0][:, 0, :, 1].tolist() == [[*range(n, n + 5)] for n in starts]


def test_a_gap_is_filled_from_its_own_split_and_a_filled_target_is_not_scored(tmp_path):
    shuffled = np.random.default_rng(0).permutation
    frame = independent(200).assign(level=shuffled(200), z=shuffled(200))
    frame.loc[::3, "y"] = frame.loc[::4, "level"] = np.nan
    options = {"label": None, "targets": ["level"], "reading": {"interpolate": True}}
    first = opened(tmp_path, frame, **options)
    trained = frame.z.isin(first.splits["train"][0][:, 0, 3].tolist())
    for side, split in ((trained, "test"), (~trained, "train")):
        moved = frame.assign(y=frame.y + 100 * side, level=frame.level + 1000 * side)
        data = opened(tmp_path, moved, **options)
        assert all(map(torch.equal, data.splits[split], first.splits[split]))
    for split in ("val", "test"):
        scored = frame[frame.z.isin(first.splits[split][0][:, 0, 3].tolist())]
        assert len(scored) > 15
        assert scored.level.notna().all()


@pytest.mark.parametrize(("hop", "form"), [(1, "series"), (6, "shuffled"), (2, "flat")])
def test_overlapping_windows_in_arrays_share_no_step_across_splits(hop, form, tmp_path):
    rng = np.random.default_rng(0)
    x = sliding_window_view(rng.normal(size=(900, 3)), 12, 0)[::hop].swapaxes(1, 2)
    y = np.arange(len(x)) // 8 % 2
    order = rng.permutation(len(x)) if form == "shuffled" else slice(None)
    np.savez(
        tmp_path / "a.npz", x=x.reshape(len(x), -1) if form == "flat" else x[order], y=y[order]
    )
    data = set_up(ArrayDataModule(tmp_path / "a.npz", layout="real"))
    train, val, test = ({*data.splits[split][0].flatten().tolist()} for split in SPLITS)
    assert val
    assert test
    assert not train & val
    assert not test & (train | val)


def test_a_files_own_split_of_overlapping_windows_is_scored_where_it_is_honest(tmp_path):
    x = sliding_window_view(np.random.default_rng(0).normal(size=209), 10)

    def tested(train, test):
        np.savez(tmp_path / "a.npz", x_train=train, y_train=train, x_test=test, y_test=test)
        return set_up(ArrayDataModule(tmp_path / "a.npz", layout="real", val_fraction=0))

    assert np.array_equal(tested(x[:150], x[150:]).splits["test"][0], x[159:])
    with pytest.raises(ValueError, match="each test example is a copy of, or overlaps"):
        tested(x[::2], x[1::2])


def test_windows_that_are_cut_anew_are_scored_only_if_none_of_their_rows_was_seen(tmp_path):
    frame = log(30, 22).drop(columns="bout")
    first = opened(tmp_path, frame, window=5)
    data = opened(tmp_path, frame[frame.index % 22 > 1], first.state_dict(), window=5, clock="none")
    scored, held = ({*each.splits["test"][0].flatten().tolist()} for each in (data, first))
    assert scored <= held
    assert len(scored) > len(held) / 2


@pytest.mark.parametrize("people", [2, 3, 4])
def test_a_split_by_person_keeps_every_class_in_training(people, tmp_path):
    frame = independent(50 * people).assign(who=lambda f: f.index // 10)
    data = opened(tmp_path, frame.assign(kind=frame.who // people), split_by="who")
    train, val, test = (len(data.splits[split][1].unique()) for split in SPLITS)
    assert (train, test) == (5, 4 if people == 2 else 5)
    assert val


def test_a_class_that_cannot_reach_training_is_an_error(tmp_path):
    frame = independent(90).assign(who=lambda f: f.index // 30)
    with pytest.raises(ValueError, match="3 groups are too few"):
        opened(tmp_path, frame.assign(kind=frame.who), split_by="who")
    with pytest.raises(ValueError, match=r"classes \['b'\].*window"):
        opened(tmp_path, frame.assign(kind=[*"aaaaaaabb"] * 10), window=3)
    x = frame[XYZ].to_numpy()
    np.savez(
        tmp_path / "a.npz", x_train=x[:80], y_train=[0, 1] * 40, x_test=x[80:], y_test=[2] * 10
    )
    with pytest.raises(ValueError, match=r"classes \['2'\]"):
        set_up(ArrayDataModule(tmp_path / "a.npz"))


def test_hapt_keeps_a_checkpoints_validation_people_and_every_activity(tmp_path):
    folder = samples.write_hapt(tmp_path, (1, 2, 3, 5))
    first, data = (set_up(HAPTDataModule(folder, val_fraction=share)) for share in (0.3, 0.7))
    data.load_state_dict(first.state_dict())
    assert torch.equal(data.splits["val"][0], first.splits["val"][0])
    with pytest.raises(ValueError, match="Raise train_fraction"):
        set_up(HAPTDataModule(folder, train_fraction=0.01))


def test_a_class_of_one_row_trains(tmp_path):
    frame = independent(40).assign(kind=["rare", *"a" * 39])
    data = opened(tmp_path, frame, val_fraction=0.3, test_fraction=0.3)
    assert data.classes.index("rare") in served(data.train_dataloader())[1]
