import pytest

from tpdl.io.gauges import is_table
from tpdl.io.grids.products import identify
from tpdl.io.product_names import product_called
from tpdl.io.source import Source


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("ERA5", "era5"),
        ("era5_monthly", "era5"),
        ("ERA5 Land hourly", "era5-land"),
        ("CRU TS 4.07", "cru"),
        ("GPM_IMERG_V07B", "imerg"),
        ("IMERG V06", "imerg-v06"),
        ("TRMM 3B43", "trmm"),
        ("HARv2", "har"),
        ("GMTED2010", "gmted"),
    ],
)
def test_spellings_of_gridded_products(name, expected):
    assert identify(name, "a.nc", {}, {}).name == expected
    assert not is_table(Source(path="a.nc", product=name))


@pytest.mark.parametrize("name", ["GHCN-Daily", "ghcnd", "ECA&D", "Nepal DHM", "CMA V3.0"])
def test_spellings_of_gauge_products(name):
    assert is_table(Source(path="a.txt", product=name))


@pytest.mark.parametrize("name", ["era40", "era", "cmip5", "land", "daily", ""])
def test_another_product_is_not_taken_for_a_known_one(name):
    assert product_called(name, ["era5", "era5-land", "cmip6"]) is None
