"""Scores of continuous values.

Each takes the prediction, the observation and the dimensions to reduce (all, by default). Pairs in
which either value is missing are left out, and every other pair counts the same.
"""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from tpdl.errors import TpdlError
from tpdl.scores.sums import Sums, index_of_agreement, potential_error

Dims = str | Sequence[str] | None


def rmse(predicted: xr.DataArray, observed: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """Root mean square error: sqrt(mean((p - o)²))."""
    return _reduce(lambda *pair: Sums.of(*pair)[0].rmse, predicted, observed, dim)


def mae(predicted: xr.DataArray, observed: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """Mean absolute error: mean(|p - o|)."""
    return _reduce(lambda *pair: Sums.of(*pair)[0].mae, predicted, observed, dim)


def bias(predicted: xr.DataArray, observed: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """Mean error, positive where the prediction is too high: mean(p - o)."""
    return _reduce(lambda *pair: Sums.of(*pair)[0].bias, predicted, observed, dim)


def correlation(predicted: xr.DataArray, observed: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """Pearson's correlation; NaN where either series is constant."""
    return _reduce(lambda *pair: Sums.of(*pair)[0].correlation, predicted, observed, dim)


def r2_pearson(predicted: xr.DataArray, observed: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """The square of Pearson's correlation: TPHH's R², which no bias lowers."""
    return correlation(predicted, observed, dim) ** 2


def agreement(predicted: xr.DataArray, observed: xr.DataArray, dim: Dims = None) -> xr.DataArray:
    """Willmott's index of agreement: 1 - Σ(p - o)² / Σ(|p - ō| + |o - ō|)²."""
    return _reduce(_agreement, predicted, observed, dim)


def _agreement(predicted: np.ndarray, observed: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    (sums,) = Sums.of(predicted, observed, axes)
    centre = np.expand_dims(sums.observed_mean, axes)
    potential = np.nansum(potential_error(predicted, observed, centre), axes)
    return index_of_agreement(sums.squared_error, potential)


def _reduce(
    score: Callable[..., np.ndarray], predicted: xr.DataArray, observed: xr.DataArray, dim: Dims
) -> xr.DataArray:
    units = [field.attrs.get("units") for field in (predicted, observed)]
    if all(units) and units[0] != units[1]:
        raise TpdlError(f"The prediction is in {units[0]} and the observation in {units[1]}.")
    for name in set(predicted.indexes) & set(observed.indexes):
        # Labels that differ by rounding would silently drop out of the score.
        ours, theirs = predicted.indexes[name], observed.indexes[name]
        shared = len(ours.intersection(theirs))
        if shared == 0 or (ours.dtype.kind == "f" and shared < min(len(ours), len(theirs))):
            raise TpdlError(
                f"The prediction and the observation share only {shared} values of '{name}'. Put"
                " both on the same coordinates first."
            )
    predicted, observed = xr.broadcast(*xr.align(predicted, observed))
    dims = list(predicted.dims if dim is None else [dim] if isinstance(dim, str) else dim)
    axes = tuple(range(-len(dims), 0))
    return xr.apply_ufunc(
        lambda p, o: score(p, o, axes),
        predicted.compute(),
        observed.compute(),
        input_core_dims=[dims, dims],
        keep_attrs=False,
    )
