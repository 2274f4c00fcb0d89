"""A latitude-longitude grid."""

from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell centres in degrees, both axes ascending. The spacing need not be even."""

    lat: np.ndarray
    lon: np.ndarray

    @classmethod
    def of(cls, field: xr.DataArray | xr.Dataset) -> "Grid":
        return cls(np.asarray(field["lat"], np.float64), np.asarray(field["lon"], np.float64))

    @property
    def shape(self) -> tuple[int, int]:
        return self.lat.size, self.lon.size
