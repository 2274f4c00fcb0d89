import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from pyproj import Geod
from scipy.ndimage import generic_filter

from tpdl.geo.terrain import terrain_features


def dem_of(values, south=60.0):
    rows, columns = np.shape(values)
    coords = {"lat": south + 0.01 * np.arange(rows), "lon": 90 + 0.01 * np.arange(columns)}
    return xr.DataArray(np.array(values, float), coords, ("lat", "lon"))


def test_gradients_are_per_metre_even_beside_a_void():
    sphere = Geod(ellps="sphere")
    dx, dy = sphere.inv(90, 60.02, 90.01, 60.02)[2], sphere.inv(90, 60, 90, 60.01)[2]
    dem = dem_of(100 * np.arange(5)[:, None] + 50 * np.arange(6))
    dem[2, 3] = np.nan
    cell = terrain_features(dem).isel(lat=2, lon=2)
    assert cell.gradient_east.item() == pytest.approx(50 / dx, rel=1e-4)
    assert cell.gradient_north.item() == pytest.approx(100 / dy, rel=1e-4)
    assert np.tan(np.radians(cell.slope.item())) == pytest.approx(np.hypot(50 / dx, 100 / dy), 1e-4)


@pytest.mark.parametrize(
    ("values", "sine", "cosine"),
    [([[0, 0], [9, 9]], 0, -1), ([[9, 0], [9, 0]], 1, 0), ([[5, 5], [5, 5]], 0, 0)],
    ids=["faces south", "faces east", "level"],
)
def test_aspect_points_downhill(values, sine, cosine):
    features = terrain_features(dem_of(values))
    np.testing.assert_allclose(features.aspect_sin, sine)
    np.testing.assert_allclose(features.aspect_cos, cosine)


@given(st.integers(0, 2**32 - 1), st.integers(1, 12), st.integers(1, 12))
def test_voids_do_not_spread_and_windows_agree_with_scipy(seed, rows, columns):
    rng = np.random.default_rng(seed)
    values = np.where(
        rng.random((rows, columns)) < 0.3, np.nan, rng.uniform(0, 8e3, (rows, columns))
    )
    features = terrain_features(dem_of(values))
    valid = ~np.isnan(values)
    for feature in features.values():
        np.testing.assert_array_equal(np.isfinite(feature), valid)

    def around(statistic, size):
        def of_valid(window):
            return np.nan if np.isnan(window).all() else statistic(window)

        return generic_filter(values, of_valid, size, mode="constant", cval=np.nan)[valid]

    np.testing.assert_allclose(features.roughness.values[valid], around(np.nanstd, 3), atol=1e-2)
    position = values[valid] - around(np.nanmean, 9)
    np.testing.assert_allclose(features.position.values[valid], position, atol=1e-2)


def test_the_pole_has_no_eastward_gradient():
    assert (terrain_features(dem_of([[0, 1], [0, 1]], south=89.99)).gradient_east[1] == 0).all()
