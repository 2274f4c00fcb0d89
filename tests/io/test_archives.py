import bz2
import gzip
import lzma
import shutil
import zipfile

import openpyxl
import pytest

from tpdl import TpdlError
from tpdl.io import limits
from tpdl.io.archives import unpack


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def contents(path):
    return {member.name: member.read_bytes() for member in unpack(path)}


@pytest.mark.parametrize(("suffix", "module"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_one_compressed_file(tmp_path, suffix, module):
    path = tmp_path / f"a.nc.{suffix}"
    path.write_bytes(module.compress(b"rain"))
    assert contents(path) == {"a.nc": b"rain"}
    assert list(tmp_path.iterdir()) == [path]


def test_gzipped_files_in_a_gzipped_tar(tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in/a.nc.gz").write_bytes(gzip.compress(b"rain"))
    shutil.make_archive(tmp_path / "all", "gztar", tmp_path / "in")
    assert contents(tmp_path / "all.tar.gz") == {"a.nc": b"rain"}


def test_a_zip_by_any_name_and_again_after_it_changes(tmp_path):
    path = zipped(tmp_path / "a.nc", {"x/b.nc": "one", "__MACOSX/._b.nc": ""})
    assert contents(path) == {"b.nc": b"one"}
    assert contents(zipped(path, {"b.nc": "two"})) == {"b.nc": b"two"}


def test_members_stay_in_one_folder(tmp_path):
    members = unpack(zipped(tmp_path / "a.zip", {"a": "1", "../b": "2"}))
    assert len({member.resolve().parent for member in members}) == 1


def test_plain_files_and_workbooks_are_left_alone(tmp_path):
    openpyxl.Workbook().save(tmp_path / "a.xlsx")
    (tmp_path / "a.csv").write_text("a,b")
    for path in (tmp_path / "a.xlsx", tmp_path / "a.csv", tmp_path):
        assert unpack(path) == [path]


def test_damage(tmp_path):
    path = zipped(tmp_path / "a.zip", {"a": "rain" * 99})
    for content in (path.read_bytes()[:-30], gzip.compress(b"rain" * 99)[:-9]):
        path.write_bytes(content)
        with pytest.raises(TpdlError, match=r"a.zip.*truncated"):
            unpack(path)
    with pytest.raises(TpdlError, match="empty"):
        unpack(zipped(path, {}))


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 1000)
    monkeypatch.setattr(limits, "MAX_ARCHIVE_MEMBERS", 5)
    (tmp_path / "big.gz").write_bytes(gzip.compress(bytes(1001)))
    (tmp_path / "deep.gz").write_bytes(
        gzip.compress(gzip.compress(gzip.compress(gzip.compress(b"a"))))
    )
    for path, message in (
        (tmp_path / "big.gz", "unpacks to more"),
        (tmp_path / "deep.gz", "nests"),
        (zipped(tmp_path / "big.zip", {"a": bytes(1001)}), "unpacks to more"),
        (zipped(tmp_path / "many.zip", dict.fromkeys("abcdef", "")), "more than 5 files"),
    ):
        with pytest.raises(TpdlError, match=message):
            unpack(path)
