"""Dates in the spellings that people use. One that can be read two ways is an error."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tpdl.errors import TpdlError
from tpdl.io.gauges.calendars import DAY, LONGEST_PART, NO_TIME, day_of_year_to_seconds, to_seconds
from tpdl.io.gauges.names import key
from tpdl.io.gauges.numbers import read_integers
from tpdl.io.gauges.table import Column, Table
from tpdl.io.table_keys import TableKeys

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    spelling: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for spelling in (name, name[:3], name[:4])
}
_CLOCK = (
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,]\d+)?)?)? ?(?P<half>[ap]m)?"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?"
)
_YEAR = r"(?P<year>[12]\d{3})"
_DAY = r"(?P<day>\d{1,2})(?:st|nd|rd|th)?"
_NAME = r"(?P<month>[a-z]{3,9})\.?"
_TIME = rf"(?:(?:t|,? |_){_CLOCK})?"
_SPELLINGS = [
    (kind, re.compile(pattern, re.IGNORECASE))
    for kind, pattern in (
        ("year first", rf"{_YEAR}[-/._ 年](?P<month>\d{{1,2}})[-/._ 月]{_DAY}日?{_TIME}"),
        ("year first", rf"{_YEAR}(?P<month>[01]\d)(?P<day>[0-3]\d)(?:\.0|{_TIME})"),
        (
            "year first",
            rf"{_YEAR}(?P<month>[01]\d)(?P<day>[0-3]\d)[t ]?(?P<hour>\d\d)"
            r"(?:(?P<minute>\d\d)(?P<second>\d\d)?)?(?P<zone>z)?",
        ),
        ("year last", rf"{_DAY}[-/. ](?P<month>\d{{1,2}})[-/. ]{_YEAR}{_TIME}"),
        ("named", rf"{_DAY}[-/. ]*{_NAME}[-/, ]*{_YEAR}{_TIME}"),
        ("named", rf"{_NAME}[-/ ]{_DAY}[-/, ]+{_YEAR}{_TIME}"),
        ("named", rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}"),
        ("month", rf"{_YEAR}[-/年](?P<month>\d{{1,2}})月?"),
        ("month", rf"{_YEAR}(?P<month>0[1-9]|1[0-2])"),
        ("month", rf"(?P<month>\d{{1,2}}|[a-z]{{3,9}})[-/ ]{_YEAR}"),
    )
]
_SHORT_YEAR = re.compile(r"\d{1,2}([-/.])(?:\d{1,2}|[a-z]{3})\1\d\d(?: .*)?", re.IGNORECASE)
_SERIAL = re.compile(r"\d{4,5}(?:[.,]\d+)?")


class _Stamp(NamedTuple):
    kind: str
    year: int
    month: int
    day: int
    clock: int = 0
    zone: int = 0


@dataclass(frozen=True)
class Times:
    """Seconds from 1970 for each row, NO_TIME where its date is empty or does not exist."""

    seconds: np.ndarray
    columns: list[int]
    calendar: str = "standard"
    monthly: bool = False


def looks_like_date(word: str) -> bool:
    """Whether a cell is spelt like a date."""
    return bool(word) and (_parse(word) is not None or bool(_SHORT_YEAR.fullmatch(word)))


def read_times(table: Table, roles: Mapping[str, int], keys: TableKeys) -> Times:
    """The time of each row, from one column or from several."""
    date = _date_column(table, roles, keys)
    if date is None:
        times = _from_parts(table, roles)
    else:
        times = _from_text(table.column(date), keys.date_format)
    clocks = [roles["hour"]] if "hour" in roles else []
    if date is not None:
        clocks += [i for i, name in enumerate(table.names) if key(name) in ("time", "时间")]
    clocks = [column for column in clocks if column != date]
    dated = times.seconds != NO_TIME
    if clocks and not (times.seconds[dated] % DAY).any():
        clock = _read_clock(table.column(clocks[0]))
        if "minute" in roles:
            clock += 60 * read_integers(table.column(roles["minute"])).clip(0)
        times.seconds[dated] += clock[dated]
    times.columns.extend(clocks)
    return times


def _date_column(table: Table, roles: Mapping[str, int], keys: TableKeys) -> int | None:
    """The column that holds whole dates; None where year and month or day have their own."""
    parts = "year" in roles and ("month" in roles or "doy" in roles)
    dated = [i for i, cell in enumerate(table.first) if looks_like_date(cell)]
    if "time" in roles and (roles["time"] in dated or "time" in (keys.columns or {})):
        return roles["time"]
    if parts:
        return None
    dated = [i for i in dated if i != roles.get("station") and i < len(table.names)]
    if len(dated) == 1 and ("time" not in roles or not table.first[dated[0]].isdigit()):
        return dated[0]
    if "time" in roles:
        return roles["time"]
    raise TpdlError(
        f"{table.where}: cannot tell which of the columns {', '.join(table.names[:12])} holds the "
        "date. Name it with `columns: {time: NAME}`."
    )


def _from_parts(table: Table, roles: Mapping[str, int]) -> Times:
    year = read_integers(table.column(roles["year"]))
    # Beside a year and a month, a column called "date" is the day of the month.
    day_column = roles.get("day", roles.get("time"))
    if "doy" in roles and (day_column is None or "month" not in roles):
        day = read_integers(table.column(roles["doy"]))
        return Times(day_of_year_to_seconds(year, day), [roles["year"], roles["doy"]])
    column = table.column(roles["month"])
    words = np.array([str(_MONTHS.get(word.lower(), word)) for word in column.words], object)
    month = read_integers(Column(table, column.index, words, column.codes))
    used = [roles["year"], roles["month"]]
    if day_column is None:
        return Times(to_seconds(year, month, np.ones_like(year)), used, monthly=True)
    day = read_integers(table.column(day_column))
    calendar = _calendar(month, day)
    return Times(to_seconds(year, month, day, calendar), [*used, day_column], calendar)


def _calendar(month: np.ndarray, day: np.ndarray) -> str:
    model = ((month == 2) & (day == 30)).any() and not (day == 31).any()
    return "360_day" if model else "standard"


def _from_text(column: Column, date_format: str | None) -> Times:
    stamps = [_stamp(column, at, date_format) for at in range(len(column.words))]
    kinds = np.array([stamp.kind for stamp in stamps])
    year, month, day, clock, zone = np.array([stamp[1:] for stamp in stamps], np.int64).T
    # A spreadsheet converts the dates that fit its own order, wrongly, and leaves the rest as text.
    for kind in ("year last", "month"):
        others = (kinds != kind) & (kinds != "empty")
        if (kinds == kind).any() and others.any():
            raise column.fault(
                int(np.argmax(kinds == kind)),
                f"is spelt unlike '{column.words[np.argmax(others)]}', so days and months may have "
                "been mixed up. Write all dates one way, best as 2020-01-31.",
            )
    if "year last" in kinds and _month_is_first(column, day, month):
        day, month = month, day
    calendar = _calendar(month, day)
    seconds = to_seconds(year, month, day, calendar)
    dated = seconds != NO_TIME
    # One value a day keeps the date that it was given, whatever its time zone.
    local = (np.unique((seconds + clock)[dated & (zone == each)]) for each in np.unique(zone))
    if any((np.diff(times) <= LONGEST_PART).any() for times in local):
        clock = clock - zone
    seconds[dated] += clock[dated]
    assert isinstance(column.index, int)
    return Times(seconds[column.codes], [column.index], calendar, monthly="month" in kinds)


def _month_is_first(column: Column, first: np.ndarray, second: np.ndarray) -> bool:
    day_first, month_first = (first > 12).any(), (second > 12).any()
    if day_first and month_first:
        raise column.fault(
            int(np.argmax(second > 12)),
            f"has the month first, but '{column.words[np.argmax(first > 12)]}' has the day first. "
            "Write all dates one way, best as 2020-01-31.",
        )
    if not day_first and not month_first and (first != second).any():
        raise column.fault(
            int(np.argmax(first != second)),
            "is ambiguous: no date in the column shows whether the day or the month comes first. "
            "Set `date_format:`, for example to '%d/%m/%Y' or '%m/%d/%Y'.",
        )
    return bool(month_first)


def _stamp(column: Column, at: int, date_format: str | None) -> _Stamp:
    word = column.words[at]
    if not word:
        return _Stamp("empty", 0, 0, 0)
    if date_format is not None:
        if stamp := _with_format(word, date_format):
            return stamp
        raise column.fault(at, f"does not fit `date_format: {date_format}`. Correct one of them.")
    if stamp := _parse(word):
        return stamp
    if _SHORT_YEAR.fullmatch(word):
        problem = "has a year of two digits. Set `date_format:`, for example to '%d/%m/%y'."
    elif _SERIAL.fullmatch(word):
        problem = "is not a date. If it is a spreadsheet's day number, set `date_format: excel`."
    else:
        problem = "is not a date. Correct or remove the row, or spell it out with `date_format:`."
    raise column.fault(at, problem)


def _with_format(word: str, date_format: str) -> _Stamp | None:
    try:
        if date_format == "excel":
            seconds = round(float(word.replace(",", ".")) * DAY)
            time = datetime.datetime(1899, 12, 30) + datetime.timedelta(seconds=seconds)
        else:
            time = datetime.datetime.strptime(word, date_format)
    except (ValueError, OverflowError, re.error):
        return _with_order(word, date_format)
    # Python puts the years 00 to 68 in this century, but no gauge has read the future.
    future = "%y" in date_format and time.year > datetime.date.today().year
    monthly = date_format != "excel" and not re.search("%[djxc]", date_format)
    clock = time.hour * 3600 + time.minute * 60 + time.second
    zone = int((time.utcoffset() or datetime.timedelta()).total_seconds())
    kind = "month" if monthly else "year first"
    return _Stamp(kind, time.year - 100 * future, time.month, time.day, clock, zone)


def _with_order(word: str, date_format: str) -> _Stamp | None:
    """What `strptime` refuses (30 February, 24:00, an added time), in the order of the format."""
    stamp = _parse(word)
    if stamp is None or stamp.kind != "year last" or date_format[:2] not in ("%d", "%m"):
        return None
    if date_format.startswith("%m"):
        stamp = stamp._replace(day=stamp.month, month=stamp.day)
    return stamp._replace(kind="year first") if stamp.month <= 12 else None


def _parse(word: str) -> _Stamp | None:
    for kind, spelling in _SPELLINGS:
        if match := spelling.fullmatch(word):
            parts = match.groupdict()
            name = parts["month"].lower()
            month = int(name) if name.isdigit() else _MONTHS.get(name)
            clock = _seconds(parts)
            if month is None or clock is None:
                return None
            day = int(parts.get("day", 1))
            return _Stamp(kind, int(parts["year"]), month, day, clock, _zone(parts.get("zone")))
    return None


def _seconds(parts: Mapping[str, str | None]) -> int | None:
    hour, minute, second = (int(parts.get(name) or 0) for name in ("hour", "minute", "second"))
    if half := parts.get("half"):
        hour = hour % 12 + 12 * (half.lower() == "pm")
    seconds = hour * 3600 + minute * 60 + second
    return seconds if seconds <= DAY and minute < 60 and second < 60 else None


def _zone(text: str | None) -> int:
    if not text or text[0] not in "+-":
        return 0
    digits = text[1:].replace(":", "")
    return int(f"{text[0]}1") * (int(digits[:2]) * 3600 + int(digits[2:] or 0) * 60)


def _read_clock(column: Column) -> np.ndarray:
    """Seconds since midnight, from 8, 08:00 or 0800."""
    compact = any(word.isdigit() and len(word) > 2 for word in column.words)
    seconds = np.zeros(len(column.words), np.int64)
    for at, word in enumerate(column.words):
        text = word.removesuffix(".0") or "0"
        if compact and text.isdigit():
            text = f"{text.zfill(4)[:-2]}:{text.zfill(4)[-2:]}"
        match = re.fullmatch(_CLOCK, text, re.IGNORECASE)
        clock = _seconds(match.groupdict()) if match else None
        if match is None or clock is None:
            raise column.fault(
                at,
                "is not a time of day. Correct it, or name the date with `columns: {time: NAME}`.",
            )
        seconds[at] = clock - _zone(match["zone"]) * (len(column.words) > 1)
    return seconds[column.codes]
