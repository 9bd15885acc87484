"""A user's own arrays and tables."""

import re

import numpy as np
import pytest

from qtorch.lightning import ArrayDataModule, TableDataModule
from tests.lightning.helpers import served, set_up

SPLITS = ("train", "val", "test")
RNG = np.random.default_rng(0)


def arrays(folder, options=None, **contents):
    np.savez(folder / "a.npz", **contents)
    return set_up(ArrayDataModule(folder / "a.npz", **options or {}))


def padded(values, before, after):
    return np.pad(values, [(0, 0)] * (values.ndim - 1) + [(before, after)])


@pytest.mark.parametrize(
    ("layout", "shape", "expected"),
    [
        ("quaternions", (2, 4), lambda x: x),
        ("quaternions", (2, 5, 3), lambda x: padded(x, 1, 0)),
        ("quaternions", (6,), lambda x: padded(x, 0, 2).reshape(-1, 2, 4)),
        ("series", (7, 6), lambda x: padded(np.stack([x[..., :3], x[..., 3:]], 1), 1, 0)),
        ("images", (8, 6), lambda x: x[:, None]),
        ("images", (8, 6, 3), lambda x: x.transpose(0, 3, 1, 2)),
        ("images", (3, 8, 6), lambda x: x),
        ("real", (5,), lambda x: x),
    ],
)
def test_arrays_are_laid_out(layout, shape, expected, tmp_path):
    x, y = RNG.normal(size=(20, *shape)), np.array([10, 2] * 10)
    data = arrays(tmp_path, {"layout": layout}, X=np.asfortranarray(x).astype(">f8"), y=y)
    inputs, labels = served(data.predict_dataloader())
    assert np.array_equal(inputs, expected(x))
    assert (data.classes, labels.tolist()) == (["2", "10"], [1, 0] * 10)


def test_a_files_own_splits_are_kept_and_only_training_sets_the_scale(tmp_path):
    train, test = RNG.normal(5, 3, (50, 2, 4)), RNG.normal(50, 1, (10, 2, 4))
    options = {"scaling": "standard", "val_fraction": 0}
    data = arrays(
        tmp_path, options, x_train=train, y_train=train[:, :1], x_test=test, y_test=test[:, :1]
    )
    assert np.allclose(data.splits["test"][0], (test - train.mean(0)) / train.std(0))
    assert np.array_equal(data.splits["test"][1], test[:, :1])
    other = arrays(tmp_path, options, x=test)
    other.load_state_dict(data.state_dict())
    assert np.allclose(other.splits["predict"][0], (test - train.mean(0)) / train.std(0))


def test_scaling_by_length_keeps_directions(tmp_path):
    x = RNG.normal(2, 3, (20, 2, 5, 3))
    options = {"scaling": "length", "val_fraction": 0, "test_fraction": 0}
    inputs = arrays(tmp_path, options, x=x, y=np.arange(20) % 2).splits["predict"][0]
    length = np.sqrt((x**2).sum(-1).mean((0, 2)))
    assert np.allclose(inputs[..., 1:], x / length[:, None, None])


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ({"data": np.ones((4, 4))}, r"no array 'x' .* among \['data'\]"),
        ({"x": np.ones((4, 4)), "y": np.ones(3)}, "as many rows"),
        ({"x": np.array([[1, np.nan, 1, 1]]), "y": np.ones(1)}, r"x\[0, 1\] is nan"),
        ({"x": np.ones((4, 4)), "y": np.array([None] * 4)}, "Python objects"),
        ({"x": np.ones((4, 4), complex), "y": np.ones(4)}, "real numbers"),
        ({"x": np.ones((4, 2, 5)), "y": np.ones(4)}, "does not fit the layout"),
        ({"x": np.ones((99, 4)), "y": np.arange(99)}, "no classes"),
    ],
)
def test_bad_arrays_are_refused(contents, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        arrays(tmp_path, **contents)


def table(folder, rows, *arguments, **options):
    (folder / "a.csv").write_text("\n".join(";".join(map(str, row)) for row in rows))
    return set_up(TableDataModule(folder / "a.csv", *arguments, **options))


@pytest.mark.parametrize(("code", "dtype"), [(-9999, "f8"), (-999.9, "f4"), (-32768, "i2")])
@pytest.mark.parametrize(("layout", "place"), [("quaternions", (7, 4)), ("series", (7, 5, 2))])
def test_a_code_in_an_array_is_no_reading(code, dtype, layout, place, tmp_path):
    x = RNG.normal(0, 30, (20, 6, 6)[: len(place)]).astype(dtype)
    x[place], y = code, np.arange(20) % 2 * 9999  # a class may have any number
    with pytest.raises(ValueError, match=re.escape(f"x{[*place]} is {code}, ") + ".*keep_outliers"):
        arrays(tmp_path, {"layout": layout}, x=x, y=y)
    data = arrays(tmp_path, {"layout": layout, "keep_outliers": True}, x=x, y=y)
    assert served(data.predict_dataloader())[0].min() == x[place]


def test_a_code_is_no_target_but_a_violent_example_is_read(tmp_path):
    x, y = RNG.normal(0, 0.001, (20, 4)), RNG.normal(size=20)
    x[3] = 17.3
    assert served(arrays(tmp_path, x=x, y=y).predict_dataloader())[0].max() == 17.3
    y[5] = 9999
    with pytest.raises(ValueError, match=r"y_train\[5\] is 9999"):
        arrays(tmp_path, x_train=x, y_train=y)


@pytest.mark.parametrize("train", ["x", "x_train", "xtrain"])
@pytest.mark.parametrize("test", ["x_test", "xtest", "x_holdout"])
def test_a_files_test_arrays_are_never_passed_over(train, test, tmp_path):
    x = RNG.normal(size=(30, 4))
    parts = {train: x[:20], test: x[20:]}
    data = arrays(tmp_path, **parts, **{name.replace("x", "y"): 2 * v for name, v in parts.items()})
    assert np.array_equal(data.splits["test"][0][:, 0], x[20:])


def test_a_copy_in_single_precision_is_not_scored(tmp_path):
    x = RNG.normal(size=(50, 4))
    test = np.concatenate([x[:5], x[40:]]).astype("f4")
    data = arrays(tmp_path, x_train=x[:40], y_train=x[:40], x_test=test, y_test=test)
    assert np.array_equal(data.splits["test"][0][:, 0], test[5:])


@pytest.mark.parametrize("missing", ["", "nan"])
def test_a_missing_label_in_an_array_is_no_class(missing, tmp_path):
    with pytest.raises(ValueError, match="where a label is missing"):
        arrays(tmp_path, x=RNG.normal(size=(30, 4)), y=["a", "b", missing] * 10)


def test_columns_become_quaternions_and_words_become_classes(tmp_path):
    kinds = ["NA", "average", "None"] * 10  # which a table's reader may take for gaps or a footer
    rows = [[n, f"{n},5", -n, 2 * n, kind] for n, kind in enumerate(kinds)]
    data = table(tmp_path, [[*"abct", "kind"], *rows], [["c", "a", "b"], ["t"]], "kind")
    x, y = served(data.predict_dataloader())
    assert x.tolist() == [[[0, -n, n, n + 0.5], [2 * n, 0, 0, 0]] for n in range(30)]
    assert [data.classes[n] for n in y] == kinds
    assert (data.in_features, data.num_classes) == (2, 3)


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("ax ay az gx gy gz", [[0, 1, 2, 3], [0, 4, 5, 6]]),
        ("q_w q_x q_y q_z acc_x acc_y acc_z", [[1, 2, 3, 4], [0, 5, 6, 7]]),
        ("age mass height pulse heat dose", [[1, 2, 3, 4], [5, 6, 0, 0]]),
    ],
)
def test_a_flat_list_is_grouped_by_sensor_or_else_packed(names, expected, tmp_path):
    names = names.split()
    rows = [[*range(1, len(names) + 1), kind] for kind in ["sit", "run"] * 10]
    data = table(tmp_path, [[*names, "kind"], *rows], names, "kind")
    assert served(data.predict_dataloader())[0][0].tolist() == expected


def test_packed_inputs_have_no_directions_to_keep():
    with pytest.raises(ValueError, match="a list for each sensor"):
        TableDataModule("a.csv", [*range(6)], "kind", scaling="length")


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_with_one_column_of_numbers_keeps_its_names(order, tmp_path):
    rows = [["heat", "kind"], *([n, ["bolt", "nut"][n % 2]] for n in range(20))]
    data = table(tmp_path, [row[::order] for row in rows], ["heat"], "kind")
    x, y = served(data.predict_dataloader())
    assert (x[:, 0, 0].tolist(), y.tolist()) == ([*range(20)], [0, 1] * 10)


@pytest.mark.parametrize("value", ["", "about 3", "unknown"])
def test_a_bad_first_value_in_the_only_column_of_numbers_is_not_skipped(value, tmp_path):
    rows = [["kind", "heat"], ["nut", value], *([["bolt", "nut"][n % 2], n] for n in range(20))]
    with pytest.raises(ValueError, match="line 2, column 'heat'"):
        table(tmp_path, rows, ["heat"], "kind")


def test_splits_ask_for_setup():
    with pytest.raises(KeyError, match=r"call setup\(\) first"):
        TableDataModule("a.csv", [0], 1).splits["train"]


def test_an_accent_makes_one_class_however_it_is_encoded(tmp_path):
    rows = [[n, 0, -n, kind] for n, kind in enumerate(["caf\u00e9", "cafe\u0301", "tea"] * 10)]
    data = table(tmp_path, [[*"xyz", "kind"], *rows], [*"xyz"], "kind")
    assert data.classes == ["caf\u00e9", "tea"]
    assert served(data.predict_dataloader())[1].tolist() == [0, 0, 1] * 10


@pytest.mark.parametrize("slip", ["Tea", "tea.", "\uff54ea"])
def test_classes_that_look_alike_are_one_or_two_as_the_user_says(slip, tmp_path):
    rows = [[*"xyz", "kind"], *([n, 0, -n, k] for n, k in enumerate([slip, "tea", "milk "] * 10))]
    with pytest.raises(ValueError, match=r"look alike.*lookalikes"):
        table(tmp_path, rows, [*"xyz"], "kind")
    merged = table(tmp_path, rows, [*"xyz"], "kind", lookalikes="merge")
    assert sorted(merged.splits["predict"][1].bincount().tolist()) == [10, 20]
    kept = table(tmp_path, rows, [*"xyz"], "kind", lookalikes="keep")
    assert sorted(kept.classes) == sorted([slip, "tea", "milk"])


def test_windows_cross_neither_labels_nor_people_and_people_no_splits(tmp_path):
    rows = [[n, n // 20, 0, "sit" if n % 20 < 7 else "run", f"p{n // 20}"] for n in range(200)]
    header = [*"xyz", "kind", "who"]
    data = table(tmp_path, [header, *rows], [*"xyz"], "kind", window=5, split_by="who")
    x, _ = served(data.predict_dataloader())
    starts = [20 * person + offset for person in range(10) for offset in (0, 7, 12)]
    assert x[:, 0, :, 1].tolist() == [list(range(start, start + 5)) for start in starts]
    people = [data.splits[split][0][..., 2].unique().tolist() for split in SPLITS]
    assert all(people)
    assert sorted(person for part in people for person in part) == list(range(10))


@pytest.mark.parametrize(
    ("last", "inputs", "message"),
    [
        ([1, 2, 3, ""], [*"xyz"], "line 12.*label is missing"),
        ([1, 2, 3, "#REF!"], [*"xyz"], "line 12.*label is missing"),
        ([1, "oops", 3, "a"], [*"xyz"], "line 12"),
        ([1, 2, 3, "a"], ["x", "y", "w"], "inputs: .* no column 'w'"),
        ([1, 2, 3, "a"], ["x", "y", "kind"], "kind"),
    ],
)
def test_a_bad_table_is_refused(last, inputs, message, tmp_path):
    rows = [[*"xyz", "kind"], *([n, 1, 2, "ab"[n % 2]] for n in range(10)), last, [0, 0, 0, "b"]]
    with pytest.raises(ValueError, match=message):
        table(tmp_path, rows, inputs, "kind")


def numbered(count):
    return [[*"xyz", "kind"], *([n, 0, -n, "ab"[n % 2]] for n in range(count))]


def test_a_checkpoint_refuses_its_inputs_in_another_order_or_width(tmp_path):
    state = table(tmp_path, numbered(40), [*"xyz"], "kind").state_dict()
    with pytest.raises(ValueError, match="trained on the inputs"):
        table(tmp_path, numbered(40), [*"zyx"], "kind").load_state_dict(state)
    six, five = (arrays(tmp_path, x=RNG.random((40, n)), y=RNG.random(40)) for n in (6, 5))
    with pytest.raises(ValueError, match="6 numbers a row, not 5"):
        five.load_state_dict(six.state_dict())


def test_a_state_that_is_already_in_use_causes_no_second_reading(tmp_path):
    state = table(tmp_path, numbered(40), [*"xyz"], "kind").state_dict()
    unlabelled = table(tmp_path, [row[:3] for row in numbered(5)], [*"xyz"], "kind")
    unlabelled.load_state_dict(state)
    (tmp_path / "a.csv").unlink()
    unlabelled.load_state_dict(state)  # as Lightning does after the command has
    assert served(unlabelled.predict_dataloader())[0][:, 0, 1].tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize("words", ["train valid test", "training dev testing"])
def test_arrays_may_name_their_splits_in_any_usual_words(tmp_path, words):
    parts = {word: np.full((3, 1, 4), n) for n, word in enumerate(words.split())}
    np.savez(tmp_path / "a.npz", **{f"{a}_{word}": x for word, x in parts.items() for a in "xy"})
    splits = set_up(ArrayDataModule(tmp_path / "a.npz")).splits
    assert [splits[name][0].unique().item() for name in ("train", "val", "test")] == [0, 1, 2]
