"""Charts of a comparison, and of the training."""

import calendar
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from tpdl.quantities import Quantity
from tpdl.scores.comparison import OBSERVED, Comparison

_SCATTER_PAIRS = 1_000_000


def error_charts(comparison: Comparison, quantity: Quantity, stage: str) -> Figure:
    figure = Figure(figsize=(11, 7), layout="constrained")
    axes = figure.subplot_mosaic(
        [["scatter", "months"], ["series", "series"]], height_ratios=[3, 2]
    )

    predicted, observed = comparison.sample(stage, _SCATTER_PAIRS)
    low, high = min(predicted.min(), observed.min()), max(predicted.max(), observed.max())
    edges = np.linspace(low, max(high, low + 1e-3), 101)
    *_, image = axes["scatter"].hist2d(observed, predicted, edges, norm=LogNorm(1))
    axes["scatter"].axline((low, low), slope=1, color="0.3", linewidth=0.8)
    axes["scatter"].set(
        title="Density of values",
        xlabel=f"{OBSERVED} ({quantity.units})",
        ylabel=f"{stage} ({quantity.units})",
    )
    figure.colorbar(image, label="samples")

    months = range(1, 13)
    for name, sums in comparison.by_step.items():
        errors = [sums.total(comparison.times.month == month).rmse for month in months]
        axes["months"].plot(months, errors, "o-", markersize=4, label=name)
    axes["months"].set(title="RMSE by calendar month", ylabel=quantity.units, ylim=(0, None))
    axes["months"].set_xticks(months, [calendar.month_abbr[month] for month in months])
    axes["months"].legend()

    for name, colour in ((OBSERVED, "black"), (stage, "C0")):
        series = _with_breaks(pd.Series(comparison.area_mean[name], comparison.times))
        axes["series"].plot(series, ".-", color=colour, linewidth=0.8, markersize=2, label=name)
    axes["series"].set(title="Area mean at the held-out steps", ylabel=quantity.units)
    axes["series"].xaxis.set_major_formatter(ConciseDateFormatter(AutoDateLocator()))
    axes["series"].legend()
    return figure


def training_chart(folds: dict[str, Any]) -> Figure | None:
    """Validation loss by step, or `None` for a model that has none."""
    curves = {n: fold["fit"].get("validation_loss") for n, fold in folds.items()}
    if not any(curves.values()):
        return None
    figure = Figure(figsize=(11, 3.2), layout="constrained")
    axis = figure.subplots()
    for number, curve in curves.items():
        if curve:
            steps, losses = np.array(curve).T
            (line,) = axis.plot(steps, losses, label=f"fold {number}")
            axis.plot(steps[losses.argmin()], losses.min(), "o", color=line.get_color())
    axis.set(xlabel="training step", ylabel="validation loss")
    axis.legend(ncols=3)
    return figure


def _with_breaks(series: pd.Series) -> pd.Series:
    """Put a NaN into each gap, so that no line is drawn across it."""
    gaps = series.index.to_series().diff(-1).abs()
    before_gap = series.index[gaps > 1.5 * gaps.min()]
    breaks = pd.Series(np.nan, before_gap + pd.Timedelta(hours=1))
    return pd.concat([series, breaks]).sort_index()
