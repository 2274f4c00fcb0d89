import pytest

from tpdl import open_grid
from tpdl.io.grids.naming import quantity_of

AIR = {"standard_name": "air_temperature"}


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("tp", {"standard_name": "unknown"}, "prcp"),
        ("x", {"standard_name": "precipitation_flux"}, "prcp"),
        ("cp", {"standard_name": "convective_precipitation_flux"}, None),
        ("precip", {"long_name": "precipitation anomaly"}, None),
        ("T2M", {}, "temp"),
        ("air", AIR, "temp"),
        ("air", AIR | {"cell_methods": "time: maximum"}, "tmax"),
        ("air", AIR | {"cell_methods": "time: mean (interval: 30 minutes)"}, "temp"),
        ("temp", {"long_name": "Daily minimum temperature"}, "tmin"),
        ("temp", {"long_name": "mean of min and max"}, "temp"),
        ("temp", {"long_name": "soil temperature"}, None),
        ("temp", {"long_name": "Temperature at 850 hPa"}, None),
        ("tasmax", AIR, "tmax"),
        ("ta850", AIR, None),
        ("ta", AIR, None),
        ("d2m", {}, "dewpoint"),
        ("sp", {}, "pres"),
        ("psl", {"standard_name": "air_pressure_at_mean_sea_level"}, None),
        ("pres", {"long_name": "Sea level pressure"}, None),
        ("vap", {}, "vap"),
        ("elevation", {"long_name": "height above sea level"}, "elevation"),
    ],
)
def test_quantity(name, attrs, expected):
    assert quantity_of(name, attrs) == expected


def test_levels(grid_of, save):
    data = grid_of(280, ["2020-01-01", "2020-01-02"], "temp", "K")
    assert "quantity" not in open_grid(save(data.expand_dims(level=[850]))).attrs
    assert "quantity" not in open_grid(save(data.assign_coords(plev=85000))).attrs
    assert (
        "quantity"
        not in open_grid(save(data.assign_coords(height=((), 100, {"units": "m"})))).attrs
    )
    assert open_grid(save(data.assign_coords(height=((), 2, {"units": "m"})))).quantity == "temp"


@pytest.mark.parametrize(
    ("name", "attrs", "expected"),
    [
        ("total_precipitation", {}, "prcp"),
        ("precipitation_amount", {}, "prcp"),
        ("daily_rain_mm", {}, "prcp"),
        ("P", {"long_name": "Total precipitation", "units": "mm"}, "prcp"),
        ("n", {"long_name": "precipitation", "units": "1"}, None),
        ("cp", {"long_name": "Convective precipitation", "units": "mm"}, None),
        ("pr_std", {"long_name": "precipitation", "units": "mm"}, None),
        ("rain_days", {}, None),
        ("precip_95", {}, None),
    ],
)
def test_names_that_say_precipitation_and_nothing_else(name, attrs, expected):
    assert quantity_of(name, attrs) == expected
