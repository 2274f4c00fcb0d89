"""Writers of small synthetic files."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

LAT = [30.0, 31.0, 32.0]
LON = [80.0, 81.0, 82.0, 83.0]


@pytest.fixture
def grid_of():
    """Builds a data set; `values` may be a number, one number a step, or a whole field."""

    def build(values, times, var="pr", units="mm/day", lat=LAT, lon=LON, **attrs):
        times = pd.to_datetime(times) if isinstance(times, list) else times
        values = np.asarray(values, float)
        values = values[:, None, None] if values.ndim == 1 else values
        values = np.broadcast_to(values, (len(times), len(lat), len(lon))).copy()
        attrs |= {"units": units} if units else {}
        return xr.Dataset(
            {var: (("time", "lat", "lon"), values, attrs)}, {"time": times, "lat": lat, "lon": lon}
        )

    return build


@pytest.fixture
def save(tmp_path):
    def write(data, name="grid.nc", **options):
        data.to_netcdf(tmp_path / name, **options)
        return tmp_path / name

    return write


@pytest.fixture
def write(grid_of, save):
    """`grid_of` and `save` in one."""

    def both(values, times, name="grid.nc", **keys):
        return save(grid_of(values, times, **keys), name)

    return both


@pytest.fixture
def write_tiff(tmp_path):
    """Writes `(band, row, column)` north first, from the outer north-west corner."""

    def write(name, values, west=80.0, north=33.0, size=1.0, crs="EPSG:4326", names=(), **keys):
        values = np.asarray(values)
        values = values[None] if values.ndim == 2 else values
        count, height, width = values.shape
        transform = rasterio.Affine(size, 0, west, 0, -size, north)
        with rasterio.open(
            tmp_path / name,
            "w",
            "GTiff",
            width,
            height,
            count,
            crs,
            transform,
            values.dtype,
            **keys,
        ) as file:
            file.write(values)
            for band, text in enumerate(names, 1):
                file.set_band_description(band, text)
        return tmp_path / name

    return write
