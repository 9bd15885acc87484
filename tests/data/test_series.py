"""A recording in time: its order, its holes, several sensors in turn, and attitudes."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from qtorch.data import read_recording
from qtorch.data._options import Reading
from qtorch.data._sensors import choose_sensors
from qtorch.data._series import read_series
from qtorch.data._table import frame_table

N = 400
STEPS = np.arange(N)
START = pd.Timestamp("2024-10-27")


def random(seed=0):
    return np.random.default_rng(seed)


def waves(times=STEPS, seed=0, **others):
    values = np.sin(np.asarray(times)[:, None] / [4, 7, 11] + seed)
    values += 0.02 * random(seed).normal(size=values.shape)
    return pd.DataFrame({**others, **dict(zip("xyz", values.T, strict=True))})


def read(frame, clock=None, columns=("x", "y", "z"), mean=None):
    table = frame_table(frame)
    return read_series(table, choose_sensors(table, columns), Reading(True), clock, mean)


def holes(series):
    """The file's rows that follow a hole."""
    return series.rows[series.signal.ages == 0][1:].tolist()


def batches(sizes):
    return np.repeat(np.cumsum(sizes), sizes)[:N] + 1e-3 * STEPS


STEADY = {
    "exact": STEPS / 100,
    "stamps jitter": STEPS + random().uniform(-0.45, 0.45, N),
    "stamps cross": STEPS + random().normal(0, 0.45, N),
    "steps jitter": random().lognormal(0, 0.3, N).cumsum(),
    "stalls": np.maximum.accumulate(STEPS + 5.0 * (STEPS % 97 == 50)),
    "batches": batches([8] * N),
    "uneven batches": batches(random().integers(1, 6, N)),
    "coarse": STEPS // 10,
    "rounded": np.floor(1.11 * STEPS),
    "drift": np.linspace(1, 2.5, N).cumsum(),
    "months": pd.date_range("1990", periods=N, freq="MS"),
    "business days": pd.bdate_range("2020", periods=N + 4).delete([30, 101, 102, 250]),
}


@pytest.mark.parametrize("name", STEADY)
def test_only_a_hole_is_a_hole(name):
    frame = waves(time=STEADY[name])
    whole = read(frame)
    assert (whole.rows.tolist(), holes(whole)) == (STEPS.tolist(), [])
    assert holes(read(frame.drop(range(200, 260)))) == [200]
    assert holes(read(frame.drop(range(200, 260)), "none")) == []


def test_single_dropped_samples_are_holes():
    kept = np.flatnonzero(random().random(N) > 0.05)
    frame = waves(kept, time=kept + random().uniform(-0.1, 0.1, len(kept)))
    assert holes(read(frame)) == (np.flatnonzero(np.diff(kept) > 1) + 1).tolist()
    nights = STEPS[STEPS % 24 < 16]
    assert holes(read(waves(nights, time=nights))) == list(range(16, len(nights), 16))


ORDERS = {
    "newest first": STEPS[::-1],
    "shuffled": random().permutation(N),
    "halves swapped": np.roll(STEPS, 150),
    "a late row": np.insert(np.delete(STEPS, 100), 105, 100),
    "a part twice": np.r_[:250, 200:N],
}


@pytest.mark.parametrize("clock", [STEPS / 50, START + pd.to_timedelta(STEPS, "min")])
@pytest.mark.parametrize("name", ORDERS)
def test_rows_are_put_in_order(name, clock):
    series = read(waves(time=clock).iloc[ORDERS[name]])
    assert (ORDERS[name][series.rows].tolist(), holes(series)) == (STEPS.tolist(), [])
    assert np.array_equal(series.signal.samples[:, 0, 1:], waves())


@pytest.mark.parametrize("options", [{"header": False, "index": False}, {"index": False}, {}])
def test_a_falling_clock_is_no_channel(tmp_path, options):
    waves(t=STEPS / 10)[::-1].to_csv(tmp_path / "a.csv", **options)
    assert read_recording(tmp_path / "a.csv")[:, 1:].numpy() == pytest.approx(waves()[::-1].values)


def test_a_first_column_that_falls_evenly_under_an_unknown_name_is_in_doubt():
    with pytest.raises(ValueError, match="'aika' only ever rises or falls"):
        read(waves(aika=STEPS / 10)[::-1], columns=None)


def test_a_coarse_clock_is_reversed_but_cannot_sort():
    frame = waves(time=STEPS // 5)
    assert read(frame[::-1]).rows.tolist() == STEPS[::-1].tolist()
    with pytest.raises(ValueError, match=r"row \d+ .* out of order.* clock option"):
        read(frame.iloc[ORDERS["shuffled"]])


@pytest.mark.parametrize(
    "columns",
    [
        {"time": STEPS % 200 + random().uniform(0, 0.2, N)},
        {"time": (STEPS + 9000) * (STEPS < 200) + STEPS % 200 * (STEPS >= 200)},
        {"when": START + pd.to_timedelta(STEPS - 60 * (STEPS >= 200), "min")},
        {"station": np.repeat(["a", "b"], 200)},
        {"place": np.repeat([7, 3], 200), "Unnamed: 0": STEPS},
        {"time": STEPS % 200 * 0.3},
    ],
    ids=["restart", "reboot", "summer time ends", "a name", "a jump", "60 seconds each"],
)
def test_one_series_after_another_keeps_its_place(columns):
    frame = pd.concat([waves(range(200)), waves(range(200), 1) + 3], ignore_index=True)
    series = read(frame.assign(**columns))
    assert (series.rows.tolist(), holes(series)) == (STEPS.tolist(), [200])


@pytest.mark.parametrize("step", [3, 0.5, 0.1])
def test_a_sudden_change_of_rate_is_refused(step):
    times = np.r_[:250, 250 + step * STEPS[:150]]
    with pytest.raises(ValueError, match=r"near row 25\d .* changes its rate"):
        read(waves(times, time=times))


def test_any_column_can_be_named_as_the_clock():
    frame = waves().assign(depth=STEPS)[::-1]
    assert read(frame).rows[0] == 0
    assert read(frame, "depth").rows[0] == read(frame.set_index("depth"), "depth").rows[0] == N - 1
    with pytest.raises(ValueError, match="no clock"):
        read(frame.assign(note="a"), "note")


@pytest.mark.parametrize("every", [1, 3, 20])
@pytest.mark.parametrize(
    "told_by", [["time", "kind"], ["kind"], ["code"], ["time", "code"], ["time"], ["stamp", "kind"]]
)
def test_sensors_that_take_turns_are_refused(told_by, every):
    slow = STEPS[::every]
    both = pd.concat([waves().assign(code=1), waves(slow, 1).set_axis(slow).assign(code=4) + 2])
    both = both.sort_index(kind="stable").rename_axis("time").reset_index()
    both = both.assign(kind=np.where(both.code == 1, "acc", "mag"), stamp=range(len(both)))
    with pytest.raises(ValueError, match=r"row 1 .* take turns"):
        read(both[[*told_by, *"xyz"]], columns=None)


def test_sensors_that_read_alike_are_told_by_their_name():
    frame = pd.DataFrame(random().normal(size=(N, 3)), columns=[*"xyz"])
    for named in (
        frame.assign(device_id=STEPS % 2),
        frame.assign(time=STEPS // 2, at=[*"lr"] * 200),
    ):
        with pytest.raises(ValueError, match="take turns"):
            read(named)


@pytest.mark.parametrize("clock", [{}, {"time": STEPS}, {"time": STEPS // 25}])
@pytest.mark.parametrize(
    "label",
    [
        {"activity": np.array(["sit", "walk", "run"])[STEPS // 30 % 3]},
        {"activity": np.repeat(["sit", "walk"], N // 2)},
        {"status": random().choice(["ok", "warn"], N)},
        {"flag": (random().random(N) < 0.05).astype(int)},
        {"side": np.where(waves().x > 0, "up", "down")},
        {"id": STEPS % 16},
        {"slot": STEPS % 25},
    ],
    ids=lambda label: next(iter(label)),
)
def test_labels_and_flags_change_nothing(label, clock):
    assert holes(read(waves(**clock, **label))) == []


def test_gaps_are_filled_from_the_past_of_their_own_stretch():
    times = np.r_[:20, 40:60]
    frame = waves(times, time=times)
    frame.loc[[0, 5, 6, 20], "y"] = np.nan
    series = read(frame)
    assert series.rows.tolist() == [*range(1, 20), *range(21, 40)]
    assert series.signal.samples[3:7, 0, 2].tolist() == frame.y[[4, 4, 4, 7]].tolist()
    assert np.array_equal(series.signal.readings[:, 0, 2], frame.y[series.rows], equal_nan=True)


TURN = Rotation.from_rotvec(np.outer(0.2 * STEPS, [0.48, 0.6, 0.64]))
SMOOTH = np.c_[np.outer(np.sin(0.1 * STEPS), [0.48, 0.6, 0.64]), np.cos(0.1 * STEPS)]


def test_attitudes_get_continuous_signs_and_nothing_else_does():
    signs = np.r_[1, random().choice([-1, 1], N - 1)][:, None]
    others = random().normal(size=(N, 3)) / 100
    frame = pd.DataFrame(np.c_[others, (signs * SMOOTH).round(2), signs * 2 * SMOOTH])
    groups = [range(3), range(3, 7), range(7, 11)]
    series = read(frame, columns=groups)
    expected = np.c_[others, SMOOTH.round(2), signs * 2 * SMOOTH]
    assert np.array_equal(series.of_channels(series.signal.samples), expected)
    scattered = Rotation.from_quat(random().normal(size=(N, 4))).as_quat()
    assert np.array_equal(read(pd.DataFrame(scattered), None, range(4)).signal[0][:, 0], scattered)


def test_an_interpolated_attitude_is_the_rotation_between(tmp_path):
    written = TURN.as_quat(canonical=True)
    written[1:-1:3], written[3::6, 0] = np.nan, np.nan
    written[-1] = TURN[-1].as_quat(canonical=True)
    np.save(tmp_path / "q.npy", written)
    samples = read_recording(tmp_path / "q.npy", range(4), interpolate=True).numpy()
    assert np.array_equal(samples[np.isfinite(written)], written[np.isfinite(written)])
    assert (Rotation.from_quat(samples) * TURN.inv()).magnitude().max() < 0.02


HOURS = pd.date_range("2023-12-22", periods=N, freq="h")
SPELT = {
    "no year": HOURS.strftime("%b %d %H:%M:%S"),
    "Spanish": HOURS.strftime("%d/%m/%Y %I:%M:%S %p").str.replace("M", ". m.").str.lower(),
    "one letter": HOURS.strftime("%m/%d/%y %I:%M %p").str[:-1].str.lower(),
    "Korean": [f"{t:%Y-%m-%d} {'오전' if t.hour < 12 else '오후'} {t:%I:%M:%S}" for t in HOURS],
    "Finnish": HOURS.strftime("%d.%m.%Y %H.%M.%S"),
    "JavaScript": HOURS.strftime("%a %b %d %Y %H:%M:%S GMT+0100 (Central European Standard Time)"),
    "Java": HOURS.strftime("%Y-%m-%dT%H:%M+01:00[Europe/Paris]"),
    "with a unit": [f"{10 * n}ms" for n in STEPS],
    "digits": HOURS.strftime("%Y%m%d:%H%M"),
    "Danish": HOURS.strftime("%d.%m.%Y %H.%M"),
    "digits with a short year": HOURS.strftime("%y%m%d%H%M%S").astype(int),
    "weeks": pd.date_range("2015", periods=N, freq="7D").strftime("%G-W%V"),
    "a short year across 1969": pd.date_range("1960", periods=N, freq="MS").strftime("%m/%d/%y"),
}


@pytest.mark.parametrize("name", SPELT)
def test_times_are_read_as_programs_and_countries_spell_them(name):
    frame = waves(time=list(SPELT[name])).drop(range(300, 305))
    assert (read(frame).rows.tolist(), holes(read(frame))) == (list(range(N - 5)), [300])
    assert read(frame[::-1]).rows.tolist() == list(range(N - 5))[::-1]


@pytest.mark.parametrize(
    "fields",
    [
        {"Date": "%Y-%m-%d", "HHMM": "%H%M"},
        {"Date": "%Y-%m-%d", "time": "%H%M%S"},
        {"Date": "%Y-%m-%d", "hour": "%H", "minute": "%M"},
        {"Year": "%Y", "DOY": "%j", "HHMM": "%H%M"},
        {"YYYYMMDD": "%Y%m%d", "HH": "%H"},
        {"YY": "%y", "MM": "%m", "DD": "%d", "hh": "%H"},
        {"Date": "%m/%d/%Y", "Time": "%I:%M", "AMPM": "%p"},
        {"Year": "%Y", "MO": "%m", "DY": "%d", "HR": "%H"},
        {"Year": "%Y", "Month": "%b", "Day": "%d", "Hour": "%H"},
        {"Date": "%d/%m/%Y", "Time": "%H.%M.%S"},
        {"valid": "%Y%m%d%H%M"},
        {"Jahr": "%Y", "Monat": "%m", "Tag": "%d", "Stunde": "%H"},
    ],
    ids=",".join,
)
def test_a_clock_in_several_columns_runs_on_past_midnight_and_the_century(fields):
    stamps = pd.date_range("1999-12-22", periods=N, freq="h")
    cells = {name: stamps.strftime(form) for name, form in fields.items()}
    frame = waves(**{n: c.astype(int) if c[0].isdecimal() else c for n, c in cells.items()})
    series = read(
        frame := frame.drop(range(300, 310)), columns=[*"xyz"] if "Tag" in fields else None
    )
    assert series.channels == tuple("xyz")
    assert (series.rows.tolist(), holes(series)) == (list(range(N - 10)), [300])
    assert read(frame[::-1]).rows.tolist() == list(range(N - 10))[::-1]


def test_days_without_a_year_pass_new_year():
    days = pd.date_range("2022-09-22", periods=200).strftime("%d-%b")
    series = read(waves(range(200), date=days))
    assert (series.rows.tolist(), holes(series)) == (list(range(200)), [])


@pytest.mark.parametrize("fault", ["reset", "twelve hours"])
def test_a_clock_that_was_set_back_is_no_reason_to_sort(fault):
    stamps = pd.date_range("2024-03-05 09:00", periods=N, freq="min")
    if fault == "reset":
        frame = waves(time=stamps - pd.to_timedelta(8830 * (STEPS >= 240), "D"))
        frame.loc[240:, "x"] += 5
    else:
        frame = waves(time=stamps.strftime("%Y-%m-%d %I:%M"))
    with pytest.raises(ValueError, match=r"row 240 .* runs back.* clock option"):
        read(frame)


def test_days_in_digits_are_sorted_and_have_holes():
    stamps = pd.date_range("2024-03-05", periods=N, freq="20min")
    frame = waves(Date=stamps.strftime("%Y%m%d").astype(int), Time=stamps.strftime("%H:%M"))[:288]
    assert read(frame.iloc[np.roll(range(288), 144)]).rows.tolist() == [*np.roll(range(288), 144)]
    days = pd.date_range("2024-03-01", periods=N).strftime("%y%m%d").astype(int)
    assert holes(read(waves(date=days).drop(range(200, 210)))) == [200]


def test_days_that_were_joined_in_the_wrong_order_are_sorted():
    stamps = START + pd.to_timedelta(STEPS + 1000 * (STEPS >= 200), "min")
    series = read(waves(STEPS + 1000 * (STEPS >= 200), time=stamps).iloc[np.roll(STEPS, 200)])
    assert (series.rows.tolist(), holes(series)) == (np.roll(STEPS, 200).tolist(), [0])


def test_a_finger_named_index_is_a_channel():
    assert read(waves(index=np.cos(STEPS / 5)), columns=None).channels == ("index", *"xyz")


def test_times_that_cannot_be_read_are_no_reason_to_trust_the_order():
    frame = waves(time=[f"week {n % 52} of {2010 + n // 52}" for n in STEPS])
    with pytest.raises(ValueError, match="'time' has times such as 'week 0 of 2010'"):
        read(frame)
    assert read(frame, "none").rows.tolist() == STEPS.tolist()


def test_unix_times_are_a_clock_under_any_name():
    series = read(waves().assign(created_at=1.7e9 - 60 * STEPS), columns=None)
    assert (series.channels, series.rows.tolist()) == (tuple("xyz"), STEPS[::-1].tolist())


def test_a_log_that_writes_every_row_twice_has_each_once():
    frame = waves(time=STEPS)
    series = read(frame.loc[frame.index.repeat(2)])
    assert (series.rows // 2).tolist() == STEPS.tolist()


def test_attitudes_in_fixed_point_get_continuous_signs():
    turn = Rotation.from_rotvec(np.outer(0.1 * STEPS, [0.6, 0, 0.8]))
    right = (2**14 * turn.as_quat(scalar_first=True)).round()
    frame = pd.DataFrame(right * np.where(right[:, :1] < 0, -1, 1), columns=[*"wxyz"])
    assert np.array_equal(read(frame, columns=None).signal.samples[:, 0], right)
