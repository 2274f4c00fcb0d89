import pytest

from tpdl import TpdlError
from tpdl.io.units import conversion


@pytest.mark.parametrize(
    ("units", "quantity", "raw", "expected", "to", "per"),
    [
        ("mm.hr-1", "prcp", 1, 24, "mm/day", None),
        ("Kg/m^2/s", None, 1, 86400, "mm/day", None),
        ("kg m⁻² s⁻¹", "prcp", 1, 86400, "mm/day", None),
        ("mm/3hr", "prcp", 1, 8, "mm/day", None),
        ("MM per day", None, 1, 1, "mm/day", None),
        ("m s-1", "prcp", 1e-8, 0.864, "mm/day", None),
        ("mm/month", None, 1, 1, "mm/day", "month"),
        ("cm mon-1", "prcp", 1, 10, "mm/day", "month"),
        ("mm/yr", "prcp", 1, 1, "mm/day", "year"),
        ("m", "prcp", 1, 1000, "mm/day", "step"),
        ("inches", "prcp", 1, 25.4, "mm/day", "step"),
        ("0.1mm", "prcp", 10, 1, "mm/day", "step"),
        ("0.1 degC", "temp", 215, 21.5, "degC", None),
        ("tenths of degrees C", "temp", 215, 21.5, "degC", None),
        ("degrees Celsius", None, 5, 5, "degC", None),
        ("k", None, 273.15, 0, "degC", None),
        ("°F", "temp", 212, 100, "degC", None),
        ("K", "dtr", 10, 10, "degC", None),
        ("pa", None, 85000, 850, "hPa", None),
        ("mb", "pres", 850, 850, "hPa", None),
        ("kg kg**-1", None, 0.01, 10, "g/kg", None),
        ("1", "shum", 0.01, 10, "g/kg", None),
        ("1", "rhum", 0.5, 50, "%", None),
        ("knots", None, 3600, 1852, "m/s", None),
        ("km/h", None, 36, 10, "m/s", None),
        ("w m-2", None, 1, 1, "W m-2", None),
        ("J m**-2", "srad", 86400, 1, "W m-2", "step"),
        ("MJ/m2/day", "srad", 8.64, 100, "W m-2", None),
        ("m**2 s**-2", "elevation", 9.80665, 1, "m", None),
        ("days", None, 3, 3, "days", None),
        ("mm", None, 3, 3, "mm", None),
    ],
)
def test_worked_examples(units, quantity, raw, expected, to, per):
    found = conversion(units, quantity, "a.nc")
    assert raw * found.scale + found.offset == pytest.approx(expected, abs=1e-9)
    assert (found.units, found.per) == (to, per)


@pytest.mark.parametrize(
    ("units", "quantity"),
    [
        ("", None),
        ("unknown", None),
        ("blobs", "prcp"),
        ("K", "prcp"),
        ("%", "shum"),
        ("g/kg", "rhum"),
    ],
)
def test_refusals_name_the_file_and_the_key(units, quantity):
    with pytest.raises(TpdlError, match=r"a.nc.*`units:`"):
        conversion(units, quantity, "a.nc")
