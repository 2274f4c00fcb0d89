import pytest

from tpdl import TpdlError
from tpdl.io.text import read_text

CHINESE = "站号,降水量\n拉萨,1.5\n"


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "gbk"]
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_encodings_and_line_endings(tmp_path, encoding, ending):
    text = CHINESE + "55591,12.5\n" * 5
    (tmp_path / "a").write_bytes(text.replace("\n", ending).encode(encoding))
    assert read_text(tmp_path / "a") == text


def test_western_accents_are_not_taken_for_chinese(tmp_path, caplog):
    (tmp_path / "a").write_bytes("Zürich,Genève\n".encode("cp1252"))
    assert read_text(tmp_path / "a") == "Zürich,Genève\n"
    assert "cp1252" in caplog.text


def test_named_encoding(tmp_path):
    (tmp_path / "a").write_bytes("Бишкек\n".encode("cp1251"))
    assert read_text(tmp_path / "a", "cp1251") == "Бишкек\n"


@pytest.mark.parametrize(
    ("content", "encoding", "message"),
    [
        (bytes(range(256)), None, "binary"),
        (CHINESE.encode("gbk"), "utf-8", "not valid utf-8"),
        (CHINESE.encode("utf-16")[:-1], None, "cut short"),
        (b"a", "klingon", "unknown"),
        (None, None, "cannot be read"),
    ],
)
def test_unreadable_text(tmp_path, content, encoding, message):
    if content is not None:
        (tmp_path / "a").write_bytes(content)
    with pytest.raises(TpdlError, match=message):
        read_text(tmp_path / "a", encoding)
