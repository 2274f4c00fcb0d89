"""Scores of a prediction against observations, on xarray objects."""

from tpdl.scores.continuous import agreement, bias, correlation, mae, r2_pearson, rmse

__all__ = ["agreement", "bias", "correlation", "mae", "r2_pearson", "rmse"]
