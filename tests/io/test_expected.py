"""Providers' real files against values that were worked out without tpdl."""

import pandas as pd
import pytest

import tpdl


def test_every_expected_value(real_data):
    rows = pd.read_csv(real_data / "native/expected.csv", dtype={"station": str})
    assert len(rows)
    for row in rows.itertuples():
        keys = {"path": real_data / row.path, "var": row.var, "step": row.step}
        if pd.isna(row.station):
            found = tpdl.open_grid(**keys).sel(lat=row.lat, lon=row.lon, method="nearest")
            place = (float(found.lat), float(found.lon))
            assert place == pytest.approx((row.lat, row.lon), abs=1e-4), row
        else:
            found = tpdl.open_gauges(**keys).sel(station=row.station)
        assert float(found.sel(time=row.time)) == pytest.approx(row.value, abs=2e-4), row
        assert found.units == row.units, row
