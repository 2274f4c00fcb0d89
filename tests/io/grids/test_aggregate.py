"""Hours to days, days to months, calendars and overlapping files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tpdl import TpdlError, open_grid
from tpdl.io.grids import aggregate

HOURS = pd.date_range("2020-01-01", periods=96, freq="h")
DAYS = pd.date_range("2020-01-01", "2020-03-31")


def series(field):
    return field[:, 0, 0].to_series()


def bounded(data, starts, ends):
    data["time_bnds"] = (("time", "nv"), np.stack([starts, ends], 1))
    data.time.attrs["bounds"] = "time_bnds"
    data.time.encoding = {"units": "hours since 2019-01-01", "dtype": "f8"}
    return data


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=20)
@given(
    hours=st.sampled_from([1, 3, 6]),
    day_end=st.sampled_from([6, 12, 24]),
    stamp=st.sampled_from(["start", "end"]),
    dropped=st.sets(st.integers(4, 15), max_size=2),
)
def test_days_agree_with_pandas(write, hours, day_end, stamp, dropped):
    times = HOURS[::hours].delete(list(dropped))
    rain = pd.Series(np.random.default_rng(hours).random(times.size), times)
    field = open_grid(write(rain, times, units="mm"), step="day", day_end=day_end, stamp=stamp)
    shift = pd.Timedelta(hours=24 - day_end - (hours if stamp == "end" else 0))
    peer = rain.shift(freq=shift).resample("D").sum(min_count=24 // hours).dropna()
    ours = series(field).dropna()
    assert list(ours.index) == list(peer.index)
    np.testing.assert_allclose(ours, peer, 1e-6)


def test_months_are_means_and_an_incomplete_one_is_missing(write, caplog):
    rain = np.ones((DAYS.size, 3, 4)) * np.arange(DAYS.size)[:, None, None]
    rain[3, 1, 1] = np.nan
    field = open_grid(write(np.delete(rain, 40, 0), DAYS.delete(40)), step="month")
    np.testing.assert_allclose(series(field), [15, np.nan, 75])
    assert field[0, 1, 1].isnull()
    assert "1 of 3 months are incomplete" in caplog.text


def test_hours_to_months_in_small_batches(write, monkeypatch):
    monkeypatch.setattr(aggregate, "_VALUES_AT_ONCE", 2000)
    times = pd.date_range("2020-01-01", "2020-02-29 18:00", freq="6h")
    temp = pd.Series(np.random.default_rng(0).normal(size=times.size), times)
    for var, how in (("tas", "mean"), ("tasmax", "max"), ("tasmin", "min")):
        field = open_grid(write(temp, times, var=var, units="degC"), step="month")
        peer = temp.resample("D").agg(how).resample("MS").mean()
        np.testing.assert_allclose(series(field), peer, atol=1e-6)


def test_a_period_keeps_whole_steps_at_both_ends(write):
    path = write(np.arange(DAYS.size), DAYS)
    assert list(series(open_grid(path, period=["2020-01-02", "2020-01-04"]))) == [1, 2, 3]
    assert list(series(open_grid(path, step="month", period=["2020-02-10", "2020-03-01"]))) == [
        45,
        75,
    ]


def test_bounds_win_over_stamps(grid_of, save):
    ends = pd.to_datetime(["2020-02-01", "2020-03-01"])
    data = bounded(grid_of([31, 58], ends, units="mm"), ends.shift(-1, "MS"), ends)
    found = series(open_grid(save(data), step="month"))
    assert found.to_dict() == {pd.Timestamp("2020-01-01"): 1, pd.Timestamp("2020-02-01"): 2}
    data = bounded(grid_of(np.arange(48), HOURS[1:49], units="mm"), HOURS[:48], HOURS[1:49])
    assert list(series(open_grid(save(data), step="day", stamp="start"))) == [276, 852]


def test_bounds_that_show_a_part_of_a_month(grid_of, save):
    starts = pd.to_datetime(["2020-01-01", "2020-02-01", "2020-03-01"])
    ends = pd.to_datetime(["2020-02-01", "2020-03-01", "2020-03-11"])
    field = open_grid(save(bounded(grid_of(1, starts), starts, ends)), step="month")
    np.testing.assert_array_equal(series(field), [1, 1, np.nan])


@pytest.mark.parametrize(
    ("freq", "step", "message"),
    [
        ("MS", "day", "cannot give days"),
        ("YS", "month", "365 days apart"),
        ("5D", "month", "5 days"),
    ],
)
def test_coarser_data_is_refused(write, freq, step, message):
    with pytest.raises(TpdlError, match=message):
        open_grid(write(1, pd.date_range("2021-01-01", periods=3, freq=freq)), step=step)


def test_sparse_months_can_be_declared(write):
    path = write(31, ["2019-07-01", "2020-07-01", "2021-07-01"], units="mm")
    assert list(series(open_grid(path, step="month", product={"step": "month"}))) == [1, 1, 1]


def test_a_day_end_inside_a_step_is_refused(write):
    with pytest.raises(TpdlError, match="would split"):
        open_grid(write(1, HOURS[::6]), step="day", day_end=3)


def test_no_step_keeps_that_of_the_file(write):
    field = open_grid(write(1, HOURS[:5], units="mm"))
    assert series(field).to_dict() == dict.fromkeys(HOURS[:5], 24)
    assert field.attrs["source_step"] == "1h"


def test_a_lone_stamp(write, caplog):
    with pytest.raises(TpdlError, match="whole month"):
        open_grid(write(1, ["2020-01-09"]), step="month")
    with pytest.raises(TpdlError, match="over how long"):
        open_grid(write(1, ["2020-01-09"], units="mm"))
    assert open_grid(write(1, ["2020-01-09"], units="mm"), step="day").max() == 1
    assert "taken to be a day" in caplog.text


def test_360_day_calendar_keeps_labels(write, caplog):
    times = xr.date_range("2021-01-01 12:00", periods=90, calendar="360_day")
    path = write(np.arange(90), times)
    days = series(open_grid(path, step="day"))
    assert (days["2021-02-28"], days["2021-03-01"], days.size) == (57, 60, 88)
    assert "2021-01-31" not in days
    assert "2 on dates that do not exist" in caplog.text
    assert list(series(open_grid(path, step="month"))) == [14.5, 44.5, 74.5]
    assert list(series(open_grid(write(60, times[15::30], units="mm/month")))) == [2, 2, 2]


def test_noleap_calendar_lacks_29_february(write):
    path = write(np.arange(59), xr.date_range("2020-02-01", periods=59, calendar="noleap"))
    days = series(open_grid(path, step="day"))
    assert (days["2020-02-28"], days["2020-03-01"], days.size) == (27, 28, 59)
    assert list(series(open_grid(path, step="month"))) == [13.5, 43]


def test_overlapping_files_that_agree(write, tmp_path):
    write([1, 2, np.nan], DAYS[:3], "b.nc")
    write([0.001 * 1000, 2, 3, 4], DAYS[:4], "a.nc", units="kg m-2 day-1")
    write([4, 5], DAYS[3:5], "0.nc")
    assert list(series(open_grid(tmp_path / "*.nc"))) == [1, 2, 3, 4, 5]


def test_overlapping_files_that_conflict(write, tmp_path):
    write([1, 2, 3], DAYS[:3], "a.nc")
    write([9, 4, 5, 6, 7], DAYS[2:7], "b.nc")
    with pytest.raises(
        TpdlError, match=r"a.nc and .*b.nc hold conflicting duplicates of 2020-01-03"
    ):
        open_grid(tmp_path / "*.nc")
    assert open_grid(tmp_path / "*.nc", product={"overlap": "first"})[2].max() == 3
    assert open_grid(tmp_path / "*.nc", product={"overlap": "last"})[2].max() == 9


def test_files_of_two_steps_or_calendars_are_refused(write):
    with pytest.raises(TpdlError, match="one kind"):
        open_grid([write(1, DAYS, "a.nc"), write(1, HOURS, "b.nc")], step="day")
    noleap = xr.date_range("2021-01-01", periods=5, calendar="noleap")
    with pytest.raises(TpdlError, match="calendars differ"):
        open_grid([write(1, DAYS, "a.nc"), write(1, noleap, "b.nc")])


def test_units_may_differ_by_file(write):
    paths = [
        write(10, DAYS[:2], "a.nc", var="tas", units="degC"),
        write(283.15, DAYS[2:4], "b.nc", var="tas", units="K"),
    ]
    np.testing.assert_allclose(open_grid(paths), 10, 1e-6)


def test_daily_stamps_at_local_midnight_keep_their_date(grid_of, save):
    data = grid_of([1, 2, 3], np.arange(3))
    data.time.attrs["units"] = "days since 2020-01-01 00:00:00 +08:00"
    assert open_grid(save(data)).time[0] == np.datetime64("2020-01-01")
    data.time.attrs["units"] = "hours since 2020-01-01 00:00:00 +08:00"
    assert open_grid(save(data)).time[0] == np.datetime64("2019-12-31T16:00")


def test_a_short_record_with_gaps_has_the_step_asked_for(write, caplog):
    days = open_grid(write(2, ["2020-01-01", "2020-01-03", "2020-01-07"], units="mm"), step="day")
    assert days[:, 0, 0].values.tolist() == [2, 2, 2]
    assert "no two steps adjoin" in caplog.text
    months = open_grid(write(62, ["2020-01-01", "2020-03-01"], units="mm"), step="month")
    assert months[:, 0, 0].values.tolist() == [2, 2]
    with pytest.raises(TpdlError, match="2 days apart"):
        open_grid(write(2, pd.date_range("2020", periods=9, freq="2D"), units="mm"), step="day")
