import zipfile

import numpy as np
import pytest
import xarray as xr

from tpdl import TpdlError, open_grid
from tpdl.geo.grid import Grid
from tpdl.geo.regrid import conservative
from tpdl.io.grids import dem, read_dem
from tpdl.io.source import Source


@pytest.fixture
def tiles(write_tiff, tmp_path):
    """Four SRTM-like tiles that share their edges, and the terrain that they were cut from."""
    heights = np.random.default_rng(0).integers(0, 6000, (41, 41)).astype("i2")
    heights[5:9, 18:23] = -32768
    for i in (0, 1):
        for j in (0, 1):
            part = heights[20 * i : 20 * i + 21, 20 * j : 20 * j + 21]
            write_tiff(f"N{28 - i}E0{86 + j}.tif", part, 85.975 + j, 29.025 - i, 0.05)
    coords = {"lat": np.linspace(27, 29, 41), "lon": np.linspace(86, 88, 41)}
    whole = xr.DataArray(np.where(heights < 0, np.nan, heights)[::-1], coords)
    return Source(path=tmp_path / "N*.tif"), whole


def test_tiles_join(tiles, monkeypatch):
    monkeypatch.setattr(dem, "_CELLS_IN_A_STRIP", 300)
    source, whole = tiles
    xr.testing.assert_allclose(read_dem(source), whole)
    xr.testing.assert_allclose(open_grid(source.path), whole)
    part = whole.sel(lat=slice(27.49, 28.01), lon=slice(86.99, 87.51))
    xr.testing.assert_allclose(read_dem(source, region=[87, 27.5, 87.5, 28]), part)


def test_averaging_counts_shared_edges_once_and_skips_voids(tiles, monkeypatch):
    monkeypatch.setattr(dem, "_CELLS_IN_A_STRIP", 100)
    source, whole = tiles
    grid = Grid(np.arange(27.1, 29, 0.23), np.arange(86.1, 88.6, 0.31))
    found = read_dem(source, grid)
    xr.testing.assert_allclose(found, conservative(whole, grid), rtol=1e-4)
    assert found[:, -1].isnull().all()
    assert (found.name, found.dtype, found.attrs["units"]) == ("elevation", np.float32, "m")


def test_a_coarser_dem_is_interpolated(write_tiff):
    path = write_tiff("terrain.tif", np.tile(np.arange(4.0) * 100, (3, 1)))
    grid = Grid(np.array([31.0, 31.25]), np.array([81.0, 81.25, 81.5]))
    np.testing.assert_allclose(read_dem(Source(path=path), grid), [[50, 75, 100]] * 2)


def test_a_grid_across_the_date_line(write_tiff, tmp_path):
    write_tiff("a.tif", np.full((4, 4), 100.0), 179, 1, 0.25)
    write_tiff("b.tif", np.full((4, 4), 300.0), -180, 1, 0.25)
    for lon in ([179.5, 180, 180.5], [-180.5, -180, -179.5]):
        found = read_dem(
            Source(path=tmp_path / "*.tif"), Grid(np.array([0.25, 0.75]), np.array(lon))
        )
        np.testing.assert_allclose(found, [[100, 200, 300]] * 2)


def test_a_projected_dem_is_averaged(write_tiff):
    heights = np.random.default_rng(0).uniform(0, 2000, (300, 300))
    path = write_tiff("utm.tif", heights, 45e4, 337e4, 300, "EPSG:32645")
    found = read_dem(Source(path=path), Grid(np.array([29.9, 30.1]), np.array([86.9, 87.1])))
    np.testing.assert_allclose(found, 1000, atol=40)


def test_a_zipped_hgt_tile(tmp_path):
    heights = np.tile(np.arange(1201, dtype=">i2")[:, None], 1201)
    with zipfile.ZipFile(tmp_path / "N27E086.SRTMGL3.hgt.zip", "w") as archive:
        archive.writestr("N27E086.hgt", heights.astype(">i2").tobytes())
    grid = Grid(np.array([27.25, 27.75]), np.array([86.25, 86.75]))
    found = read_dem(Source(path=tmp_path / "*.zip"), grid)
    np.testing.assert_allclose(found[:, 0], [900, 300], atol=1)


def test_gmted_has_plain_variables_for_coordinates(save):
    dims, heights = ("nlat", "nlon"), np.arange(6, dtype="i2").reshape(2, 3)
    data = xr.Dataset(
        {
            "elevation": (dims, heights),
            "elevation_max": (dims, heights + 9),
            "latitude": ("nlat", [30.03125, 30.09375]),
            "longitude": ("nlon", [80.03125, 80.09375, 80.15625]),
            "latitude_bounds": (("nlat", "nbounds"), np.zeros((2, 2))),
        }
    )
    found = read_dem(Source(path=save(data, "GMTED2010_15n015_00625deg.nc")))
    np.testing.assert_array_equal(found, heights)
    assert found.lat[0] == 30.03125


def test_what_is_not_terrain(write, write_tiff):
    aloft = write([14000, 15000], ["2020-01-01", "2020-01-02"], var="z", units="m2 s-2")
    with pytest.raises(TpdlError, match="not terrain"):
        read_dem(Source(path=aloft))
    feet = write_tiff("a.tif", np.full((2, 2), 20000.0))
    with pytest.raises(TpdlError, match="impossible"):
        read_dem(Source(path=feet))
    assert read_dem(Source(path=feet, units="ft")).max() == 6096
    with pytest.raises(TpdlError, match="outside the region"):
        read_dem(Source(path=feet), Grid(np.array([1.0, 2.0]), np.array([1.0, 2.0])))
