"""From a list of records to a regular array (time, station) of days or months."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from tpdl.errors import TpdlError
from tpdl.io import limits
from tpdl.io.gauges.calendars import DAY, LONGEST_PART, describe, first_day, month_length, month_of
from tpdl.io.gauges.records import Records
from tpdl.io.gauges.values import Meaning
from tpdl.io.source import Source


@dataclass(frozen=True)
class Series:
    """Values (step, station) on consecutive days or months, counted from 1970."""

    steps: np.ndarray
    value: np.ndarray
    trace: np.ndarray


def sort_and_merge(records: Records) -> None:
    """Order by station and time, and keep one of any duplicates, which must agree."""
    start = records.time.min()
    slot = records.station.astype(np.int64) * (records.time.max() - start + 1)
    slot += records.time - start
    if not (slot[1:] >= slot[:-1]).all():
        order = np.argsort(slot, kind="stable")
        slot = slot[order]
        records.station, records.time = records.station[order], records.time[order]
        records.value, records.trace = records.value[order], records.trace[order]
    first = np.concatenate([[True], slot[1:] != slot[:-1]])
    if first.all():
        return
    starts = np.flatnonzero(first)
    # fmin and fmax pass over NaN: an empty duplicate contradicts nothing.
    low, high = np.fmin.reduceat(records.value, starts), np.fmax.reduceat(records.value, starts)
    clash = (low < high) & ~np.isclose(low, high, rtol=1e-6, atol=0)
    if clash.any():
        at = int(np.argmax(clash))
        raise TpdlError(
            f"{records.where}: conflicting duplicates at {clash.sum():,} station-times; station "
            f"{records.ids[records.station[starts[at]]]} has both {low[at]:.6g} and {high[at]:.6g} "
            f"on {describe(records.time[starts[at]], records.calendar)}. Remove the wrong rows. If "
            "they are different stations, times of day or variables, name the column that tells "
            "them apart under `columns:` (station, hour, variable), or choose a `sheet:`."
        )
    records.notes["merged {} that repeated another"] += int(len(first) - len(starts))
    trace = np.logical_or.reduceat(records.trace, starts)
    records.keep(first)
    records.value, records.trace = low, trace


def infer_step(records: Records) -> str | None:
    """Either "month", "day" or "sub-daily", for sorted records; None if one date cannot tell."""
    if records.step:
        return records.step
    gaps = np.diff(records.time)[np.diff(records.station) == 0]
    if len(gaps) and _commonest(gaps) <= LONGEST_PART:
        return "sub-daily"
    days = np.sort(pd.unique(records.time // DAY))
    months = month_of(days, records.calendar)
    day = days - first_day(months, records.calendar) + 1
    last = day == month_length(months, records.calendar)
    if not ((day == 1).all() or last.all() or ((day >= 14) & (day <= 17)).all()):
        return "day"
    if len(days) == 1:
        return None
    return "month" if (np.diff(months) > 0).all() else "day"


def check_spacing(records: Records, step: str) -> None:
    """Refuse amounts over pentads, weeks or years, which would pass for those of days or months."""
    steps = np.sort(pd.unique(records.time // DAY))
    gaps = np.diff(month_of(steps, records.calendar) if step == "month" else steps)
    if len(gaps) >= 3 and gaps.min() >= 3 and np.median(gaps) <= 1.5 * gaps.min():
        raise TpdlError(
            f"{records.where}: the dates are about {np.median(gaps):g} {step}s apart, so it is "
            f"unclear what time each amount covers. tpdl reads hours, days and months; if each is "
            f"the total of one {step}, say so with `units: mm/{step}`."
        )


def to_series(records: Records, step: str) -> Series:
    """Daily or monthly records as an array; a step without a record is NaN."""
    steps = records.time // DAY
    if step == "month":
        steps = month_of(steps, records.calendar)
    records.time = (first_day(steps, records.calendar) if step == "month" else steps) * DAY
    sort_and_merge(records)  # two readings at different hours of one day
    steps = records.time // DAY
    if step == "month":
        steps = month_of(steps, records.calendar)
    axis = np.arange(steps.min(), steps.max() + 1)
    shape = (len(axis), len(records.ids))
    if shape[0] * shape[1] > limits.MAX_GRID_CELLS:
        span = " to ".join(describe(f(records.time), records.calendar) for f in (np.min, np.max))
        raise TpdlError(
            f"{records.where}: {shape[1]:,} stations from {span} make more than "
            f"{limits.MAX_GRID_CELLS:,} values, which tpdl refuses. Check for a mistyped year, or "
            "set `period:`."
        )
    value, trace = np.full(shape, np.nan, np.float32), np.zeros(shape, bool)
    with np.errstate(over="ignore"):  # too large a number is screened out later, as infinite
        value[steps - axis[0], records.station] = records.value
    trace[steps - axis[0], records.station] = records.trace
    return Series(axis, value, trace)


def to_days(records: Records, meaning: Meaning, source: Source) -> None:
    """Turn sorted sub-daily records into daily ones; a day with any gap is missing."""
    stamp = source.stamp or records.stamp or _usual_stamp(records, meaning)
    # Day D ends at `day_end` on D, so an earlier end takes in hours of the day before.
    shifted = records.time + round((24 - (source.day_end or 24)) * 3600) - (stamp == "end")
    day = shifted // DAY
    same_station = np.diff(records.station) == 0
    starts = np.flatnonzero(np.concatenate([[True], ~same_station | (np.diff(day) != 0)]))
    count = np.diff(starts, append=len(day))
    station = records.station[starts]
    # A whole day has records evenly spaced round the clock, as densely as its station usually has.
    even = np.append(np.diff(records.time) * np.repeat(count, count)[:-1] == DAY, True)
    even[starts + count - 1] = True
    whole = np.logical_and.reduceat(even, starts) & (count * _intervals(records)[station] >= DAY)
    if not whole.any():
        raise TpdlError(
            f"{records.where}: no day has records evenly spaced round the clock, so no daily value "
            "can be formed. Give every interval a row, dry ones too, and check `day_end:` and "
            "`stamp:`."
        )
    if meaning.is_amount and source.day_end and not records.stamp:
        edge = (shifted + (stamp == "end"))[starts] * count % DAY
        if edge[whole].all():
            raise TpdlError(
                f"{records.where}: a day that ends at hour {source.day_end:g} would split the "
                "intervals of its records. Set `day_end:` to an hour at which one ends."
            )
    reduce = {"tmax": np.maximum, "tmin": np.minimum}.get(meaning.quantity or "", np.add)
    value = reduce.reduceat(records.value, starts)  # NaN if any part is
    if reduce is np.add and meaning.conversion.per != "step":
        value /= count
        if meaning.quantity == "prcp" and meaning.conversion.scale == 1:
            note = "averaged {} as rates in mm/day (if each is an amount, set `units: mm`)"
            records.notes[note] += len(records.value)
    value[~whole] = np.nan
    started = np.logical_or.reduceat(~np.isnan(records.value), starts)
    records.notes["left {} missing because the day is incomplete"] += int(
        (started & np.isnan(value)).sum()
    )
    records.trace = np.logical_or.reduceat(records.trace, starts)
    records.station, records.time, records.value = station, day[starts] * DAY, value


def to_months(days: Series, records: Records) -> Series:
    """The mean of each month's days; a month that lacks any is missing."""
    months = month_of(days.steps, records.calendar)
    starts = np.flatnonzero(np.diff(months, prepend=months[0] - 1))
    length = month_length(months[starts], records.calendar)[:, None]
    present = np.add.reduceat(~np.isnan(days.value), starts, dtype=np.int32)
    value = np.add.reduceat(days.value, starts, dtype=np.float64) / length
    value[present < length] = np.nan
    partial = (present > 0) & (present < length)
    records.notes["left {} missing because the month is incomplete"] += int(partial.sum())
    trace = np.logical_or.reduceat(days.trace, starts)
    return Series(months[starts], value.astype(np.float32), trace)


def _commonest(gaps: np.ndarray) -> int:
    """The most frequent gap; of equals, the shortest."""
    values, counts = np.unique(gaps, return_counts=True)
    return int(values[np.argmax(counts)])


def _intervals(records: Records) -> np.ndarray:
    """Each station's usual seconds between records; the table's where it has too few to tell."""
    gaps = np.diff(records.time)
    usual = _commonest(gaps[np.diff(records.station) == 0])
    intervals = np.full(len(records.ids), usual)
    edges = np.searchsorted(records.station, np.arange(len(records.ids) + 1))
    for station, (start, stop) in enumerate(pairwise(edges)):
        if stop - start > 4:
            intervals[station] = min(_commonest(gaps[start : stop - 1]), DAY // 2)
    return intervals


def _usual_stamp(records: Records, meaning: Meaning) -> str:
    """A gauge is read at the end of its interval, unless the record runs from 00:00 to 23:00."""
    opens, closes = (time % DAY == 0 for time in (records.time.min(), records.time.max()))
    if not meaning.is_amount:
        return "end" if closes and not opens else "start"
    stamp, other = ("start", "end") if opens and not closes else ("end", "start")
    note = f"took the times of {{}} as the {stamp} of their interval (else set `stamp: {other}`)"
    records.notes[note] += len(records.time)
    return stamp
