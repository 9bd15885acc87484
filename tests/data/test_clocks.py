"""Reading a table's clock."""

import numpy as np
import pandas as pd
import pytest

from qtorch.data._clocks.reading import read_clock
from qtorch.data._table import frame_table

# Hours since a start, with five missing. They pass midnights, a month's end and a year's.
HOURS = np.r_[:90, 95:200]
WHEN = pd.Timestamp("2023-12-28 20:00") + pd.to_timedelta(HOURS, "h")
SECONDS = pd.Timestamp("2024-02-29 23:58:30") + pd.to_timedelta(HOURS, "s")
FAST = pd.Timestamp("2024-03-01 23:59:55") + pd.to_timedelta(HOURS * 50, "ms")
DAYS = pd.Timestamp("2024-01-01") + pd.to_timedelta(HOURS, "D")
SPRING = pd.Timestamp("2024-03-28", tz="Europe/Berlin") + pd.to_timedelta(HOURS, "h")
NOISE = np.random.default_rng(0).normal(size=(len(HOURS), 3))


def clock_of(columns, index=None, after=False):
    signal = pd.DataFrame(NOISE, columns=[*"xyz"])
    parts = [pd.DataFrame({name: list(cells) for name, cells in columns.items()}), signal]
    frame = pd.concat(parts[::-1] if after else parts, axis=1)
    channels = [frame.columns.get_loc(name) for name in "xyz"]
    return read_clock(frame_table(frame if index is None else frame.set_axis(index)), channels)


def digits(stamps, layout):
    return stamps.strftime(layout).astype(float)


CLOCKS = {
    "seconds": {"t": HOURS / 100},
    "nanoseconds": {"timestamp": 1_700_000_000_000_000_001 + 100 * HOURS},
    "stamps": {"when": WHEN},
    "durations": {"since": pd.to_timedelta(HOURS, "h")},
    "durations as text": {"since": pd.to_timedelta(HOURS, "h").astype(str)},
    "offsets": {"when": SPRING.astype(str)},
    "zones": {"when": SPRING},
    "offsets after a slash": {"when": SPRING.strftime("%d/%m/%Y %H:%M %z")},
    "day first": {"when": WHEN.strftime("%d.%m.%Y %H:%M")},
    "month first": {"when": WHEN.strftime("%m/%d/%y %I:%M:%S %p")},
    "days first": {"when": DAYS.strftime("%d/%m/%Y")},
    "year first": {"when": DAYS.strftime("%y/%m/%d")},
    "names of months": {"when": WHEN.strftime("%d-%b-%Y %H:%M:%S")},
    "ctime": {"when": WHEN.strftime("%a %b %d %H:%M:%S UTC %Y")},
    "two columns": {"a": WHEN.strftime("%d/%m/%Y"), "b": WHEN.strftime("%H:%M")},
    "dates and times": {"a": WHEN.date, "b": WHEN.time},
    "date and hour": {"date": WHEN.strftime("%Y-%m-%d"), "hour": WHEN.hour},
    "midnight": {"clock": FAST.strftime("%H:%M:%S,%f")},
    "twelve hours": {"clock": SECONDS.strftime("%I:%M:%S %p")},
    "minutes": {"clock": FAST.strftime("%M:%S.%f")},
    "fields": {"YY": WHEN.year, "MM": WHEN.month, "DD": WHEN.day, "hh": WHEN.hour},
    "day of year": {"year": WHEN.year, "doy": WHEN.day_of_year, "hour": WHEN.hour},
    "fields of a time": {"hh": SECONDS.hour, "mm": SECONDS.minute, "ss": SECONDS.second},
    "digits": {"TIMESTAMP_START": digits(WHEN, "%Y%m%d%H%M")},
    "digits of a time": {"utc": digits(SECONDS, "%H%M%S")},
    "digits twice": {"date": digits(WHEN, "%Y%m%d"), "time": digits(WHEN, "%H%M")},
    "fractions": {"secs": 1_700_000_000 + HOURS // 20, "nsecs": HOURS % 20 * 50_000_000},
    "a byte": {"packet": (HOURS + 200) % 256},
    "a count to 50": {"counter": HOURS % 50},
    "two bytes": {"millis": (10 * HOURS + 65_000) % 65_536},
    "beside a counter": {"record": range(len(HOURS)), "time": HOURS},
    "beside a duration": {"time": NOISE[:, 0] ** 2, "timestamp": HOURS},
}


@pytest.mark.parametrize("name", CLOCKS)
@pytest.mark.parametrize("way", [1, -1])
def test_a_clock_is_read_in_any_form(name, way):
    ticks = clock_of({key: list(cells)[::way] for key, cells in CLOCKS[name].items()}).ticks[::way]
    assert ticks[1] > ticks[0]
    assert (ticks - ticks[0]) / (ticks[1] - ticks[0]) == pytest.approx(HOURS, abs=1e-3)


@pytest.mark.parametrize("index", [WHEN, WHEN.to_period("h"), pd.Index(HOURS, name="time")])
def test_an_index_is_a_clock(index):
    ticks = clock_of({}, index).ticks
    assert (ticks - ticks[0]) / (ticks[1] - ticks[0]) == pytest.approx(HOURS)


@pytest.mark.parametrize("after", [False, True])
@pytest.mark.parametrize(
    "columns",
    [
        {"T": 30 - HOURS / 100},
        {"t": (20 + NOISE[:, 0] / 5).round(1)},
        {"ramp": -HOURS},
        {"sawtooth": HOURS % 70},
        {"steps": (NOISE[:, 0] > 0).cumsum()},
        {"step counter": (NOISE[:, 0] > 0).cumsum()},
        {"time left": 500 - HOURS},
        {"exposure time": NOISE[:, 0] ** 2},
        {"calibrated": ["2020-01-01"] * len(HOURS)},
        {"note": ["sat", "May", "1-2"] * (len(HOURS) // 3)},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_a_channel_is_no_clock(columns, after):
    assert clock_of(columns, after=after) is None
