"""Synthetic files in the layout of each product."""

import gzip
import tarfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tpdl import TpdlError, open_grid
from tpdl.io.grids.products import _entries, built_in

HOURS = pd.date_range("2020-01-01", "2020-01-04", freq="h")


def series(field):
    return field[:, 0, 0].values


def test_every_entry_is_valid():
    assert all(built_in(name) is not None for name in _entries())


@pytest.mark.parametrize(
    ("var", "units", "expected", "quantity"),
    [
        ("pre", "mm/month", [20 / 31, 20 / 29, 20 / 31], "prcp"),
        ("pet", "mm/day", 20, None),
        ("tmp", "degrees Celsius", 20, "temp"),
        ("tmx", "degrees Celsius", 20, "tmax"),
        ("tmn", "degrees Celsius", 20, "tmin"),
        ("dtr", "degrees Celsius", 20, "dtr"),
        ("vap", "hPa", 20, "vap"),
        ("cld", "percentage", 20, None),
        ("wet", "days", 20, None),
        ("frs", "days", 20, None),
    ],
)
def test_cru_gzipped(grid_of, tmp_path, var, units, expected, quantity):
    data = grid_of(20, ["2020-01-16", "2020-02-15", "2020-03-16"], var, units)
    data[var][:, 2, 3] = np.nan
    data["stn"] = data["mae"] = xr.ones_like(data[var]).drop_attrs()
    data.to_netcdf(
        tmp_path / "x",
        format="NETCDF3_CLASSIC",
        encoding={var: {"dtype": "f4", "_FillValue": 9.96921e36}},
    )
    path = tmp_path / f"cru_ts4.08.2020.2020.{var}.dat.nc.gz"
    path.write_bytes(gzip.compress((tmp_path / "x").read_bytes()))
    field = open_grid(path, step="month")
    np.testing.assert_allclose(series(field), expected, 1e-6)
    assert list(field.time.dt.day) == [1, 1, 1]
    assert field[:, 2, 3].isnull().all()
    assert field.attrs.get("quantity") == quantity
    assert sorted(file.name for file in tmp_path.iterdir()) == [path.name, "x"]


def test_cru_warns_where_it_is_climatology(grid_of, save, caplog):
    data = grid_of(5, ["1901-01-16", "1950-01-16"], "tmp", "degC")
    data["stn"] = grid_of([0, 3], data.time.values, "stn", None).stn
    path = save(data, "cru_ts4.08.tmp.dat.nc")
    open_grid(path, period=["1950", "1950"])
    assert not caplog.text
    open_grid(path)
    assert "50 % of the values" in caplog.text


def test_tpmfd_daily_files_have_no_time_and_noisy_axes(grid_of, save, tmp_path):
    for day in (1, 2):
        lat = np.array([30.06666, 30.03333, 30.0]) + day * 3e-6
        data = grid_of(day, ["1999-01-01"], "prcp", "mm.hr-1", lat=lat).isel(time=0, drop=True)
        save(data, f"tpmfd_prcp_d_2020010{day}.nc")
    field = open_grid(tmp_path / "*.nc", step="day")
    np.testing.assert_array_equal(field.sel(time="2020-01-02"), np.full((3, 4), 48))


def test_tpmfd_monthly_has_an_undated_axis_and_pressure_in_hpa(grid_of, save):
    data = grid_of(600, ["1999-01-01"], "pres", None).drop_vars("time")
    field = open_grid(save(data, "tpmfd_pres_m_202002.nc"), step="month")
    assert (field.sel(time="2020-02-01") == 600).all()


def test_tpmfd_hourly(write):
    path = write(
        np.arange(24) + 270, HOURS[:24], "tpmfd_temp_h_20200101_00_23.nc", var="temp", units="K"
    )
    np.testing.assert_allclose(series(open_grid(path, step="day")), [281.5 - 273.15], 1e-6)


def test_cmfd_rain_is_of_the_preceding_three_hours(write):
    rain = np.zeros(25)
    rain[8] = 1  # stamped at midnight on the 2nd
    name = "prec_CMFD_V0106_B-01_03hr_010deg_202001.nc"
    field = open_grid(write(rain, HOURS[::3], name, var="prec", units="mm hr-1"), step="day")
    np.testing.assert_allclose(series(field), [3, 0, 0])
    assert field.time[0] == np.datetime64("2020-01-01")


def test_cmfd_daily_version_2(write):
    name = "prec_CMFD_V0200_B-01_01dy_010deg_202001-202012.nc"
    path = write(
        1e-4, ["2020-01-01 10:30", "2020-01-02 10:30"], name, var="prec", units="kg m-2 s-1"
    )
    field = open_grid(path, step="day")
    np.testing.assert_allclose(field.sel(time=["2020-01-01", "2020-01-02"]), 8.64)


@pytest.mark.parametrize(
    ("version", "var", "units"),
    [("V06", "precipitationCal", "mm"), ("V07B", "precipitation", "mm/day")],
)
def test_imerg_daily(grid_of, save, version, var, units):
    rain = np.arange(12.0).reshape(1, 3, 4)
    data = grid_of(rain, np.array([18262]), var, units)
    data["probabilityLiquidPrecipitation"] = data[var].astype("i2").assign_attrs(units="percent")
    data.time.attrs = {"units": "days since 1970-01-01 00:00:00Z", "calendar": "julian"}
    name = f"3B-DAY.MS.MRG.3IMERG.20200101-S000000-E235959.{version}.nc4"
    path = save(data.transpose("time", "lon", "lat"), name)
    np.testing.assert_array_equal(open_grid(path, step="day").sel(time=["2020-01-01"]), rain)
    liquid = open_grid(path, "liquid", "day").values
    assert liquid[0, 0, 1] == 1
    assert np.isnan(liquid[0, 0, 0]) == (version == "V07B")


def test_gsmap_binary(tmp_path, caplog):
    rate = np.zeros((1200, 3600), "<f4")
    rate[299, 3599], rate[299, 0], rate[299, 1], rate[300, 0] = 1, 2, -999.9, -4
    daily = tmp_path / "gsmap_gauge.20200102.0.1d.daily.p12Z-11Z.v8.0000.0.dat.gz"
    daily.write_bytes(gzip.compress(rate.tobytes(), 1))
    field = open_grid(daily, step="day", region=[-0.1, 29.9, 0.2, 30.1]).sel(time="2020-01-02")
    np.testing.assert_array_equal(field.lon, [-0.05, 0.05, 0.15])
    np.testing.assert_array_equal(field, [[0, np.nan, 0], [24, 48, np.nan]])
    assert "12 UTC of the day before" in caplog.text
    monthly = tmp_path / "gsmap_gauge.202002.0.1d.monthly.v8.0000.0.dat.gz"
    monthly.write_bytes(gzip.compress(rate.tobytes() + np.full_like(rate, 696).tobytes(), 1))
    field = open_grid(monthly, step="month", region=[0, 30, 0.1, 30.1])
    assert (field.time.values, field.values.item()) == (np.datetime64("2020-02-01"), 48)
    daily.write_bytes(daily.read_bytes()[:-500])
    with pytest.raises(TpdlError, match="truncated"):
        open_grid(daily)


def test_gsmap_hourly_netcdf(grid_of, save, tmp_path):
    for hour in range(24):
        data = grid_of(0.5, HOURS[:1], "hourlyPrecipRateGC", None).drop_vars("time")
        data["hourlyPrecipRate"] = data.hourlyPrecipRateGC * 9
        data.hourlyPrecipRateGC[0, 1, 1] = -8 if hour == 5 else 0
        data = data.rename(lat="Latitude", lon="Longitude", time="Time")
        save(data, f"gsmap_mvk.20200101.{hour:02}00.v8.0000.0.nc")
    field = open_grid(tmp_path / "*.nc", step="day").values
    assert field[0, 0, 0] == 12
    assert np.isnan(field[0, 1, 1])


def test_aphrodite_overlap_and_names(grid_of, save, tmp_path, caplog):
    old = grid_of(1, ["2007-12-30", "2007-12-31"], "precip").rename(lat="latitude", lon="longitude")
    new = grid_of(2, ["2007-12-31", "2008-01-01"], "precip")
    new["rstn"] = new.precip.copy()
    new.precip[:, 2, 2] = np.float32(-99.9)
    with tarfile.open(tmp_path / "all.tar.gz", "w:gz") as archive:
        for data, version in ((old, "V1101"), (new, "V1101_EXR1")):
            name = f"APHRO_MA_025deg_{version}.2007.nc"
            archive.add(save(data, name), name)
    field = open_grid(tmp_path / "all.tar.gz", step="day")
    np.testing.assert_array_equal(series(field), [1, 2, 2])
    assert field[2, 2, 2].isnull()
    assert "1 steps are in several files" in caplog.text


def test_trmm_without_coordinates(save):
    rate = np.zeros((1440, 400), np.float32)
    rate[1040, 320], rate[1041, 320] = 0.5, -9999.9
    path = save(xr.Dataset({"precipitation": (("nlon", "nlat"), rate)}), "3B43.20050701.7A.HDF.nc")
    field = open_grid(path, step="month", region=[80, 30, 80.5, 30.25]).sel(time="2005-07-01")
    np.testing.assert_array_equal(field, [[12, np.nan]])
    assert (field.lat[0], field.lon[0]) == (30.125, 80.125)


def test_chirps_despite_its_standard_name(write):
    path = write(
        3,
        ["2020-01-01"],
        "chirps-v2.0.2020.days_p05.nc",
        var="precip",
        standard_name="convective precipitation rate",
    )
    assert open_grid(path).attrs.items() >= {"quantity": "prcp", "source_step": "day"}.items()


def test_chirps_geotiff_without_nodata(write_tiff, tmp_path):
    plain = write_tiff("x.tif", np.array([[5, -9999], [1, 2]], np.float32))
    path = tmp_path / "chirps-v2.0.2020.02.29.tif.gz"
    path.write_bytes(gzip.compress(plain.read_bytes()))
    field = open_grid(path, "precip", "day")
    np.testing.assert_array_equal(field.sel(time="2020-02-29"), [[1, 2], [5, np.nan]])
    assert sorted(tmp_path.iterdir()) == [path, plain]


def curved(variables, count, time_dim, names):
    """A data set on a rotated grid. Each variable is (one value a step, units)."""
    row, column = np.mgrid[:8, :9]
    dims = (time_dim, "south_north", "west_east")
    ones = np.ones((count, 8, 9))
    data = xr.Dataset(
        {
            name: (dims, ones * np.reshape(values, (-1, 1, 1)), {"units": units})
            for name, (values, units) in variables.items()
        }
    )
    for name, values in zip(
        names, (30 + 0.3 * row + 0.05 * column, 85 + 0.3 * column - 0.05 * row), strict=True
    ):
        data[name] = (dims, ones * values) if time_dim == "Time" else (dims[1:], values)
    return data


def wrf(times, run, **variables):
    data = curved(variables, len(times), "Time", ("XLAT", "XLONG"))
    data["Times"] = ("Time", np.array([f"{time:%Y-%m-%d_%H:%M:%S}" for time in times], "S19"))
    data.attrs = {"TITLE": " OUTPUT FROM WRF V4 MODEL", "BUCKET_MM": 10.0}
    return data.assign_attrs(SIMULATION_START_DATE=run) if run else data


def middle(field):
    return field.sel(lat=31.2, lon=86, method="nearest").values


def test_wrf_rain_with_buckets_across_files(save, tmp_path):
    times, total = HOURS[:49:6], np.arange(9) * 3.0
    for name, part in (
        ("wrfout_d01_a", slice(4)),
        ("wrfout_d01_b", slice(4, 7)),
        ("wrfout_d01_c", slice(6, 9)),
    ):
        data = wrf(
            times[part],
            "2020-01-01_00:00:00",
            RAINNC=(total[part] % 10, "mm"),
            I_RAINNC=(total[part] // 10, ""),
            RAINC=(total[part] / 6, "mm"),
            RAINSH=(total[part] / 12, "mm"),
            SNOWNC=(total[part], "mm"),
        )
        save(data, name)
    np.testing.assert_allclose(middle(open_grid(tmp_path / "wrfout*", "prcp", "day")), [15, 15])


@pytest.mark.parametrize("runs", [("a", "b"), (None, None)])
def test_wrf_cold_start_repeats_a_stamp(save, tmp_path, runs):
    for day, run in enumerate(runs):
        times, total = HOURS[24 * day :: 6][:5], np.arange(5.0) * (day + 1)
        data = wrf(times, run, RAINNC=(total, "mm"), RAINC=(0, "mm"), T2=(280 + day, "K"))
        save(data, f"wrfout_d01_{times[0]:%Y-%m-%d_%H:%M:%S}")
    np.testing.assert_allclose(middle(open_grid(tmp_path / "wrfout*", "prcp", "day")), [4, 8])
    temp = open_grid(tmp_path / "wrfout*", "T2").sel(time="2020-01-02 00:00")
    np.testing.assert_allclose(middle(temp), 280 - 273.15, 1e-6)


def test_wrf_unannounced_reset_is_missing_not_dry(save):
    data = wrf(HOURS[:5], None, RAINNC=([0, 5, 9, 1, 2], "mm"), RAINC=(0, "mm"))
    np.testing.assert_allclose(middle(open_grid(save(data), "prcp")) / 24, [5, 4, np.nan, 1])


def test_wrf_humidity_and_wind(save):
    data = wrf(
        HOURS[:2],
        "a",
        Q2=(0.02, "kg kg-1"),
        U10=(5, "m s-1"),
        V10=(0, "m s-1"),
        COSALPHA=(0.8, ""),
        SINALPHA=(0.6, ""),
    )
    path = save(data)
    found = {var: middle(open_grid(path, var))[0] for var in ("Q2", "uwind", "vwind", "wind")}
    assert found == pytest.approx({"Q2": 20 / 1.02, "uwind": 4, "vwind": 3, "wind": 5})
    unturned = save(data.drop_vars(["COSALPHA", "SINALPHA"]), "cut.nc")
    assert middle(open_grid(unturned, "wind"))[0] == pytest.approx(5)
    assert "quantity" not in open_grid(unturned, "U10").attrs


@pytest.mark.parametrize(
    ("var", "units", "value", "expected"),
    [
        ("prcp", "mm h-1", 0.5, 12),
        ("t2", "k", 283.15, 10),
        ("psfc", "pa", 6e4, 600),
        ("swdown", "w m-2", 200, 200),
    ],
)
def test_har(save, var, units, value, expected):
    data = curved({var: (value, units)}, 2, "time", ("lat", "lon")).assign_coords(
        time=HOURS[:48:24]
    )
    field = open_grid(save(data, f"HARv2_d10km_d_2d_{var}_2020.nc"), step="day")
    np.testing.assert_allclose(middle(field), expected, 1e-6)
    assert "quantity" in field.attrs


def test_cmip6(grid_of, save):
    times = xr.date_range("2000-02-01 12:00", periods=30, calendar="360_day")
    data = grid_of(280, times, "tas", "K", lat=[-1.4, 1.39, 4.2], lon=[0.0, 120.0, 240.0])
    data = data.assign_coords(height=((), 2.0, {"units": "m"})).assign_attrs(mip_era="CMIP6")
    data["time_bnds"] = (("time", "bnds"), np.stack([times.shift(h, "h") for h in (-12, 12)], 1))
    data.time.attrs["bounds"], data.time.encoding["units"] = "time_bnds", "days since 1850-01-01"
    path = save(
        data,
        encoding={
            "time": {"dtype": "f8", "units": "days since 1850-01-01"},
            "time_bnds": {"dtype": "f8"},
        },
    )
    field = open_grid(path, step="month")
    np.testing.assert_allclose(field.sel(time="2000-02-01"), 6.85, 1e-6)
    assert (list(field.lon), field.quantity, field.product) == ([-120, 0, 120], "temp", "cmip6")
