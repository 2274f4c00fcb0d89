"""Grids, regridding and terrain."""
