"""Dates and times of day as seconds, in each way that they can be read."""

import io
import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

Column = NDArray[np.float64]

DAY = 86_400
#: Each calendar field's names, and its largest value.
FIELDS = {
    "year": (r"year|yr|yy|yyyy", 2200),
    "month": (r"month|mon?|mm", 12),
    "day": (r"day|dd|dy", 31),
    "doy": (r"doy|day of year|julian day|jday|day", 366),
    "hour": (r"hours?|hr|hh", 24),
    "minute": (r"minutes?|min|mn|mi|mm", 60),
    "second": (r"seconds?|secs?|ss", 61),
    "ms": (r"ms|msec|milliseconds?", 1000),
}
_ORDERS: list[Any] = [{}, {"dayfirst": True}, {"yearfirst": True}]
_ORDERS += [{"format": "%b-%y"}, {"format": "%G-W%V-%u"}]
_SECONDS = {"hour": 3600, "minute": 60, "second": 1, "ms": 1e-3}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = f"({'|'.join(_MONTHS)})[a-z]*"
_DATE = re.compile(
    rf"\d+([-/.])\d\d?\1\d+|^\d{{4}}([-/]\d\d|-?q\d)$|^\d\d?/\d{{4}}$|^\d{{8}}[ t_:-]\d{{4}}|"
    rf"\d[-/. ]*{_MONTH}|{_MONTH}[-/., ]+\d|^\d{{4}}-?w\d\d",
    re.IGNORECASE,
)
# What stands before a time of day, the time, and what stands after it.
_AROUND_TIME = re.compile(r"^([^:\n]*?)T?(?:(\d\d?(?::\d\d?){1,2}(?:[.,:]\d+)?)(.*))?$", re.M)
_TIME = re.compile(r"(?<![\w:])T?\d\d?:\d\d|\dT\d\d:\d\d")
_YEARLESS = re.compile(
    rf"([a-z]+,? )?({_MONTH}[-/. ]+\d\d?|\d\d?[-/. ]*{_MONTH}),? \d\d?:[^ ]*( \D*)?"
    rf"|\d\d?[-. ]+{_MONTH}|{_MONTH} \d\d?",  # but Sep-22 is a month
    re.IGNORECASE,
)
# Other spellings, and the usual one for each.
_SPELLINGS = {
    # 20240131_2359 or 2024-01-31_23-59-59, as in the names of files
    r"^(\d{4})(\W?)(\d\d)\2(\d\d)[ T_:-](\d\d)[-.]?(\d\d)[-.]?(\d\d)": r"\1-\3-\4 \5:\6:\7",
    r"^(\d{4})(\d\d)(\d\d)[ T_:-](\d\d)(\d\d)$": r"\1-\2-\3 \4:\5",
    r"(\d) (\d\d?)\.(\d\d)\.(\d\d)$": r"\1 \2:\3:\4",
    r"(\.\d{4}) (\d\d?)\.(\d\d)$": r"\1 \2:\3",
    r"^(\d{4})-?W(\d\d)$": r"\1-W\2-1",
    r"(?<=[\d)Z]) ?[(\[][^\d)\]]+[)\]]$": "",  # a zone's name after its offset
    r"(?i)(:\d\d[.\d]*)\s?([ap])(\.?\sm\.?)?$": r"\1 \2m",
    r"(?:上午|午前|오전) ?([\d:.]+)$": r"\1 AM",
    r"(?:下午|午後|오후) ?([\d:.]+)$": r"\1 PM",
}
_ZONE_NAME = re.compile(r"\b(?![AP]M\b)(?:[A-Z]{1,4}T|UTC|ME?S?Z)\b")


def is_date(cell: str) -> bool:
    return _DATE.search(cell) is not None


def has_year(cell: str) -> bool:
    return is_date(cell) and not _YEARLESS.fullmatch(cell)


def is_time(cell: str) -> bool:
    return _TIME.search(cell) is not None


def is_dotted_time(cell: str) -> bool:
    return re.fullmatch(r"([01]?\d|2[0-3])(\.[0-5]\d){2}", cell) is not None


def is_duration(cell: str) -> bool:
    return re.fullmatch(r"-?[\d.]+ ?([nuµm]?s|sec|min|h)", cell) is not None


def of_stamps(stamps: Any) -> Column:
    """Seconds since the first midnight, of anything that pandas holds as times or durations."""
    index = pd.Index(stamps)
    index = index.to_timestamp() if isinstance(index, pd.PeriodIndex) else index
    if isinstance(index, pd.DatetimeIndex):
        index = index - index.min().normalize() if index.notna().any() else index - index
    return np.asarray(index / pd.Timedelta(seconds=1), np.float64)


def of_text(cells: "pd.Series[str]") -> Iterator[Column]:
    """Dates, times of day or both. Dates are read with the month, the day and the year first."""
    sample = cells.iloc[:: len(cells) // 199 + 1].tolist()
    for spelling, usual in _SPELLINGS.items():
        if any(map(re.compile(spelling).search, sample)):
            cells = cells.str.replace(re.compile(spelling), usual, regex=True)
    if cells.head(100).str.match(r"\d{4}-\d\d-\d\d|$").all():
        stamps = pd.to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
        if stamps.count() > 0.9 * (cells != "").sum():
            yield of_stamps(stamps)
            return
    text = "\n".join(cells.tolist())
    parts = _AROUND_TIME.findall(text)
    if len(parts) != len(cells):  # a cell is of several lines, or has a colon before its time
        parts = [(_AROUND_TIME.findall(cell) or [("", "", "")])[0] for cell in cells.tolist()]
    times = _times_of_day([time for _, time, _ in parts])
    # The slow, flexible parser sees each date only once.
    codes, days = pd.factorize(np.array([f"{day}\n{rest}" for day, _, rest in parts], object))
    if twelve_hours := any(re.search(r"\n.*[ap]\.?m", day, re.IGNORECASE) for day in days):
        times %= DAY / 2
    noon = " 12:00:00" if twelve_hours else " 00:00:00"
    if not any(is_date(day.replace("\n", " ").strip()) for day in days[:100]):
        yield times + _without_dates(days)[codes]
        return
    timed = np.isfinite(times).any()
    whole = [
        _ZONE_NAME.sub("", day.replace("\n", noon * int(timed))).strip("[] ")
        if is_date(day)
        else ""
        for day in days
    ]
    whole = [f"{day} 2001" if _YEARLESS.fullmatch(" ".join(day.split())) else day for day in whole]
    for order in _ORDERS:
        with warnings.catch_warnings(action="ignore"):  # of names of time zones
            dates = pd.to_datetime(whole, **{"format": "mixed", **order}, utc=True, errors="coerce")
        # Spreadsheets leave out the time at midnight.
        yield of_stamps(dates)[codes] + np.nan_to_num(times)


def _times_of_day(times: list[str]) -> Column:
    """Of ``h:m``, ``h:m:s``, ``h:m:s:ms`` and ``m:s.f``."""
    text = "\n".join(["0:0:0:0", *times, ""]).replace(",", ".")
    fields = pd.read_csv(io.StringIO(text), sep=":", header=None, skip_blank_lines=False)
    first, second, third, fourth = fields.to_numpy(np.float64)[1:].T
    if np.isnan(third).all() and "." in text:
        return 60 * first + second
    return 3600 * first + 60 * second + np.nan_to_num(third) + np.nan_to_num(fourth) / 1000


def _without_dates(days: NDArray[Any]) -> Column:
    """What the words around a time add to it: ``PM``, or the ``2 days`` of a duration."""
    counts = [re.match(r"(-?\d+) days?", day) for day in days]
    afternoon = [re.search(r"\n.*p\.?m", day, re.IGNORECASE) is not None for day in days]
    return DAY * (np.array([int(n[1]) if n else 0 for n in counts]) + np.array(afternoon) / 2)


def of_month_names(cells: "pd.Series[Any]") -> Column | None:
    """From 1 to 12, if the column has such."""
    if not re.fullmatch(_MONTH, str(cells.iloc[0]), re.IGNORECASE):
        return None
    numbers = {name: number for number, name in enumerate(_MONTHS, 1)}
    months = np.asarray(cells.astype(str).str[:3].str.lower().map(numbers), np.float64)
    return None if np.isnan(months).any() else months


def of_fields(fields: Mapping[str, Column]) -> Column:
    """Of columns such as year, month, day and hour. Without a year, it is taken for a leap year."""
    seconds: Any = sum(fields[name] * unit for name, unit in _SECONDS.items() if name in fields)
    if fields.keys() <= _SECONDS.keys():  # a time of day, which a date in another column may join
        return np.asarray(seconds, np.float64)
    year: Any = fields.get("year", 2000)
    months = (year + 2000 * (year < 100) - 1970) * 12 + fields.get("month", 1) - 1
    days = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(np.float64)
    return (days + 0 * months + fields.get("day", fields.get("doy", 1)) - 1) * DAY + seconds


def of_digits(numbers: Column) -> Iterator[tuple[Column, bool]]:
    """Numbers such as 20240131 or 235959, in each layout that fits, and whether it has a date."""
    calendar = ("year", "month", "day", "hour", "minute", "second")
    least, most = np.nanmin(numbers), np.nanmax(numbers)
    for layout in (*(calendar[:count] for count in range(2, 7)), calendar[3:], calendar[3:5]):
        rest, fields = numbers, {}
        year = least / 100 ** (len(layout) - 1)
        is_short = len(layout) in (3, 6) and 10 < year < 100
        if layout[0] == "year" and not (1800 <= year <= 2200 or is_short):
            continue
        if not 0 <= most / 100 ** (len(layout) - 1) < FIELDS[layout[0]][1] + 1:
            continue
        for name in layout[:0:-1]:
            rest, fields[name] = np.divmod(rest, 100)
        has_zero = any((fields[name] < 1).any() for name in fields.keys() & {"month", "day"})
        if not (has_zero or any((part > FIELDS[name][1]).any() for name, part in fields.items())):
            yield of_fields({**fields, layout[0]: rest}), layout[0] == "year"
