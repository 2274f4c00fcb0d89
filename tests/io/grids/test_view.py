"""Axes, seams, regions and projected grids."""

import numpy as np
import pyproj
import pytest
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from tpdl import TpdlError, open_grid
from tpdl.io.grids import read_grid
from tpdl.io.source import Source

DAYS = ["2020-01-01", "2020-01-02"]


@pytest.fixture
def marked(grid_of):
    """A field whose value tells where it is."""

    def build(lat, lon):
        lat, lon = np.asarray(lat), np.asarray(lon)
        return grid_of(mark(lat, lon)[None], DAYS, "x", "1", lat, lon)

    return build


def mark(lat, lon):
    return np.asarray(lat)[:, None] * 1000 + np.asarray(lon) % 360


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    origin=st.sampled_from([0, -180, -175, 5]),
    repeat_seam=st.booleans(),
    flips=st.tuples(*[st.sampled_from([1, -1])] * 2),
    order=st.permutations(["time", "lat", "lon"]),
    west=st.integers(-180, 359),
    width=st.integers(10, 300),
    margin=st.integers(0, 2),
)
def test_any_region_of_any_global_layout(
    marked, save, origin, repeat_seam, flips, order, west, width, margin
):
    lon = origin + np.arange(36 + repeat_seam) * 10.0
    data = marked(np.arange(-80.0, 81, 20)[:: flips[0]], lon[:: flips[1]]).transpose(*order)
    east = (west + width + 180) % 360 - 180
    field = read_grid(Source(path=save(data)), "day", None, (west, -25, east, 25), margin)
    np.testing.assert_array_equal(field[0], mark(field.lat, field.lon))
    np.testing.assert_array_equal(field.lat, np.arange(-1 - margin, 2 + margin) * 20)
    assert (np.diff(field.lon) == 10).all()
    assert field.lon.size == ((lon[:36] - west) % 360 <= width).sum() + 2 * margin
    assert -180 <= field.lon[margin] < 190


@pytest.mark.parametrize(
    ("lon", "expected"),
    [
        ([0, 90, 180, 270], [-180, -90, 0, 90]),
        ([350, 355, 0, 5], [-10, -5, 0, 5]),
        ([0, 5, 350, 355], [-10, -5, 0, 5]),
        ([280, 285], [-80, -75]),
        ([170, 175, 180], [170, 175, 180]),
        ([175, 180, 185], [175, 180, 185]),
        ([-175, 170, 175, -180], [170, 175, 180, 185]),
        ([200], [-160]),
    ],
)
def test_longitudes_without_a_region(marked, save, lon, expected):
    field = open_grid(save(marked([1.0, 2.0], np.array(lon, float))))
    assert list(field.lon) == expected
    np.testing.assert_array_equal(field[0], mark(field.lat, field.lon))


def test_float32_noise_is_removed_and_edges_are_kept(marked, save):
    lat, lon = np.float32(np.arange(300, 310) / 10), np.float32(np.arange(3500, 3510) / 10)
    field = open_grid(save(marked(lat, lon)), region=[-9.9, 30.1, -9.7, 30.3])
    assert (list(field.lat), list(field.lon)) == ([30.1, 30.2, 30.3], [-9.9, -9.8, -9.7])


def test_a_region_inside_one_cell(write):
    field = open_grid(write(1, DAYS), region=[81.1, 30.8, 81.2, 30.9])
    assert (list(field.lat), list(field.lon)) == ([31], [81])


def test_files_must_agree_only_inside_the_region(write):
    paths = [write(1, DAYS[:1], "a.nc"), write(2, DAYS[1:], "b.nc", lon=[79.0, 80.0, 81.0])]
    assert open_grid(paths, region=[80, 30, 81, 32]).shape == (2, 3, 2)
    with pytest.raises(TpdlError, match="is not that of"):
        open_grid(paths)


def test_swapped_axes_are_refused(write, grid_of, save):
    with pytest.raises(TpdlError, match="swapped"):
        open_grid(write(1, DAYS, lat=[95.0, 96.0], lon=[30.0, 31.0]))
    data = grid_of(1, DAYS)
    data.lat.attrs["units"], data.lon.attrs["units"] = "degrees_east", "degrees_north"
    with pytest.raises(TpdlError, match="swapped"):
        open_grid(save(data))
    for region in ([30, 80, 32, 83], [25, 75, 40, 105]):
        with pytest.raises(TpdlError, match="swapped"):
            open_grid(write(1, DAYS), region=region)


@pytest.mark.parametrize("lat", [[30.0, 30.0, 31.0], [30.0, 32.0, 31.0], [30.0, np.nan, 32.0]])
def test_broken_axes_are_refused(write, lat):
    with pytest.raises(TpdlError, match="Correct the file"):
        open_grid(write(1, DAYS, lat=lat))


def slope(lat, lon):
    return 100 * (lat - 30) + 40 * (lon - 87)


def assert_is_slope(field):
    field = field.squeeze()
    inner = field[4:-4, 4:-4]
    assert inner.notnull().mean() > 0.9
    assert abs(inner - slope(inner.lat, inner.lon)).quantile(0.9) < 0.05
    assert field.isnull().any()  # the corners that the tilted grid does not reach


def projected(crs, x, y):
    lon, lat = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    return lat, lon


LAMBERT = pyproj.CRS("+proj=lcc +lat_1=30 +lat_2=35 +lat_0=30 +lon_0=70 +R=6370000")
ROTATED = pyproj.CRS.from_cf(
    {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 60,
        "grid_north_pole_longitude": -110,
    }
)


@pytest.mark.parametrize("kind", ["mesh", "lambert", "kilometres", "rotated"])
def test_curved_grids_reproduce_a_plane(save, kind):
    crs, step = (ROTATED, 0.1) if kind == "rotated" else (LAMBERT, 1e4)
    x, y = (140 + np.arange(40)) * step, np.arange(30) * step
    lat, lon = projected(crs, x, y)
    data = xr.Dataset({"v": (("y", "x"), slope(lat, lon), {"units": "1"})}, {"x": x, "y": y})
    if kind == "mesh":
        data = data.assign_coords(lat=(("y", "x"), lat), lon=(("y", "x"), lon))
    else:
        data["crs"] = ((), 0, crs.to_cf())
        data.v.attrs["grid_mapping"] = "crs"
    if kind == "kilometres":
        data = data.assign_coords({k: (k, data[k].values / 1000, {"units": "km"}) for k in "xy"})
    whole = open_grid(save(data))
    assert_is_slope(whole)
    part = whole[10:15, 12:20]
    region = [part.lon[0], part.lat[0], part.lon[-1], part.lat[-1]]
    xr.testing.assert_allclose(open_grid(save(data), region=region), part)


def test_a_projected_geotiff(write_tiff):
    centres = (np.arange(40) + 0.5) * 5000
    lat, lon = projected(32645, 7e5 + centres, 35e5 - centres)
    path = write_tiff("utm.tif", slope(lat, lon), 7e5, 35e5, 5000, "EPSG:32645")
    assert_is_slope(open_grid(path, units="1"))


def test_separable_two_dimensional_coordinates_are_not_resampled(save):
    lon, lat = np.meshgrid([80.0, 81.3, 82.0], [31.0, 30.0], indexing="ij")
    dims = ("a", "b")
    data = xr.Dataset(
        {"v": (dims, lat + lon, {"units": "1"}), "lat": (dims, lat), "lon": (dims, lon)}
    )
    np.testing.assert_allclose(open_grid(save(data)), [[110, 111.3, 112], [111, 112.3, 113]])
