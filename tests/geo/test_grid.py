import numpy as np
import pytest
from pyproj import Geod

from tpdl.geo.grid import Grid, cell_edges


def test_edges_of_an_uneven_axis_lie_halfway():
    np.testing.assert_allclose(cell_edges(np.array([0.0, 1, 3, 7])), [-0.5, 0.5, 2, 5, 9])


def test_a_single_row_has_square_cells():
    assert Grid(np.array([30.0]), np.array([80.0, 80.5])).bounds == (79.75, 29.75, 80.75, 30.25)


def test_cells_centred_on_the_poles_stop_there_and_cover_the_sphere():
    grid = Grid(np.linspace(-90, 90, 73), np.arange(-180, 180, 2.5))
    assert grid.bounds[1::2] == (-90, 90)
    assert grid.area.sum() == pytest.approx(4 * np.pi)


def test_area_agrees_with_pyproj():
    grid = Grid(np.array([60.05, 60.15]), np.array([10.1, 10.3]))
    area, _ = Geod(a=1e6, b=1e6).polygon_area_perimeter([10, 10.2, 10.2, 10], [60, 60, 60.1, 60.1])
    assert grid.area[0, 0] == pytest.approx(area / 1e12, rel=1e-5)
