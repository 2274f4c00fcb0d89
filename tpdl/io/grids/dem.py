"""Terrain from one file or many tiles, brought to a grid a strip at a time."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr
from scipy import sparse

from tpdl.geo.grid import Grid, cell_edges
from tpdl.geo.regrid import bilinear
from tpdl.io import limits
from tpdl.io.grids.files import find_layers
from tpdl.io.grids.layer import Layer
from tpdl.io.grids.series import FileSeries
from tpdl.io.grids.view import (
    Crop,
    Region,
    View,
    check_region,
    outside,
    same_axes,
    spacing,
    too_large,
    view_of,
)
from tpdl.io.source import Source

_CELLS_IN_A_STRIP = 4_000_000

Tile = tuple[Layer, View]


def read_dem(
    source: Source, grid: Grid | None = None, region: Sequence[float] | None = None
) -> xr.DataArray:
    """Elevation `(lat, lon)` in metres, loaded.

    On `grid`, each cell is the area mean of the valid DEM cells in it; a DEM coarser than the grid
    is interpolated. Without a grid, the DEM keeps its own cells within `region`.
    """
    source = source.model_copy(update={"quantity": "elevation"})
    # Rasters rarely state units, and the DEMs that come as rasters are in metres.
    layers = [
        replace(layer, attrs={"units": layer.attrs.get("units") or "m"})
        if layer.anonymous
        else layer
        for layer in find_layers(source).layers
    ]
    if grid is None:
        return mosaic(layers, source, check_region(region))
    west, south, east, north = grid.bounds
    tiles = _tiles(layers, check_region((west, max(south, -90), east, min(north, 90))), margin=2)
    view = tiles[0][1]
    pairs = ((view.lat, grid.lat), (view.lon, grid.lon))
    if all(spacing(own) <= 1.01 * spacing(wanted) or wanted.size == 1 for own, wanted in pairs):
        return _averaged(tiles, source, grid)
    own = _averaged(tiles, source, _lattice(tiles))
    return bilinear(own, grid).compute().astype(np.float32).rename(own.name).assign_attrs(own.attrs)


def mosaic(
    layers: Sequence[Layer], source: Source, region: Region | None, margin: int = 0
) -> xr.DataArray:
    """Fields without time, joined on the cells of the first."""
    tiles = _tiles(layers, region, margin)
    return _averaged(tiles, source, _lattice(tiles))


def _tiles(layers: Sequence[Layer], region: Region | None, margin: int) -> list[Tile]:
    tiles: list[Tile] = []
    for layer in layers:
        view = view_of(layer, region, margin)
        # Every file of a model run repeats the same terrain, at every step.
        repeats = layer.times and view and any(same_axes(view, other) for _, other in tiles)
        if view and not repeats:
            tiles.append((replace(layer, times=None, count=1), view))
    if not tiles:
        raise outside(layers[0], region)
    return tiles


def _lattice(tiles: Sequence[Tile]) -> Grid:
    """The first tile's axes, continued over all the tiles."""
    axes = []
    for name in ("lat", "lon"):
        own = [getattr(view, name) for _, view in tiles]
        model = max(own, key=len)
        step = np.ptp(model) / max(model.size - 1, 1) or 1.0
        before = round((model[0] - min(axis[0] for axis in own)) / step)
        after = round((max(axis[-1] for axis in own) - model[-1]) / step)
        ends = (
            model[0] - step * np.arange(before, 0, -1),
            model[-1] + step * np.arange(1, after + 1),
        )
        axes.append(np.concatenate([ends[0], model, ends[1]]))
    return Grid(*axes)


def _averaged(tiles: Sequence[Tile], source: Source, grid: Grid) -> xr.DataArray:
    if grid.lat.size * grid.lon.size > limits.MAX_GRID_CELLS:
        raise too_large(tiles[0][0].where, *grid.shape)
    total, area = np.zeros(grid.shape), np.zeros(grid.shape)
    for index, (layer, view) in enumerate(tiles):
        down = _overlaps(grid.lat, view.lat) @ sparse.diags(np.cos(np.radians(view.lat)) + 1e-9)
        down, across = down.tocsc(), _overlaps(grid.lon, view.lon)
        height = max(1, _CELLS_IN_A_STRIP // view.lon.size)
        shared = [_shared_edge(view, other) for _, other in tiles[:index]]
        for top in range(0, view.lat.size, height):
            rows = slice(top, top + height)
            series = FileSeries([layer], [view.strip(rows)], source, None)
            values = series.read(np.array([0]))[0]
            valid = ~np.isnan(values)
            for in_rows, in_columns in filter(None, shared):
                valid[np.ix_(in_rows[rows], in_columns)] = False
            reached = np.unique(down[:, rows].indices)
            weights = down[:, rows][reached]
            total[reached] += weights @ np.where(valid, values, 0) @ across.T
            area[reached] += weights @ valid.astype(float) @ across.T
    total /= np.where(area > 0, area, np.nan)
    return xr.DataArray(
        total.astype(np.float32),
        {"lat": grid.lat, "lon": grid.lon},
        ("lat", "lon"),
        name=series.quantity or tiles[0][0].name,
        attrs=series.attrs,
    )


def _shared_edge(view: View, other: View) -> tuple[np.ndarray, np.ndarray] | None:
    """The row or column that an SRTM tile shares with a neighbour, which must count only once."""
    if not isinstance(view, Crop):
        return None
    rows, columns = (
        (own > theirs[0] - slack) & (own < theirs[-1] + slack)
        for own, theirs in ((view.lat, other.lat), (view.lon, other.lon))
        for slack in [0.1 * spacing(own) + 1e-9]
    )
    return (rows, columns) if min(rows.sum(), columns.sum()) == 1 else None


def _overlaps(target: np.ndarray, source: np.ndarray) -> sparse.csr_matrix:
    """The share of each source cell that lies in each target cell, `(target, source)`."""
    if target.size == 1:
        return sparse.csr_matrix(np.ones((1, source.size)))
    if source.size == 1:
        return sparse.csr_matrix(np.eye(1, target.size, np.abs(target - source).argmin()).T)
    outer, inner = cell_edges(target), cell_edges(source)
    cuts = np.union1d(outer, inner)
    middle, width = (cuts[1:] + cuts[:-1]) / 2, np.diff(cuts)
    i, j = np.searchsorted(outer, middle) - 1, np.searchsorted(inner, middle) - 1
    # Slivers come from rounding in the coordinates, and would give a void its neighbour's height.
    kept = (i >= 0) & (i < target.size) & (j >= 0) & (j < source.size)
    kept &= width > 2e-3 * min(spacing(source), spacing(target))
    share = width[kept] / spacing(source)
    return sparse.csr_matrix((share, (i[kept], j[kept])), (target.size, source.size))
