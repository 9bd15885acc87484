"""A logger's code for a lost reading is never taken for one, and a violent signal still is."""

import re

import numpy as np
import pandas as pd
import pytest

from qtorch.data import read_recording
from qtorch.forecast import compare
from qtorch.lightning import RecordingDataModule, TableDataModule


def signal(rows=200):
    noise = np.random.default_rng(0).normal(0, 0.05, (rows, 3))
    return (np.sin(np.arange(rows)[:, None] / [4, 7, 11]) + noise).round(4)


def saved(folder, values):
    table = pd.DataFrame(values, columns=[*"xyz"]).assign(kind=[*"ab"] * (len(values) // 2))
    table.to_csv(path := folder / "log.csv", index=False)
    return path


@pytest.mark.parametrize("rows", [[60], [60, 61, 150], range(60, 190)], ids=len)
@pytest.mark.parametrize(
    "code", [-9999, -999.9, -999.25, -99, 88888, -32768, 4294967295, -6999, -12345, 9.96921e36]
)
def test_a_code_is_refused_and_the_quoted_option_fills_it(code, rows, tmp_path):
    values, rows = signal(), list(rows)
    values[rows, 1] = code
    np.save(narrow := tmp_path / "log.npy", values.astype(np.float32))
    others = np.setdiff1d(range(200), rows)
    right = np.interp(range(200), others, values[others, 1])
    for path, place in ((saved(tmp_path, values), "line 62, column 'y'"), (narrow, "row 60")):
        with pytest.raises(ValueError, match=f"{place}.*keep_outliers") as refusal:
            read_recording(path, interpolate=True)
        missing = float(re.search("give (.*) to the missing", str(refusal.value))[1])
        filled = read_recording(path, missing=missing, interpolate=True)
        np.testing.assert_allclose(filled[:, 2], right, atol=1e-6)
        kept = read_recording(path, keep_outliers=True)
        np.testing.assert_allclose(kept[:, 1:], values, rtol=1e-7)


def test_one_code_hides_no_other(tmp_path):
    values = signal()
    values[[5, 9, 12], 0], values[:, 2] = [-9999, -8888, 9999], -999
    with pytest.raises(ValueError, match="give -9999, -8888, -999, 9999 to"):
        read_recording(saved(tmp_path, values), missing=-9999, interpolate=True)


def test_every_reader_of_tables_refuses_a_code(tmp_path):
    values = signal()
    values[60, 1] = -9999
    path = saved(tmp_path, values)
    for read in (
        lambda: compare(path),
        lambda: compare(values),
        RecordingDataModule(path).setup,
        TableDataModule(path, [*"xyz"], "kind").setup,
    ):
        with pytest.raises(ValueError, match="-9999 stands apart"):
            read()


def test_violent_or_stepped_signals_are_readings(tmp_path):
    quiet, time = 0.01 * signal()[:, 0], np.arange(200)
    ringing = 5e4 * np.exp(-(time - 120) / 3) * np.cos(time) * (time >= 120)
    columns = {
        "an impact": quiet + ringing,
        "a clipped impact": (100 * quiet + ringing).clip(-32768, 32767),
        "a spike of 100 deviations": quiet + 100 * quiet.std() * (time == 77),
        "a step": quiet + 1000 * (time > 190),
        "a motor that stops": (3000 + quiet) * (time < 150),
        "a switch": 255.0 * (time % 50 == 0),
        "a count that passes 9999": 9900.0 + time,
        "heavy tails": np.random.default_rng(0).standard_t(2, 200),
    }
    for name, column in columns.items():
        values = np.c_[signal()[:, :2], column]
        got = read_recording(saved(tmp_path, values), [*"xyz"])
        np.testing.assert_allclose(got[:, 1:], values, err_msg=name)
