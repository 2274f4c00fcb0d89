"""What a saved model knows of its inputs and grid, and how new predictors are fitted to that."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from tpdl.data.aligned import (
    Aligned,
    describe,
    is_finer,
    onto,
    read_predictor,
    shared_times,
    window_of,
)
from tpdl.errors import TpdlError
from tpdl.geo.grid import Grid
from tpdl.io.datafile import DataFile
from tpdl.io.source import Step

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Input:
    """A predictor as it was in training."""

    grid: Grid
    units: str | None
    quantity: str | None


@dataclass(frozen=True)
class Domain:
    """Everything of `Aligned` that does not depend on time."""

    step: Step
    grid: Grid
    targets: tuple[str, ...]
    inputs: dict[str, Input]
    dem: np.ndarray | None
    statics: dict[str, np.ndarray]

    @classmethod
    def of(cls, data: Aligned) -> "Domain":
        inputs = {
            name: Input(Grid.of(field), field.attrs.get("units"), field.attrs.get("quantity"))
            for name, field in data.predictors.items()
        }
        dem = None if data.dem is None else data.dem.values
        statics = {name: field.values for name, field in data.statics.items()}
        return cls(data.step, data.grid, data.targets, inputs, dem, statics)

    def flatten(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        """Plain values and named arrays."""
        record = {
            "step": self.step,
            "targets": self.targets,
            "predictors": [
                {"name": name, "units": known.units, "quantity": known.quantity}
                for name, known in self.inputs.items()
            ],
            "statics": list(self.statics),
        }
        arrays = {"lat": self.grid.lat, "lon": self.grid.lon}
        for name, known in self.inputs.items():
            arrays |= {f"lat/{name}": known.grid.lat, f"lon/{name}": known.grid.lon}
        arrays |= {f"static/{name}": values for name, values in self.statics.items()}
        arrays |= {} if self.dem is None else {"dem": self.dem}
        return record, {name: np.ascontiguousarray(values) for name, values in arrays.items()}

    @classmethod
    def unflatten(cls, record: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Domain":
        inputs = {
            entry["name"]: Input(
                Grid(arrays[f"lat/{entry['name']}"], arrays[f"lon/{entry['name']}"]),
                entry["units"],
                entry["quantity"],
            )
            for entry in record["predictors"]
        }
        statics = {name: arrays[f"static/{name}"] for name in record["statics"]}
        grid = Grid(arrays["lat"], arrays["lon"])
        return cls(
            record["step"], grid, tuple(record["targets"]), inputs, arrays.get("dem"), statics
        )

    def align(self, data: DataFile) -> Aligned:
        """Open the predictors of `data` lazily. Its reference, DEM and gauges are not read."""
        if data.step != self.step:
            raise TpdlError(
                f"The model was trained with step '{self.step}', but the data file says"
                f" '{data.step}'. Set 'step: {self.step}' there."
            )
        if missing := [name for name in self.inputs if name not in data.predictors]:
            raise TpdlError(
                f"The data file lacks predictors that the model needs: {', '.join(missing)}"
                f" (it has: {', '.join(data.predictors) or 'none'}). List them under those names."
            )
        fields = {name: self._read(data, name) for name in self.inputs}
        times = shared_times(
            {f"predictor '{n}' ({describe(data.predictors[n])})": f for n, f in fields.items()}
        )
        return Aligned(
            step=self.step,
            times=times,
            grid=self.grid,
            targets=self.targets,
            predictors={name: field.sel(time=times) for name, field in fields.items()},
            reference={},
            dem=None if self.dem is None else self._on_grid(self.dem),
            statics={name: self._on_grid(values) for name, values in self.statics.items()},
        )

    def _read(self, data: DataFile, name: str) -> xr.DataArray:
        known, field = self.inputs[name], read_predictor(data, name, self.grid)
        where = f"{describe(data.predictors[name])}: predictor '{name}'"
        if "time" not in field.dims:
            raise TpdlError(f"{where} has no time axis. Give its first date with 'start'.")
        units, quantity = field.attrs.get("units"), field.attrs.get("quantity")
        if units != known.units or (quantity and known.quantity and quantity != known.quantity):
            raise TpdlError(
                f"{where} is {quantity or 'a field'} in {units}, but the model was trained on"
                f" {known.quantity or 'a field'} in {known.units}. Check 'var' and 'units'."
            )
        # A predictor finer than the output was averaged onto it in training as well.
        own = Grid.of(field)
        averaged = window_of(known.grid, self.grid) and is_finer(own, self.grid)
        if not (averaged or window_of(known.grid, own)):
            log.warning(
                "%s does not have the cells of training, and is regridded to them. Where it does"
                " not reach, nothing is predicted; if it is another product, the held-out scores do"
                " not hold.",
                where,
            )
        field = onto(field, known.grid).copy(deep=False)
        field.attrs = {"units": units} | ({"quantity": known.quantity} if known.quantity else {})
        return field

    def _on_grid(self, values: np.ndarray) -> xr.DataArray:
        return xr.DataArray(values, {"lat": self.grid.lat, "lon": self.grid.lon}, ("lat", "lon"))
