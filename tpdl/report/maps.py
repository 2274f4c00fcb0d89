"""Maps of a comparison: means, errors and one example step."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize, PowerNorm
from matplotlib.figure import Figure

from tpdl.geo.grid import Grid, cell_edges
from tpdl.quantities import Quantity
from tpdl.scores.comparison import OBSERVED, Comparison


@dataclass(frozen=True)
class Row:
    """Two maps on one colour scale."""

    panels: dict[str, np.ndarray]
    colours: str
    norm: Normalize
    units: str


def summary_maps(comparison: Comparison, quantity: Quantity, stage: str, baseline: str) -> Figure:
    own, theirs = comparison.by_cell[stage], comparison.by_cell[baseline]
    means = {f"Mean, {OBSERVED}": own.observed_mean, f"Mean, {stage}": own.predicted_mean}
    biases = {f"Bias, {baseline}": theirs.bias, f"Bias, {stage}": own.bias}
    errors = {f"RMSE, {baseline}": theirs.rmse, f"RMSE, {stage}": own.rmse}
    bias_limit = _limits([np.abs(own.bias), np.abs(theirs.bias)])[1]
    error_scale = Normalize(0, _limits(list(errors.values()))[1])
    rows = [
        Row(means, *_scale(quantity, list(means.values())), quantity.units),
        Row(
            biases,
            "BrBG" if quantity.multiplicative else "RdBu_r",
            Normalize(-bias_limit, bias_limit),
            quantity.units,
        ),
        Row(errors, "magma_r", error_scale, quantity.units),
    ]
    return _draw(comparison.grid, rows)


def example_step(comparison: Comparison) -> int:
    """The step at the 90th percentile of the reference's area mean: not picked by skill."""
    series = comparison.area_mean[OBSERVED]
    return int(np.argsort(series)[int(0.9 * (np.isfinite(series).sum() - 1))])


def example_maps(comparison: Comparison, quantity: Quantity, stage: str, step: int) -> Figure:
    observed = comparison.reference.values[comparison.steps[step]]
    fields = {OBSERVED: observed, stage: comparison.predictions[stage][step]}
    others = {n: values[step] for n, values in comparison.predictions.items() if n != stage}
    others = {n: np.where(np.isfinite(observed), f, np.nan) for n, f in list(others.items())[:2]}
    scale = _scale(quantity, [observed])
    return _draw(
        comparison.grid, [Row(panels, *scale, quantity.units) for panels in (fields, others)]
    )


def _scale(quantity: Quantity, fields: Sequence[np.ndarray]) -> tuple[str, Normalize]:
    low, high = _limits(fields)
    if quantity.multiplicative:
        return "YlGnBu", PowerNorm(0.5, 0, high)
    return "viridis", Normalize(low, high)


def _limits(fields: Sequence[np.ndarray]) -> tuple[float, float]:
    values = np.concatenate([field[np.isfinite(field)] for field in fields])
    low, high = np.percentile(values, [0.5, 99.5])
    return low, max(high, low + 1e-3)


def _draw(grid: Grid, rows: Sequence[Row]) -> Figure:
    west, south, east, north = grid.bounds
    aspect = 1 / max(math.cos(math.radians((south + north) / 2)), 0.2)
    height = float(np.clip(4.6 * aspect * (north - south) / (east - west), 1.2, 5))
    figure = Figure(figsize=(11, len(rows) * (height + 0.6)), layout="constrained")
    for row, axes in zip(rows, figure.subplots(len(rows), 2, squeeze=False), strict=True):
        colours = colormaps[row.colours].with_extremes(bad="0.85")
        for axis in axes[len(row.panels) :]:
            axis.set_visible(False)
        for axis, (title, field) in zip(axes, row.panels.items(), strict=False):
            edges = cell_edges(grid.lon), cell_edges(grid.lat)
            image = axis.pcolorfast(
                *edges, np.ma.masked_invalid(field), cmap=colours, norm=row.norm
            )
            axis.set(title=title, aspect=aspect)
            axis.xaxis.set_major_formatter("{x:g}°")
            axis.yaxis.set_major_formatter("{x:g}°")
        figure.colorbar(image, ax=list(axes), label=row.units, shrink=0.85, extend="max")
    return figure
