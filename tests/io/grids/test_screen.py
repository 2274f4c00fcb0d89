"""Wrong units, missing-value codes and negative rain."""

import numpy as np
import pandas as pd
import pytest

from tpdl import TpdlError, open_grid

DAYS = pd.date_range("2020-01-01", periods=9)


@pytest.mark.parametrize(
    ("var", "value", "units"),
    [
        ("ps", 85000, "hPa"),
        ("ps", 850, "Pa"),
        ("psl", 101300, "hPa"),
        ("tas", 280, "degC"),
        ("tas", 10, "K"),
        ("ta850", 270, "degC"),
        ("pr", 3, "kg m-2 s-1"),
        ("pr", 8, "m"),
        ("huss", 8, "kg/kg"),
        ("huss", 0.008, "g/kg"),
        ("hurs", 0.6, "%"),
        ("rsds", 1e7, "W m-2"),
    ],
)
def test_impossible_values_are_refused_on_opening(write, var, value, units):
    with pytest.raises(TpdlError, match=rf"grid.nc: '{var}'.*`units:`"):
        open_grid(write(value, DAYS, var=var, units=units))


def test_a_monthly_total_labelled_as_a_daily_rate(write):
    with pytest.raises(TpdlError, match="impossible"):
        open_grid(write(700, ["2020-07-01", "2020-08-01"]))


def test_a_cloudburst_is_possible_for_an_hour(write):
    hours = pd.date_range("2020-01-01", periods=3, freq="h")
    assert open_grid(write(200, hours, units="mm")).max() == 4800


def test_steps_outside_the_sample_are_checked_when_read(write):
    field = open_grid(write([850, 85000, *[850] * 7], DAYS, var="ps", units="hPa"))
    with pytest.raises(TpdlError, match="impossible"):
        field.compute()


@pytest.mark.parametrize(
    ("units", "message"), [(None, "no units"), ("blobs", "unknown"), ("K", "cannot be converted")]
)
def test_units_are_never_guessed(write, units, message):
    path = write(2, DAYS, units=units)
    with pytest.raises(TpdlError, match=f"grid.nc.*{message}.*`units:`"):
        open_grid(path)
    assert open_grid(path, units="mm/hr").max() == 48


def test_negative_rain(write, caplog):
    field = open_grid(write([1, -1e-6, -0.01, -3, 0, -7, 1, 1, 1], DAYS))
    np.testing.assert_array_equal(field.values[:6, 0, 0], [1, 0, 0, np.nan, 0, np.nan])
    field.compute()
    assert caplog.text.count("masked") == caplog.text.count("masked 24 negative") == 1


@pytest.mark.parametrize("code", [-9999, -999.9, -99.9, 1e20, 9.96921e36, -3.4e38, np.inf])
def test_undeclared_codes_are_masked_and_counted(write, caplog, code):
    field = open_grid(write([code, *[5] * 8], DAYS, var="tas", units="degC")).values
    assert np.isnan(field).sum() == 12
    assert "masked 12 values" in caplog.text


def test_a_declared_code(write):
    assert open_grid(write([888, *[5] * 8], DAYS), missing=888).max() == 5
