import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from tpdl.errors import TpdlError
from tpdl.geo.grid import Grid
from tpdl.geo.regrid import bilinear, conservative, linear_weights

seeds = st.integers(0, 2**32 - 1)
both = pytest.mark.parametrize("regrid", [bilinear, conservative])


def field_of(values, lat, lon):
    values = np.asarray(values)
    dims = ("time", "lat", "lon")[-values.ndim :]
    coords = {"lat": np.asarray(lat, float), "lon": np.asarray(lon, float)}
    return xr.DataArray(values, coords, dims, name="prcp", attrs={"units": "mm/day"})


def grid_of(lat, lon):
    return Grid(np.asarray(lat, float), np.asarray(lon, float))


def uneven(rng, low, high):
    axis = np.cumsum(rng.uniform(0.5, 1.5, rng.integers(2, 9)))
    return low + (axis - axis[0]) / np.ptp(axis) * (high - low)


def centres(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


@given(seeds)
def test_bilinear_agrees_with_scipy_on_uneven_axes(seed):
    rng = np.random.default_rng(seed)
    lat, lon = uneven(rng, 20, 40), uneven(rng, -10, 30)
    values = rng.normal(size=(3, lat.size, lon.size))
    grid = Grid(uneven(rng, 21, 39), uneven(rng, -9, 29))
    points = np.stack(np.meshgrid(grid.lat, grid.lon, indexing="ij"), -1)
    expected = [RegularGridInterpolator((lat, lon), step)(points) for step in values]
    np.testing.assert_allclose(bilinear(field_of(values, lat, lon), grid), expected, atol=1e-12)


def test_edge_values_reach_one_and_a_half_spacings():
    weights = linear_weights(np.array([0.0, 1, 3]), np.array([-1.6, -1.5, 2.5, 6, 6.1]))
    expected = [[0, 0, 0], [1, 0, 0], [0, 0.25, 0.75], [0, 0, 1], [0, 0, 0]]
    np.testing.assert_array_equal(weights, expected)


def test_the_reach_covers_iberia(real_data):
    fine = Grid.of(xr.open_dataset(real_data / "iberia/eobs_tas.nc"))
    for name in ("tas", "psl"):
        coarse = xr.open_dataset(real_data / f"iberia/ncep_{name}.nc")[name][0]
        assert bilinear(coarse, fine).notnull().all()


@both
def test_a_single_cell_fills_its_surroundings_but_not_the_world(regrid):
    result = regrid(
        field_of([[7.0]], [30], [90]), grid_of([29.9, 30.1], [89.9, 90.1, 91, 120, 121])
    )
    np.testing.assert_allclose(result[:, :3], 7)
    assert result[:, 3:].isnull().all()


@both
def test_a_single_target_cell(regrid):
    result = regrid(field_of([[1.0, 3], [1, 3]], [29.5, 30.5], [89.5, 90.5]), grid_of([30], [90]))
    assert result.item() == pytest.approx(2)


@given(seeds)
def test_conservative_keeps_the_area_integral(seed):
    rng = np.random.default_rng(seed)
    own, grid = (
        Grid(centres(10, 80, rng.integers(2, 20)), centres(0, 50, rng.integers(2, 20)))
        for _ in "ab"
    )
    values = rng.gamma(1, size=own.shape)
    result = conservative(field_of(values, own.lat, own.lon), grid)
    assert (result.values * grid.area).sum() == pytest.approx((values * own.area).sum())


def test_conservative_is_the_cosine_weighted_block_mean_of_valid_cells():
    rng = np.random.default_rng(0)
    values = np.where(rng.random((4, 12, 12)) < 0.6, np.nan, rng.random((4, 12, 12)))
    fine = field_of(values, centres(50, 74, 12), centres(0, 24, 12))
    weight = np.cos(np.radians(fine.lat)) * fine.notnull()
    total, weight = (part.coarsen(lat=3, lon=2).sum() for part in (fine * weight, weight))
    expected = (total / weight).transpose(*fine.dims)
    assert expected.isnull().any()
    np.testing.assert_allclose(conservative(fine, Grid.of(expected)), expected)


@both
@given(seeds)
def test_a_mask_never_eats_the_coast(regrid, seed):
    land = np.random.default_rng(seed).random((5, 6)) < 0.4
    coarse = field_of(np.where(land, 4.0, np.nan), centres(0, 5, 5), centres(0, 6, 6))
    result = regrid(coarse, Grid(centres(0, 5, 20), centres(0, 6, 24))).values
    np.testing.assert_allclose(result[np.kron(land, np.ones((4, 4), bool))], 4)


def test_rounding_noise_does_not_leak_values_into_the_sea():
    field = field_of([[1.0, np.nan]] * 2, [0, 0.1], np.array([100.0, 100.1]) + 1e-5)
    assert conservative(field, grid_of([0, 0.1], [100, 100.1]))[:, 1].isnull().all()


@both
def test_a_global_field_has_no_seam(regrid):
    lon = centres(0, 360, 36)
    field = field_of(np.random.default_rng(1).random((2, 36)), [0, 10], lon)
    rolled = field.assign_coords(lon=(lon + 180) % 360 - 180)
    for target in (np.arange(-12.0, 13, 3), np.arange(168.0, 193, 3)):
        grid = grid_of([0, 10], target)
        assert regrid(field, grid).notnull().all()
        np.testing.assert_allclose(regrid(field, grid), regrid(rolled, grid))


@both
def test_lazy_flipped_and_transposed_fields_give_the_same(regrid):
    values = np.random.default_rng(2).random((5, 4, 6), np.float32)
    field = field_of(values, centres(0, 4, 4), centres(0, 6, 6))
    grid = Grid(centres(0, 4, 7), centres(0, 6, 5))
    lazy = regrid(field[:, ::-1].transpose("lon", "time", "lat").chunk(2), grid)
    assert lazy.chunks is not None
    assert lazy.dims == ("lon", "time", "lat")
    assert (lazy.name, lazy.attrs, lazy.values.dtype) == ("prcp", field.attrs, np.float32)
    np.testing.assert_allclose(lazy.transpose(*field.dims), regrid(field, grid))


@both
def test_a_field_without_named_axes_is_refused(regrid):
    with pytest.raises(TpdlError, match="coordinate 'lat'"):
        regrid(xr.DataArray(np.ones((2, 2)), dims=("y", "x")), grid_of([0], [0]))
