"""Formats, and files that are damaged or too large."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tpdl import TpdlError, open_grid

DAYS = pd.date_range("2020-01-01", periods=30)
RAIN = np.random.default_rng(0).random((30, 3, 4)).astype(np.float32)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize("version", [2, 3])
def test_zarr(grid_of, tmp_path, version):
    data = grid_of(RAIN, DAYS)
    data.pr[0, 0, 0] = np.nan
    packing = {"dtype": "i2", "scale_factor": 1e-4, "_FillValue": -1}
    data.to_zarr(tmp_path / "a.zarr", zarr_format=version, encoding={"pr": packing})
    zipped = shutil.make_archive(tmp_path / "b", "zip", tmp_path / "a.zarr")
    for path in (tmp_path / "a.zarr", zipped):
        np.testing.assert_allclose(open_grid(path), data.pr, atol=1e-4)


def test_a_level_must_be_chosen(grid_of, save):
    levels = [grid_of(value, DAYS, "t", "K") for value in (273.15, 253.15)]
    path = save(xr.concat(levels, pd.Index([850, 500], name="pressure_level")))
    with pytest.raises(TpdlError, match=r"select: \{pressure_level: 850\}"):
        open_grid(path)
    np.testing.assert_allclose(open_grid(path, product={"select": {"pressure_level": 500}}), -20)


def test_a_scalar_time(grid_of, save, tmp_path):
    for i in range(3):
        save(grid_of(RAIN, DAYS).isel(time=i), f"{i}.nc")
    np.testing.assert_array_equal(open_grid(tmp_path / "*.nc").sel(time=DAYS[:3]), RAIN[:3])


def test_bands_are_dated_by_start(write_tiff):
    path = write_tiff("a.tif", np.ones((59, 2, 2)))
    keys = {"units": "mm", "quantity": "prcp"}
    assert open_grid(path, step="day", start="2021-01-01", **keys).time[-1] == np.datetime64(
        "2021-02-28"
    )
    assert open_grid(path, step="month", start="2021-01", **keys).time.size == 59
    months = open_grid(path, step="month", start="2021-01-01", product={"step": "day"}, **keys)
    np.testing.assert_array_equal(months, np.ones((2, 2, 2)))
    with pytest.raises(TpdlError, match="days or months"):
        open_grid(path, step="month", start="2021-01-01", **keys)
    with pytest.raises(TpdlError, match="`start:`"):
        open_grid(path, **keys)
    with pytest.raises(TpdlError, match="Write a day as"):
        open_grid(path, start="01/02/2021", **keys)


def test_numbered_files_follow_start_in_numerical_order(write_tiff, tmp_path):
    for i in range(1, 12):
        write_tiff(f"day_{i}.tif", np.full((2, 2), float(i)))
    field = open_grid(tmp_path / "*.tif", start="2020-01-01", units="mm/day")
    np.testing.assert_array_equal(field[:, 0, 0], np.arange(1, 12))


def test_band_names_are_dates_or_variables(write_tiff):
    values = np.arange(2.0)[:, None, None] * np.ones((2, 2, 2))
    dated = write_tiff("a.tif", values, names=["X2020.01.02", "X2020.01.01"])
    np.testing.assert_array_equal(open_grid(dated, units="mm/day")[:, 0, 0], [1, 0])
    named = write_tiff("b.tif", values, names=["forest", "snow"])
    np.testing.assert_array_equal(open_grid(named, "snow", units="1"), np.ones((2, 2)))


@pytest.mark.parametrize("form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT"])
@pytest.mark.parametrize("unlimited", [[], ["time"]])
def test_truncated_netcdf(grid_of, save, form, unlimited):
    data = grid_of(RAIN, DAYS).assign_attrs(title="odd", numbers=np.arange(3, dtype="i2"))
    path = save(data, format=form, unlimited_dims=unlimited)
    np.testing.assert_array_equal(open_grid(path), RAIN)
    whole = path.read_bytes()
    for size in (0, 3, 40, len(whole) // 2, len(whole) - 4):
        path.write_bytes(whole[:size])
        with pytest.raises(TpdlError, match=r"grid.nc.*(again|repeat it)"):
            open_grid(path)


def test_truncated_geotiff(write_tiff):
    path = write_tiff("dem.tif", np.ones((60, 60)))
    whole = path.read_bytes()
    for size in (6, 200, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(TpdlError, match=r"dem\.tif"):
            open_grid(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"<html>Log in</html>", "not NetCDF"),
        (b"GRIB....", "GRIB"),
        (b"\x0e\x03\x13\x01..", "HDF4"),
    ],
)
def test_other_formats_are_named(tmp_path, content, message):
    (tmp_path / "a.nc").write_bytes(content)
    with pytest.raises(TpdlError, match=message):
        open_grid(tmp_path / "a.nc")


def test_files_that_hold_no_grid(grid_of, save, tmp_path):
    data = grid_of(1, DAYS)
    stations = data.stack(station=["lat", "lon"]).reset_index("station")
    for broken, message in (
        (data.isel(time=slice(0)), "empty"),
        (data.drop_vars(["lat", "lon"]), "no latitude"),
        (data.drop_vars("time"), "`start:`"),
        (stations, "list of points"),
        (xr.Dataset(), "no gridded variable"),
    ):
        with pytest.raises(TpdlError, match=message):
            open_grid(save(broken))


def test_a_folder_stands_for_its_files(write, tmp_path):
    (tmp_path / "2021").mkdir()
    (tmp_path / "readme.txt").write_text("Daily rain")
    write(1, ["2020-12-30", "2020-12-31"], "a.nc")
    write(2, ["2021-01-01", "2021-01-02"], "2021/b.nc")
    assert list(open_grid(tmp_path)[:, 0, 0].values) == [1, 1, 2, 2]


def test_a_huge_grid_is_refused_unless_cropped(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as data:
        for name, end in (("lat", 80), ("lon", 170)):
            data.createDimension(name, 100_001)
            data.createVariable(name, "f8", name)[:] = np.linspace(-end, end, 100_001)
        data.createVariable("v", "f4", ("lat", "lon"), chunksizes=(100, 100)).units = "1"
    with pytest.raises(TpdlError, match="over the limit"):
        open_grid(tmp_path / "huge.nc")
    assert open_grid(tmp_path / "huge.nc", region=[0, 0, 0.034, 0.016]).shape == (11, 11)
