import csv
import itertools

import numpy as np
import pandas as pd
import pytest
import torch

from qtorch._core.csv_writer import write_csv

TEXTS = [
    "".join(letters) + "x"
    for length in range(4)
    for letters in itertools.product("=+-@\t\r\n ;,'\"a", repeat=length)
]


def rows(file, delimiter=","):
    with file.open(encoding="utf-8-sig", newline="") as stream:
        return list(csv.reader(stream, delimiter=delimiter))


@pytest.mark.parametrize("delimiter", ",;\t")
def test_no_cell_is_a_formula_whatever_the_separator(tmp_path, delimiter):
    write_csv(file := tmp_path / "a.csv", {"=first": TEXTS, "a;@b": np.array(TEXTS)})
    cells = [cell.lstrip(" ") for row in rows(file, delimiter) for cell in row]
    assert len(cells) > len(TEXTS)
    assert not [cell for cell in cells if cell.startswith(tuple("=+-@\t\r"))]


def test_labels_stay_distinct_and_harmless_ones_unchanged(tmp_path):
    plain = ["-1", "+2.5", "-1e-3", "a-b", "x=1", "a, -b", "it's", "'quoted'", "été", "two\nlines"]
    labels = [*plain, *TEXTS, "caf\udce9.png", "caf\udce8.png", "a\0b", "a\0c", "-1+1"]
    write_csv(file := tmp_path / "a.csv", {"label": labels, "row": range(len(labels))})
    found = pd.read_csv(file)
    assert found.label[: len(plain)].tolist() == plain
    assert found.label.nunique() == len(labels)
    assert found.row.tolist() == list(range(len(labels)))
    assert found.label.iloc[-1] == "'-1+1"


@pytest.mark.parametrize(("name", "start"), [("u", b"u,"), ("é", b"\xef\xbb\xbf\xc3\xa9,")])
def test_numbers_keep_every_digit_and_only_accents_bring_a_byte_order_mark(tmp_path, name, start):
    wide = np.random.default_rng(0).normal(size=40) * 10.0 ** np.arange(-20, 20)
    narrow, file = torch.from_numpy(wide).float(), tmp_path / "a.csv"
    write_csv(file, {name: wide[:9], "v": narrow[:9]})
    write_csv(file, {name: wide[9:], "v": narrow[9:]}, append=True)
    found = np.array(rows(file)[1:], float)
    assert np.array_equal(found[:, 0], wide)
    assert np.array_equal(found[:, 1].astype("f"), narrow)
    assert file.read_bytes().startswith(start)
