"""Real files, and what `open_grid` promises of every source."""

import os
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
import yaml

from tpdl import TpdlError, open_grid
from tpdl.io.datafile import read_data_file
from tpdl.io.grids import aggregate, list_variables, read_dem, read_grid
from tpdl.io.source import Source

DAYS = pd.date_range("2020-01-01", periods=40)


@pytest.mark.parametrize(
    ("path", "var", "scale", "offset", "quantity"),
    [
        ("tibet/coarse.nc", "prcp", 1, 0, "prcp"),
        ("tibet/fine.nc", "prcp", 24, 0, "prcp"),
        ("plateau/prcp_monthly_2020.nc", "prcp", 24, 0, "prcp"),
        ("iberia/eobs_tas.nc", "tas", 1, 0, "temp"),
        ("iberia/ncep_psl.nc", "psl", 0.01, 0, None),
        ("iberia/ncep_ta850.nc", "ta850", 1, -273.15, None),
        ("iberia/ncep_hus850.nc", "hus850", 1000, 0, None),
    ],
)
def test_real_files_agree_with_xarray(real_data, path, var, scale, offset, quantity):
    field = open_grid(real_data / path)
    with xr.open_dataset(real_data / path) as data:
        peer = data[var][5].sortby(list(data[var].dims[1:]))
        np.testing.assert_array_equal(field.time, data.time)
        np.testing.assert_allclose(field[5], peer * scale + offset, atol=1e-4, rtol=1e-6)
    assert field.attrs.get("quantity") == quantity


def test_real_geotiffs_agree_with_netcdf_and_rasterio(real_data):
    tiffs = open_grid(real_data / "native/chirps/*.tif", step="month")
    peer = open_grid(real_data / "java/chirps.nc", period=["2020-01", "2020-03"])
    xr.testing.assert_allclose(tiffs, peer, atol=0.01)
    path = real_data / "valparaiso/chirps.tif"
    bands = open_grid(path, step="day", start="1983-01-01", units="mm/day")
    with rasterio.open(path) as file:
        np.testing.assert_array_equal(bands, file.read(masked=True).filled(np.nan)[:, ::-1])
    assert bands.time[-1] == np.datetime64("1983-08-31")


@pytest.mark.parametrize("name", ["tibet", "java", "iberia", "plateau"])
def test_real_dems(real_data, name):
    with xr.open_dataset(real_data / name / "dem.nc") as data:
        peer = data.elevation.sortby(list(data.elevation.dims))
        np.testing.assert_allclose(read_dem(Source(path=real_data / name / "dem.nc")), peer, 1e-6)


def test_real_era5_geopotential_is_static_height(real_data):
    path = real_data / "native/era5/invariant_old_cds.nc"
    with xr.open_dataset(path) as data:
        np.testing.assert_allclose(open_grid(path, "z", "day"), data.z[0, ::-1] / 9.80665, 1e-6)
    assert open_grid(path, "lsm", "day").dims == ("lat", "lon")


@pytest.mark.parametrize("version", ["V06B", "V07A"])
def test_real_half_hourly_imerg_keeps_its_julian_label(real_data, version):
    path = real_data / f"native/imerg/*{version}.HDF5"
    field = open_grid(path)
    assert field.time.values == np.datetime64("2000-06-01T00:00")
    assert (field.lat[0], field.lon[0], field.attrs["source_step"]) == (-89.95, -179.95, "30min")
    assert open_grid(path, step="day").isnull().all()
    assert (open_grid(path, "probabilityLiquidPrecipitation") == 0).all()  # the South Pole


def test_real_wrf(real_data):
    path = real_data / "native/wrf/wrf_d01_cropped.nc"
    with netCDF4.Dataset(path) as data:
        total = sum(data[name][:].astype(float) for name in ("RAINC", "RAINNC"))
        temp, lat, lon = data["T2"][0] - 273.15, data["XLAT"][:], data["XLONG"][:]
    rain = open_grid(path, "prcp")
    assert list(rain.time.dt.hour) == [0, 3, 6]
    assert float(rain.mean()) == pytest.approx(np.diff(total, axis=0).mean() * 8, rel=0.25)
    ours = open_grid(path, "T2")[0].interp(lat=xr.DataArray(lat), lon=xr.DataArray(lon)).values
    inside = np.isfinite(ours)
    assert inside.sum() > 40
    assert np.corrcoef(ours[inside], temp[inside])[0, 1] > 0.9


def test_the_form_of_the_result(write):
    field = open_grid(write(1e-5, DAYS, units="kg m-2 s-1"), step="day")
    assert (field.dims, field.dtype, field.name) == (("time", "lat", "lon"), np.float32, "pr")
    assert field.chunks is not None
    assert (field.time.dtype, field.lat.dtype) == ("datetime64[ns]", np.float64)
    assert field.attrs == {
        "units": "mm/day",
        "quantity": "prcp",
        "product": "cf",
        "source_units": "kg m-2 s-1",
        "conversion": "x 86400",
        "source_step": "day",
    }
    np.testing.assert_allclose(pickle.loads(pickle.dumps(field)), 0.864)


def test_any_slice_gives_what_the_whole_does(write):
    values = np.random.default_rng(0).random((40, 3, 4)).astype(np.float32)
    field = open_grid(write(values, DAYS))
    for key in (np.s_[7], np.s_[3:30:4, 1], np.s_[::-1, :, 2:], np.s_[[9, 2, 33]], np.s_[5:5]):
        np.testing.assert_array_equal(field[key].values, values[key])


def test_reading_is_lazy_and_leaves_no_file_open(write, tmp_path, monkeypatch):
    monkeypatch.setattr(aggregate, "_STEPS_IN_A_CHUNK", 4)
    paths = [write(i, [day], f"rain_{day:%Y%m%d}.nc") for i, day in enumerate(DAYS[:12])]
    field = open_grid(paths)
    paths[3].unlink()
    np.testing.assert_array_equal(field[4:9, 0, 0], [4, 5, 6, 7, 8])
    with pytest.raises(TpdlError, match="rain_20200104"):
        field.compute()
    if Path("/proc/self/fd").exists():
        held = [os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()]
        assert not [name for name in held if str(tmp_path) in name]


def test_files_named_outside_the_period_are_not_opened(write, tmp_path):
    months = pd.date_range("2020-01-01", periods=14, freq="MS")
    paths = [write(i, [month], f"rain_{month:%Y%m}.nc") for i, month in enumerate(months)]
    paths[2].write_bytes(b"")
    field = open_grid(tmp_path / "*.nc", step="month", period=["2020-09", "2020-10"])
    np.testing.assert_array_equal(field[:, 0, 0], [8, 9])
    with pytest.raises(TpdlError, match="2020-01-01 to 2021-02-01"):
        open_grid(tmp_path / "*.nc", step="month", period=["1990", "1991"])


def test_a_long_file_among_daily_ones_is_not_skipped(write, tmp_path):
    write(7, pd.date_range("2019-01-01", "2020-12-31"), "tas_20190101.nc", var="tas", units="degC")
    for month in pd.date_range("2019-01-01", periods=14, freq="MS"):
        write(1, [month], f"pr_{month:%Y%m%d}.nc")
    assert open_grid(tmp_path / "*.nc", "tas", period=["2020-01", "2020-01"]).time.size == 31


def test_a_date_of_download_in_the_names_does_not_hide_files(write, tmp_path):
    for i, day in enumerate(DAYS[:10]):
        write(i, [day], f"order_2024{i + 1:02}05.nc")
    assert open_grid(tmp_path / "*.nc", period=["2020-01-04", "2020-01-07"]).time.size == 4


def test_the_result_can_be_written_by_xarray(write, tmp_path):
    field = open_grid(write(np.arange(40), DAYS))
    field.to_netcdf(tmp_path / "again.nc")
    xr.testing.assert_equal(open_grid(tmp_path / "again.nc"), field)


def test_a_product_described_in_a_data_file(tmp_path):
    for day in (1, 2):
        np.array([[day, 2, 3], [4, 5, -1]], ">i2").tofile(tmp_path / f"radar_0{day}.03.2020.bin")
    product = {
        "binary": ">i2",
        "lat": {"first": 31, "last": 30, "size": 2},
        "lon": {"first": 80, "last": 82, "size": 3},
        "date": "radar_%d.%m.%Y",
        "step": "day",
        "quantity": "prcp",
        "units": "0.1 mm",
        "missing": [-1],
    }
    text = {"step": "day", "predictors": {"radar": {"path": "*.bin", "product": product}}}
    (tmp_path / "data.yaml").write_text(yaml.safe_dump(text))
    field = read_grid(read_data_file(tmp_path / "data.yaml").predictors["radar"], "day")
    np.testing.assert_allclose(field.sel(time="2020-03-02"), [[0.4, 0.5, np.nan], [0.2, 0.2, 0.3]])
    assert field.attrs["quantity"] == "prcp"


def test_choosing_a_variable(grid_of, save):
    path = save(xr.merge([grid_of(1, DAYS), grid_of(280, DAYS, "tas", "K")]))
    assert list_variables(Source(path=path)) == ["pr", "tas"]
    assert open_grid(path, "TAS").attrs["quantity"] == "temp"
    assert open_grid(path, "temp").max() == open_grid(path, quantity="temp").max() > 6
    with pytest.raises(TpdlError, match=r"`var:` is needed.*pr, tas"):
        open_grid(path)
    with pytest.raises(TpdlError, match=r"no variable 'tass'. Did you mean 'tas'"):
        open_grid(path, "tass")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"step": "week"}, "day or month"),
        ({"unit": "mm"}, "Did you mean 'units'"),
        ({"product": "era6"}, "Did you mean 'era5'"),
        ({"product": {"stepp": "day"}}, "Did you mean 'step'"),
        ({"product": {"step": "weekly"}}, "not a step"),
        ({"product": {"date": "%d%m"}}, "%Y"),
        ({"product": {"quantity": "rain"}}, "unknown quantity"),
        ({"quantity": "rain", "var": "pr"}, "unknown quantity"),
        ({"day_end": 25}, "day_end"),
        ({"shift_days": 1}, "for tables"),
        ({"missing": ["NA"]}, "missing"),
        ({"region": [1, 2, 3]}, "west, south, east, north"),
        ({"period": ["2021", "2022"]}, "runs from 2020-01-01 to 2020-02-09"),
    ],
)
def test_bad_keys(write, keys, message):
    with pytest.raises(TpdlError, match=message):
        open_grid(write(1, DAYS), **keys)
