"""A checkpoint's test score is of rows that it has not seen, however the file has changed."""

import io
import zlib

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch.lightning import ArrayDataModule, QuaternionClassifier, TableDataModule
from tests.lightning.helpers import served, set_up, trainer

XYZ = [*"xyz"]


def independent(count, seed=0, columns=XYZ):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(count, len(columns))), columns=columns)
    return frame.assign(kind=rng.choice([*"ab"], count)).set_axis(np.arange(count) + 10**6 * seed)


def opened(folder, frame, state=None, inputs=XYZ, label="kind", digits=None, **options):
    """The data module of a file, with a state that has been through a checkpoint."""
    frame.to_csv(folder / "t.csv", index=False, float_format=digits)
    data = TableDataModule(folder / "t.csv", inputs, label, **options)
    if state is not None:
        torch.save(state, file := io.BytesIO())
        data.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return set_up(data)


def rows_in(loader, frame):
    """The frame's names for the served rows, found by distance."""
    x = served(loader)[0][:, 0, 1:]
    return {
        *frame.index[
            torch.cdist(x, torch.tensor(frame[XYZ].to_numpy(float).copy())).argmin(1).numpy()
        ]
    }


def all_splits(data, frame):
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    return [rows_in(loader, frame) for loader in loaders]


CHANGES = {
    "appended": lambda f: (pd.concat([f, independent(9, 1)]), {}),
    "prepended": lambda f: (pd.concat([independent(500, 1), f]), {}),
    "removed": lambda f: (f.iloc[::2], {}),
    "shuffled": lambda f: (f.sample(frac=1, random_state=0), {}),
    "doubled": lambda f: (pd.concat([f, f]), {}),
    "relabelled": lambda f: (f.assign(kind=f.kind.to_numpy()[::-1]), {}),
    "reordered": lambda f: (f[["kind", *"zxy"]], {}),
    "other shares": lambda f: (f, {"test_fraction": 0.5, "val_fraction": 0.3}),
    "a few among new": lambda f: (pd.concat([independent(300, 1), f.iloc[:4]]), {}),
    "9 digits": lambda f: (f.iloc[1:], {"digits": "%.9g"}),
    "5 digits": lambda f: (f, {"digits": "%.5g"}),
    "4 decimals": lambda f: (f, {"digits": "%.4f"}),
    "one column rounded": lambda f: (f.round({"y": 4}), {}),
    "rounded, then longer": lambda f: (pd.concat([f.round(4), independent(99, 1)]), {}),
    "single precision": lambda f: (f.astype(dict.fromkeys(XYZ, "float32")), {}),
}


@pytest.mark.parametrize("change", CHANGES)
def test_rows_keep_their_splits_when_the_file_changes(change, tmp_path):
    first = opened(tmp_path, frame := independent(200))
    train, val, test = all_splits(first, frame)
    changed, options = CHANGES[change](frame)
    data, now = opened(tmp_path, changed, first.state_dict(), **options), {*changed.index}
    assert rows_in(data.test_dataloader(), changed) == now - train - val
    assert not rows_in(data.val_dataloader(), changed) & (train | test)
    resumed = all_splits(data, changed)
    assert all(old & now <= new for old, new in zip((train, val, test), resumed, strict=True))
    assert sum(map(len, resumed)) == len(now)
    # Both rounds of training are remembered, also for rows that the second did not have.
    both = pd.concat([frame, changed.drop(frame.index, errors="ignore")]).iloc[::-1]
    scored = rows_in(opened(tmp_path, both, data.state_dict()).test_dataloader(), both)
    assert scored == test | resumed[2]


@pytest.mark.parametrize(("before", "after"), [(None, "%.2f"), ("%.3f", None), ("%.3f", "%.3g")])
def test_coarse_digits_in_another_order_cost_test_rows_but_no_honesty(before, after, tmp_path):
    first = opened(tmp_path, frame := independent(300), digits=before)
    data = opened(tmp_path, frame[::-1], first.state_dict(), digits=after)
    scored, test = (rows_in(each.test_dataloader(), frame) for each in (data, first))
    assert scored <= test
    assert len(scored) > len(test) / 2


@pytest.mark.parametrize("decimals", [0, 1])
def test_very_coarse_rows_are_known_by_their_places_or_not_scored(decimals, tmp_path):
    first = opened(tmp_path, frame := independent(2000))
    coarse = frame.round(decimals)
    scored = served(opened(tmp_path, coarse, first.state_dict()).test_dataloader())[0]
    np.testing.assert_allclose(scored, first.splits["test"][0].numpy().round(decimals), atol=1e-6)
    with pytest.raises(ValueError, match="all_new"):
        opened(tmp_path, coarse[::-1], first.state_dict()).test_dataloader()


def test_the_word_that_all_is_new_hides_no_row_that_is_surely_known(tmp_path):
    first = opened(tmp_path, frame := independent(200))
    data = opened(tmp_path, frame[::-1], first.state_dict(), all_new=True)
    assert rows_in(data.test_dataloader(), frame) == rows_in(first.test_dataloader(), frame)


def test_a_separate_file_scores_no_trained_person_unless_they_are_others(tmp_path):
    frame, later = (independent(140, seed).assign(who=np.arange(140) % 7) for seed in (0, 1))
    first = opened(tmp_path, frame, split_by="who")
    held_out = {*frame.who[[*rows_in(first.test_dataloader(), frame)]]}
    for all_new, people in ((False, held_out), (True, {*range(7)})):
        data = opened(tmp_path, later, first.state_dict(), split_by="who", all_new=all_new)
        assert {*later.who[[*rows_in(data.test_dataloader(), later)]]} == people


def test_an_empty_column_of_labels_is_predicted(tmp_path):
    state = opened(tmp_path, independent(60)).state_dict()
    data = opened(tmp_path, independent(9, 1).assign(kind=""), state)
    assert [len(part) for part in served(data.predict_dataloader())] == [9]


@pytest.mark.parametrize("digits", [None, "%.4f", "%.1f", "%.0f"])
def test_a_separate_file_is_scored_whole(digits, tmp_path):
    state = opened(tmp_path, independent(400), digits=digits).state_dict()
    data = opened(tmp_path, independent(150, 1), state, digits=digits)
    assert [len(served(each)[0]) for each in (data.val_dataloader(), data.test_dataloader())] == [
        150,
        150,
    ]


def test_a_table_of_few_distinct_rows_keeps_its_shares_in_any_order(tmp_path):
    frame = independent(400)
    frame[XYZ] = (frame[XYZ] > 0).astype(int)
    first = opened(tmp_path, frame)
    assert len(first.splits["test"][0]) == pytest.approx(60, abs=1)

    def scored(data):
        x, y = served(data.test_dataloader())
        return sorted(zip(x.flatten(1).tolist(), y.tolist(), strict=True))

    assert scored(opened(tmp_path, frame.iloc[::-1], first.state_dict())) == scored(first)


def test_copies_of_a_row_share_its_split(tmp_path):
    frame = independent(100)
    data = opened(tmp_path, pd.concat([frame] * 3).sample(frac=1, random_state=0))
    assert [*map(len, all_splits(data, frame))] == pytest.approx([70, 15, 15], abs=2)


def test_nothing_left_to_score_is_an_error(tmp_path):
    frame = independent(60).assign(who=np.arange(60) % 4)
    state = opened(tmp_path, frame).state_dict()
    with pytest.raises(ValueError, match="no 'test' example is left to score"):
        opened(tmp_path, frame, state, split_by="who").test_dataloader()


def test_new_rows_of_a_person_who_was_trained_on_are_not_scored(tmp_path):
    frame = independent(140).assign(who=np.arange(140) % 7)
    first = opened(tmp_path, frame, split_by="who")
    test = rows_in(first.test_dataloader(), frame)
    later = pd.concat([frame.loc[[*test]], independent(80, 1).assign(who=np.arange(80) % 8)])
    data = opened(tmp_path, later, first.state_dict(), split_by="who")
    assert {*later.who[[*rows_in(data.test_dataloader(), later)]]} == {*frame.who[[*test]], 7}


def test_a_files_own_test_split_loses_its_copies_of_training_rows(tmp_path):
    x = np.random.default_rng(0).normal(size=(50, 1, 4))
    y = np.arange(50) % 2
    np.savez(tmp_path / "a.npz", x_train=x[:40], y_train=y[:40], x_test=x[30:], y_test=y[30:])
    data = set_up(ArrayDataModule(tmp_path / "a.npz", val_fraction=0))
    assert np.array_equal(served(data.test_dataloader())[0], x[40:])


def test_a_checkpoint_with_only_a_checksum_scores_its_own_data_or_what_is_said_to_be_new(tmp_path):
    first = opened(tmp_path, frame := independent(100))
    digest = zlib.crc32(first.splits["train"][0].numpy().tobytes())
    state = {"classes": ["a", "b"], "training_digest": digest}
    same = opened(tmp_path, frame.assign(time=np.arange(100) / 50), state)
    assert torch.equal(served(same.test_dataloader())[0], first.splits["test"][0])
    other = opened(tmp_path, frame.iloc[1:], state)
    assert len(served(other.predict_dataloader())[0]) == 99
    for loader in (other.train_dataloader, other.val_dataloader, other.test_dataloader):
        with pytest.raises(ValueError, match="all_new"):
            loader()
    new = opened(tmp_path, independent(30, 1), state, all_new=True)
    assert len(served(new.test_dataloader())[0]) == 30


def test_positions_follow_their_columns_to_a_later_file(tmp_path):
    first = opened(tmp_path, frame := independent(80), None, [0, 1, 2], 3)
    data = opened(tmp_path, frame[["kind", *"zxy"]], first.state_dict(), [0, 1, 2], 3)
    assert all(map(torch.equal, data.splits["test"], first.splits["test"]))
    renamed = frame.rename(columns={"y": "w"})
    with pytest.raises(ValueError, match="no column 'y'"):
        opened(tmp_path, renamed, first.state_dict(), [0, 1, 2], 3)
    data = opened(tmp_path, renamed, first.state_dict(), [*"xwz"])
    assert all(map(torch.equal, data.splits["test"], first.splits["test"]))


def test_a_checkpoints_classes_and_window_apply_or_that_is_an_error(tmp_path):
    state = opened(tmp_path, frame := independent(80)).state_dict()
    capitals = opened(tmp_path, frame.assign(kind=frame.kind.str.upper()), state)
    assert capitals.splits["predict"][1].tolist() == (frame.kind == "b").tolist()
    with pytest.raises(ValueError, match="window=None, not 2"):
        opened(tmp_path, frame, state, window=2)
    with pytest.raises(ValueError, match="predicts classes"):
        opened(tmp_path, frame.assign(w=1), state, label=None, targets=["w"])


def test_a_trainer_resumes_and_tests_on_a_file_that_only_the_checkpoint_explains(tmp_path):
    def parts():
        network = torch.nn.Sequential(torch.nn.Flatten(), torch.nn.Linear(4, 2))
        return QuaternionClassifier(network, 2), TableDataModule(tmp_path / "t.csv", [0, 1, 2], 3)

    (frame := independent(60)).to_csv(tmp_path / "t.csv", index=False)
    (run := trainer()).fit(*(first := parts()))
    run.save_checkpoint(checkpoint := tmp_path / "m.ckpt")
    train, val, test = all_splits(first[1], frame)
    later = pd.concat([independent(40, 1), frame])[["kind", *XYZ]]
    later.to_csv(tmp_path / "t.csv", index=False)
    trainer().test(*(tested := parts()), checkpoint, verbose=False)
    assert rows_in(tested[1].test_dataloader(), later) == {*later.index} - train - val
    loaded = QuaternionClassifier.load_from_checkpoint(
        checkpoint, network=first[0].network, num_classes=2
    )
    for module in (first[0], loaded):  # which need no checkpoint
        trainer().test(module, data := parts()[1], verbose=False)
        assert rows_in(data.test_dataloader(), later) == {*later.index} - train - val
    module, data = parts()
    trainer(max_epochs=2).fit(module, datamodule=data, ckpt_path=checkpoint)
    trained = rows_in([data.splits["train"]], later)
    assert train < trained
    assert not trained & (val | test)
    with pytest.raises(ValueError, match=r"t\.csv"):
        trainer().test(*parts())


@pytest.mark.parametrize("command", ["fit", "validate", "test", "predict"])
def test_a_refusal_under_a_trainer_leaves_torchs_loader_as_it_was(command, tmp_path):
    independent(40).to_csv(tmp_path / "t.csv")
    before = dict(vars(torch.utils.data.DataLoader))
    module = QuaternionClassifier(torch.nn.Linear(4, 2), 2, torch.optim.Adam)
    with pytest.raises(ValueError, match="no column 'v'"):
        getattr(trainer(), command)(module, TableDataModule(tmp_path / "t.csv", [*"xyv"], "kind"))
    assert dict(vars(torch.utils.data.DataLoader)) == before


def test_a_few_rounded_training_rows_do_not_hide_among_many_new_ones(tmp_path):
    first = opened(tmp_path, frame := independent(400))
    trained = frame.loc[sorted(all_splits(first, frame)[0])[:20]]
    later = pd.concat([trained, independent(2000, 1)]).round(2)
    data = opened(tmp_path, later, first.state_dict())
    scored = rows_in(data.test_dataloader(), later)
    assert scored.isdisjoint(trained.index)
    assert len(scored) > 1900
    assert data._scored_notice("test").startswith(f"Scored {len(scored):,} of 2,020 examples")


@pytest.mark.parametrize("labels", [("01", "001"), ("1", "01"), ("0.5", "0.50")])
def test_codes_of_one_value_are_one_class_or_two_as_the_user_says(labels, tmp_path):
    frame = independent(40).assign(kind=[*labels, "2", "2.0"] * 10)
    with pytest.raises(ValueError, match="look alike"):
        opened(tmp_path, frame)
    assert len(opened(tmp_path, frame, lookalikes="merge").classes) == 2
    kept = opened(tmp_path, frame, lookalikes="keep")
    assert {*kept.classes} == {*labels, "2"}
    later = independent(9, 1).assign(kind=labels[1])
    data = opened(tmp_path, later, kept.state_dict(), lookalikes="keep")
    assert {data.classes[n] for n in data.splits["test"][1]} == {labels[1]}


def test_training_rows_are_known_when_digits_are_cut_off(tmp_path):
    first = opened(tmp_path, frame := independent(900))
    cut = frame.assign(**{axis: np.trunc(100 * frame[axis]) / 100 for axis in XYZ})[::-1]
    scored = rows_in(opened(tmp_path, cut, first.state_dict()).test_dataloader(), cut)
    assert len(scored) > 100
    assert scored <= all_splits(first, frame)[2]


@pytest.mark.parametrize("saved", [("0.5", "1", "7"), ("0,5", "1,0", "07")])
def test_labels_that_a_spreadsheet_has_respelled_keep_their_classes(saved, tmp_path):
    first = opened(tmp_path, independent(60).assign(kind=["0.50", "1.00", "007"] * 20))
    data = opened(tmp_path, independent(15, 1).assign(kind=saved * 5), first.state_dict())
    assert [data.classes[n] for n in data.splits["test"][1]] == ["0.50", "1", "007"] * 5
