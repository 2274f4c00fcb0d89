"""Dates from time axes and file names, as whole seconds since 1970 in the file's own calendar."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cache

import cftime
import numpy as np

HOUR = 3600
DAY = 86400
GREGORIAN = "proleptic_gregorian"

_EPOCH = "seconds since 1970-01-01"
_SECONDS = {
    "ns": 1e-9,
    "na": 1e-9,
    "mic": 1e-6,
    "mil": 1e-3,
    "s": 1,
    "min": 60,
    "h": HOUR,
    "d": DAY,
}
_CALENDARS = {"365_day": "noleap", "366_day": "all_leap", "gregorian": "standard", "": "standard"}
_SINCE = re.compile(
    r"(?P<unit>[a-z]+) +since +(?P<y>\d{1,4})-(?P<m>\d\d?)(?:-(?P<d>\d\d?))?"
    r"(?:[ t_]+(?P<H>\d\d?)(?::(?P<M>\d\d?)(?::(?P<S>\d\d?)(?:\.\d*)?)?)?)?"
    r" *(?:z|utc|gmt)? *(?:(?P<sign>[+-]?)(?P<zh>\d\d?)(?::?(?P<zm>\d\d))?)?"
)
_CODES = {"Y": "(?:1[89]|2[0-2])\\d\\d", "j": "\\d{3}", **dict.fromkeys("mdHM", "\\d\\d")}
_DAYS_IN_NAMES = ("%Y%m%d", "%Y-%m-%d", "%Y.%m.%d", "%Y_%m_%d")
_MONTHS_IN_NAMES = ("%Y%m", "%Y-%m", "%Y.%m", "%Y_%m")


@dataclass(frozen=True, eq=False)
class Times:
    """The stamps of one file.

    Attributes:
        bounds: `(step, 2)`, where the file gives them.
        utc_offset: Seconds by which the stamps are ahead of UTC.
    """

    seconds: np.ndarray
    calendar: str = GREGORIAN
    bounds: np.ndarray | None = None
    utc_offset: int = 0


def decode(values: np.ndarray, units: str, calendar: str) -> Times:
    """Read a time axis: CF numbers, YYYYMMDD numbers or text. Raises ValueError if it is none."""
    if values.dtype.kind == "M":
        return Times(values.astype("datetime64[s]").astype(np.int64))
    if values.dtype.kind in "SUO":
        return _from_text(values)
    if not np.isfinite(values).all() or np.abs(values).max() > 1e19:
        raise ValueError("some of its values are missing")
    if "since" not in units.lower():
        return _from_digits(values)
    if not (since := _SINCE.fullmatch(units.strip().lower())):
        raise ValueError(f"its units '{units}' are not understood")
    calendar = _CALENDARS.get(calendar.lower(), calendar.lower())
    year, month, day = int(since["y"]), int(since["m"]), int(since["d"] or 1)
    if since["unit"].startswith(("month", "year")):
        count = np.floor(values * (12 if since["unit"][0] == "y" else 1) + 1e-3).astype(np.int64)
        # Such axes count months of the real calendar, whatever they say of its days.
        return Times(month_starts(count + (year - 1970) * 12 + month - 1, GREGORIAN))
    size = next((s for key, s in _SECONDS.items() if since["unit"].startswith(key)), None)
    if size is None:
        raise ValueError(f"its units '{units}' are not understood")
    hour, minute, second = (int(since[key] or 0) for key in "HMS")
    origin = cftime.datetime(year, month, day, hour, minute, second, calendar=calendar)
    exact = float(cftime.date2num(origin, _EPOCH, calendar)) + values.astype(np.float64) * size
    if exact.min() < -900 * 366 * DAY or exact.max() > 1000 * 366 * DAY:
        raise ValueError("its dates lie outside the years 1070 to 2970")
    # float32 days since 1900 are only good to minutes; a hair before midnight is still midnight.
    noise = 2 * np.spacing(np.abs(values)) * size if values.dtype == np.float32 else 0
    hours = np.round(exact / HOUR) * HOUR
    seconds = np.where(np.abs(exact - hours) <= noise, hours, np.round(exact / 60) * 60)
    if (np.abs(exact % DAY - (DAY - 1)) < 0.1).all():  # 23:59:59 is meant to lie in its day
        seconds = np.floor(exact / 60) * 60
    # From 1901 to 2099 Julian dates, taken as labels, run exactly like ours.
    alike = calendar == "julian" and exact.min() > -69 * 365 * DAY and exact.max() < 129 * 365 * DAY
    offset = int(since["zh"] or 0) * HOUR + int(since["zm"] or 0) * 60
    return Times(
        seconds.astype(np.int64),
        GREGORIAN if alike or calendar == "standard" else calendar,
        utc_offset=-offset if since["sign"] == "-" else offset,
    )


def _from_text(values: np.ndarray) -> Times:
    if values.dtype == "S1":
        values = np.array([b"".join(row) for row in np.atleast_2d(values)])
    texts = [text.strip().replace("_", "T").rstrip("Z") for text in values.astype(str).ravel()]
    if all(text.isdigit() for text in texts):
        return _from_digits(np.array(texts, np.int64))
    if not all(re.match(r"\d{4}-\d\d", text) for text in texts):
        raise ValueError("its dates are not all written year first")
    return Times(np.array(texts, "datetime64[s]").astype(np.int64))


def _from_digits(values: np.ndarray) -> Times:
    whole = np.floor(values).astype(np.int64).ravel()
    form = {6: "%Y%m", 8: "%Y%m%d", 10: "%Y%m%d%H"}.get(len(str(whole[0])))
    found = [date_in(str(number), [form]) if form else None for number in whole]
    if None in found:
        raise ValueError("it has no units such as 'days since 2000-01-01'")
    part = np.round((values.ravel() - whole) * 1440).astype(np.int64) * 60
    return Times((np.array([date[0] for date in found if date]) + part).reshape(values.shape))


def date_in(name: str, forms: str | Sequence[str] | None = None) -> tuple[int, str | None] | None:
    """The one date in a name, and "month" if it has no day. None if there is none, or several."""
    given = [forms] if isinstance(forms, str) else forms
    for group in [[form] for form in given] if given else (_DAYS_IN_NAMES, _MONTHS_IN_NAMES):
        # Without a stated form, "2020.01.3" is more likely a pentad than a month.
        end = r"(?![._-]\d)" if group is _MONTHS_IN_NAMES else ""
        matches = [match for form in group for match in _pattern(form, end).finditer(name)]
        dates = {date for match in matches if (date := _date(match.groupdict()))}
        if dates:
            return dates.pop() if len(dates) == 1 else None
    return None


@cache
def _pattern(form: str, end: str) -> re.Pattern[str]:
    body = re.sub("%(.)", lambda code: f"(?P<{code[1]}>{_CODES[code[1]]})", re.escape(form))
    before = r"(?<!\d)" if form.startswith("%") else ""
    after = r"(?!\d)" if form[-2] == "%" else ""
    return re.compile(before + body + after + end)


def _date(parts: dict[str, str]) -> tuple[int, str | None] | None:
    year, month, day, ordinal = (int(parts.get(code, 1)) for code in "Ymdj")
    try:
        date = datetime(year, month, day, int(parts.get("H", 0)), int(parts.get("M", 0)))
    except ValueError:
        return None
    date += timedelta(ordinal - 1)
    if date.year != year:
        return None
    step = None if "d" in parts or "j" in parts else "month" if "m" in parts else "year"
    return int((date - datetime(1970, 1, 1)).total_seconds()), step


def months_of(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """The month that holds each instant, counted from January 1970."""
    if calendar == GREGORIAN:
        return seconds.astype("datetime64[s]").astype("datetime64[M]").astype(np.int64)
    days, inverse = np.unique(seconds // DAY, return_inverse=True)
    dates = cftime.num2date(days * DAY, _EPOCH, calendar)
    return np.array([(date.year - 1970) * 12 + date.month - 1 for date in dates], np.int64)[inverse]


def month_starts(months: np.ndarray, calendar: str) -> np.ndarray:
    """The first instant of each month, counted from January 1970."""
    if calendar == GREGORIAN:
        return months.astype("datetime64[M]").astype("datetime64[s]").astype(np.int64)
    unique, inverse = np.unique(months, return_inverse=True)
    dates = [cftime.datetime(1970 + m // 12, m % 12 + 1, 1, calendar=calendar) for m in unique]
    return np.array([cftime.date2num(date, _EPOCH, calendar) for date in dates], np.int64)[inverse]


def span_of(seconds: np.ndarray, calendar: str, months: int = 1) -> np.ndarray:
    """Seconds in the month, or with `months=12` the year, that holds each instant."""
    first = months_of(seconds, calendar) // months * months
    return month_starts(first + months, calendar) - month_starts(first, calendar)


def labels(seconds: np.ndarray, calendar: str) -> np.ndarray:
    """The real dates with the same year, month, day and hour; NaT for the likes of 30 February."""
    months = months_of(seconds, calendar)
    real = seconds - month_starts(months, calendar) + month_starts(months, GREGORIAN)
    exists = months_of(real, GREGORIAN) == months
    return np.where(exists, real.astype("datetime64[s]"), np.datetime64("NaT", "s"))


def show(second: int, calendar: str) -> str:
    """An instant as text, for messages."""
    date = cftime.num2date(int(second), _EPOCH, calendar)
    return date.strftime("%Y-%m-%d %H:%M").removesuffix(" 00:00")
