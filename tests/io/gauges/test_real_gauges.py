"""Real files, against published values and against plain pandas."""

import numpy as np
import pandas as pd
import pytest
import yaml
from numpy.testing import assert_allclose

import tpdl
from tpdl.io.gauges import read_stations
from tpdl.io.source import Source


def assert_equals_frame(array, frame):
    assert sorted(frame.columns) == list(array.station.values)
    assert array.count() == frame.count().sum()
    assert_allclose(
        array.sel(time=frame.index.values, station=list(frame.columns)), frame, rtol=1e-6
    )


@pytest.mark.parametrize(
    "name", ["catalonia/data", "europe/rich", "europe/sparse", "valparaiso/data"]
)
def test_tables_of_the_data_files(real_data, name):
    path = real_data / f"{name}.yaml"
    data = yaml.safe_load(path.read_text())
    stations = path.parent / data["stations"]["path"]
    listed = pd.read_csv(stations, dtype={0: str}, index_col=0).rename(index=str)
    for keys in (*data["gauges"].values(), *data["predictors"].values()):
        table = path.parent / keys.pop("path")
        if table.suffix != ".csv":
            continue
        array = tpdl.open_gauges(table, step=data["step"], stations=stations, **keys)
        if "var" in keys:
            frame = pd.read_csv(table, dtype={"station_id": str}, parse_dates=["time"])
            frame = frame.pivot(index="time", columns="station_id", values=keys["var"])
        else:
            frame = pd.read_csv(table, index_col=0, parse_dates=True)
        assert_equals_frame(array, frame)
        for column in ("lat", "lon", "fold"):
            assert_allclose(array[column], listed.loc[array.station.values, column])


def test_trentino(real_data):
    folder = real_data / "trentino"
    rain = tpdl.open_gauges(folder / "daily.csv", units="mm", stations=folder / "stations.csv")
    assert_equals_frame(rain, pd.read_csv(folder / "daily.csv", index_col=0, parse_dates=True))
    assert rain.elevation.notnull().all()


def test_year_and_day_of_year(real_data):
    path = real_data / "answers/climdex/1018935_ONE_DAY_PRECIPITATION.csv"
    rain, frame = tpdl.open_gauges(path, units="mm"), pd.read_csv(path)
    days = pd.to_datetime((frame.year * 1000 + frame.jday).astype(str), format="%Y%j")
    assert_allclose(rain.sel(time=days.values)[:, 0], frame.ONE_DAY_PRECIPITATION, rtol=1e-6)
    assert rain.trace.sum() == (frame["flags"] == "T").sum()


@pytest.mark.parametrize("name", ["obsprecip", "modprecip"])
def test_day_first_dates(real_data, name):
    path = real_data / f"answers/qmap/{name}.csv"
    frame = pd.read_csv(path, index_col=0)
    frame.index = pd.to_datetime(frame.index, format="%d-%m-%Y", errors="coerce")
    assert_equals_frame(tpdl.open_gauges(path, units="mm"), frame[frame.index.notna()])


def test_station_lists(real_data):
    value = read_stations(Source(path=real_data / "native/value/stations_86.txt"))
    frame = pd.read_csv(
        real_data / "native/value/stations_86.txt", dtype=str, skipinitialspace=True
    )
    assert list(value.index) == list(frame.station_id)
    expected = frame[["latitude", "longitude", "altitude"]].astype(float)
    assert_allclose(value[["lat", "lon", "elevation"]], expected)
    path = real_data / "native/ghcn/ghcnd-stations.txt"
    ghcn = read_stations(Source(path=path))
    assert_allclose(ghcn[["lat", "lon", "elevation"]], np.loadtxt(path, usecols=(1, 2, 3)))


def test_a_gsod_station_that_never_reported_rain_is_missing_not_dry(real_data):
    assert tpdl.open_gauges(real_data / "native/gsod/99495199999.csv", "PRCP").isnull().all()
