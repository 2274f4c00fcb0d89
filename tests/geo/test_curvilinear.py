import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from tpdl.geo.curvilinear import Mesh, covering_axes, sample


def place(rows, columns, west):
    return 30 + 0.1 * rows + 0.02 * columns, (west + 0.1 * columns - 0.03 * rows + 180) % 360 - 180


@pytest.mark.parametrize("west", [80, 179])
def test_locate_inverts_the_mesh(west):
    mesh = Mesh(*place(*np.mgrid[:20, :30], west))
    wanted = np.random.default_rng(0).uniform(0, 19, (2, 50))
    np.testing.assert_allclose(mesh.locate(*place(*wanted, west)), wanted, atol=2e-3)
    assert np.ptp(covering_axes(mesh)[1]) < 4


def test_sample_agrees_with_scipy():
    rng = np.random.default_rng(0)
    values, places = rng.random((1, 6, 6)), rng.uniform(0, 5, (2, 40))
    np.testing.assert_allclose(
        sample(values, *places)[0], map_coordinates(values[0], places, order=1)
    )


def test_a_mask_neither_grows_nor_shrinks():
    values = np.array([[[1, np.nan], [1, np.nan]]])
    found = sample(values, np.zeros(4), np.array([-0.6, -0.4, 0.4, 0.6]))
    np.testing.assert_array_equal(found, [[np.nan, 1, 1, np.nan]])
