import datetime

import pytest

from tpdl import TpdlError
from tpdl.io.source import Source


def test_globs_are_expanded_sorted_and_listed_once(tmp_path):
    folder = tmp_path / "run [1]"
    (folder / "2020").mkdir(parents=True)
    files = [folder / "2020/a.nc", folder / "b.nc"]
    for file in files:
        file.touch()
    assert Source(path=[files[1], folder / "**/*.nc"]).files() == files


@pytest.mark.parametrize(
    ("name", "message"), [("a.nc", "no such file"), ("*.nc", "no file matches")]
)
def test_nothing_found(tmp_path, name, message):
    with pytest.raises(TpdlError, match=message):
        Source(path=tmp_path / name).files()


def test_a_source_survives_json():
    source = Source(
        path="a", start=datetime.date(1983, 1, 1), product={"variables": {"a": {"units": "K"}}}
    )
    assert source.start == "1983-01-01"
    assert Source(**source.model_dump(mode="json", exclude_none=True)) == source


def test_a_folder_is_expanded_but_for_hidden_names_and_zarr_stores(tmp_path):
    for name in ("a.nc", ".DS_Store", ".git/config", "b/c.nc", "d.zarr/zarr.json", "d.zarr/pr/0"):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).touch()
    expected = [tmp_path / name for name in ("a.nc", "b/c.nc", "d.zarr")]
    assert Source(path=tmp_path).files() == expected
    assert Source(path=tmp_path.glob("[abd]*")).files() == expected
    (tmp_path / "empty").mkdir()
    with pytest.raises(TpdlError, match="holds no files"):
        Source(path=tmp_path / "empty").files()


def test_a_factor_written_as_text_is_a_number():
    source = Source(path="a", product={"sum": {"a": "-1e-3", "b": "-SIZE", "c": "INF"}})
    assert source.product.sum == {"a": -0.001, "b": "-SIZE", "c": "INF"}
