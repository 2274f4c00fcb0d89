"""Models saved by a release must give the same numbers in every later one.

`format_1` holds tiny models trained on synthetic data, their predictors, and what they predicted
when saved. Never regenerate it: a change of inputs or layers needs a new format version, and a
way to keep opening this one.
"""

from pathlib import Path

import pytest
import xarray as xr

import tpdl

FORMAT_1 = Path(__file__).parent / "format_1"


@pytest.mark.parametrize("name", ["afno", "vit", "cnn", "delta", "bilinear"])
def test_a_format_1_model_predicts_what_it_did(name):
    found = tpdl.load(FORMAT_1 / name).predict(FORMAT_1 / "data/data.yaml")
    expected = xr.load_dataset(FORMAT_1 / name / "expected.nc")
    xr.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-3)
