"""What a reader needs to repeat a run: library versions and a fingerprint of the inputs."""

import hashlib
import platform
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from tpdl.data.aligned import Aligned
from tpdl.version import __version__

_LIBRARIES = ("torch", "pytorch-lightning", "timm", "hydra-core", "xarray", "numpy", "netCDF4")


def versions() -> dict[str, str]:
    own = {"tpdl": __version__, "python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def fingerprint(data: Aligned) -> dict[str, Any]:
    """A hash of each field as it enters the run, so moving or recompressing a file keeps it."""
    fields = {f"predictors.{n}": field for n, field in (data.predictors | data.statics).items()}
    fields |= {f"reference.{name}": field for name, field in data.reference.items()}
    fields |= {} if data.dem is None else {"dem": data.dem}
    return {name: {"shape": list(f.shape), "sha256": _digest(f)} for name, f in fields.items()}


def _digest(field: xr.DataArray) -> str:
    digest = hashlib.sha256()
    for dim in field.dims:
        axis = field[dim].values
        axis = axis.astype("datetime64[s]").astype(np.int64) if dim == "time" else axis
        digest.update(np.ascontiguousarray(axis).data)
    digest.update(np.ascontiguousarray(field.values).data)
    return digest.hexdigest()
