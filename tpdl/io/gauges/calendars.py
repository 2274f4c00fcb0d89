"""Days counted from 1970-01-01, in the real calendar or in a climate model's."""

import numpy as np

DAY = 86400
LONGEST_PART = 16 * 3600
"""Records no further apart than this are parts of a day."""

NO_TIME = np.iinfo(np.int64).min
"""Stands for a date that does not exist, among times in seconds."""

_MONTH_LENGTHS = {
    "360_day": np.full(12, 30),
    "noleap": np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
    "all_leap": np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
}


def first_day(months: np.ndarray, calendar: str = "standard") -> np.ndarray:
    """The day on which each month, counted from January 1970, begins."""
    if calendar == "standard":
        return months.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
    lengths = _MONTH_LENGTHS[calendar]
    return months // 12 * lengths.sum() + (lengths.cumsum() - lengths)[months % 12]


def month_length(months: np.ndarray, calendar: str = "standard") -> np.ndarray:
    """The days in each month."""
    return first_day(months + 1, calendar) - first_day(months, calendar)


def month_of(days: np.ndarray, calendar: str = "standard") -> np.ndarray:
    """The month that holds each day."""
    if calendar == "standard":
        return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)
    ends = _MONTH_LENGTHS[calendar].cumsum()
    return days // ends[-1] * 12 + np.searchsorted(ends, days % ends[-1], side="right")


def to_seconds(
    year: np.ndarray, month: np.ndarray, day: np.ndarray, calendar: str = "standard"
) -> np.ndarray:
    """The start of each date, or NO_TIME where it does not exist."""
    real = (year >= 1700) & (year <= 2261) & (month >= 1) & (month <= 12)
    months = np.where(real, (year - 1970) * 12 + month - 1, 0).astype(np.int64)
    real = real & (day >= 1) & (day <= month_length(months, calendar))
    return np.where(real, (first_day(months, calendar) + day - 1) * DAY, NO_TIME)


def day_of_year_to_seconds(year: np.ndarray, day: np.ndarray) -> np.ndarray:
    """The start of each numbered day of a year, or NO_TIME where it does not exist."""
    one = np.ones_like(year)
    start, last = to_seconds(year, one, one), to_seconds(year, 12 * one, 31 * one)
    offset = (day.astype(np.int64) - 1) * DAY
    return np.where(
        (start != NO_TIME) & (day >= 1) & (offset <= last - start), start + offset, NO_TIME
    )


def describe(seconds: int, calendar: str = "standard") -> str:
    """A time as text, with its hour unless that is midnight."""
    day, clock = divmod(int(seconds), DAY)
    month = month_of(np.array(day), calendar)
    date = f"{np.datetime64(int(month), 'M')}-{day - int(first_day(month, calendar)) + 1:02d}"
    return f"{date} {clock // 3600:02d}:{clock // 60 % 60:02d}" if clock else date
