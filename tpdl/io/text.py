"""Text files in the encodings that editors and spreadsheets save them in."""

import codecs
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TextIO

from tpdl.errors import TpdlError

_BLOCK = 1 << 20
# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Western text has lone accented letters; Chinese has runs of two-byte characters.
_HIGH_RUN = re.compile(rb"[\x80-\xff]+")


def read_text(path: Path, encoding: str | None = None) -> str:
    """The text of a file, without its byte-order mark and with every line ending as "\\n"."""
    with open_text(path, encoding) as stream:
        return stream.read()


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[TextIO]:
    """`read_text` as a stream, for files too large to hold as one string."""
    try:
        name = detect_encoding(path, encoding)
        with io.TextIOWrapper(Path(path).open("rb"), name, newline=None) as stream:
            yield stream
    except OSError as error:
        raise TpdlError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    except UnicodeError:
        raise TpdlError(
            f"{path}: is not valid {name} text, or was cut short. Save it as UTF-8, or name its "
            "encoding with the key 'encoding'."
        ) from None


def detect_encoding(path: Path, encoding: str | None = None) -> str:
    """The codec of a file: by its byte-order mark, else `encoding`, else by its bytes.

    Without a mark the candidates are UTF-8, UTF-16, GBK and Windows-1252. Digits and separators
    are the same in every one-byte code page, so another page can garble names, but no value.
    """
    with Path(path).open("rb") as file:
        head = file.read(_BLOCK)
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if encoding is not None:
        return _checked(encoding, path)
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > len(head) / 4 and b"\0\0\0\0" not in head:
            return name
    if _CONTROL.search(head):
        raise TpdlError(
            f"{path}: holds binary data where text was expected. Check the path, or save the file "
            "again as UTF-8 text."
        )
    if _decodes(path, "utf-8"):
        return "utf-8"
    if _decodes(path, "gb18030") and _has_wide_characters(path):
        return "gb18030"
    if _decodes(path, "cp1252"):
        return "cp1252"
    raise TpdlError(
        f"{path}: is not UTF-8, UTF-16, GBK or Windows-1252 text. Save it as UTF-8, or name its "
        "encoding with the key 'encoding'."
    )


def _checked(encoding: str, path: Path) -> str:
    try:
        b"".decode(encoding)
        "".encode(encoding)
    except LookupError:
        raise TpdlError(
            f"{path}: the encoding '{encoding}' is unknown. Set 'encoding' to a name such as "
            "utf-8, gbk or cp1252."
        ) from None
    return encoding


def _blocks(path: Path) -> Iterator[bytes]:
    with Path(path).open("rb") as file:
        yield from iter(lambda: file.read(_BLOCK), b"")


def _decodes(path: Path, encoding: str) -> bool:
    decoder = codecs.getincrementaldecoder(encoding)()
    try:
        for block in _blocks(path):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return False
    return True


def _has_wide_characters(path: Path) -> bool:
    for block in _blocks(path):
        if runs := _HIGH_RUN.findall(block):
            return sum(len(run) > 1 for run in runs) > len(runs) / 2
    return False
