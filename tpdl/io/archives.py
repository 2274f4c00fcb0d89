"""Zip, tar, gzip, bzip2 and xz files, unpacked into a folder that lasts as long as the process."""

import atexit
import bz2
import gzip
import lzma
import os
import shutil
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tpdl.errors import TpdlError
from tpdl.io import limits

_COMPRESSED: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh91AY&SY": bz2.open,
    b"\xfd7zXZ\x00": lzma.open,
}
_DAMAGED = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, tarfile.TarError)

_unpacked: dict[tuple[Path, int, int], list[Path]] = {}
_lock = threading.Lock()


def unpack(path: Path) -> list[Path]:
    """The files inside `path`, whatever its name says; `[path]` for a plain file, xlsx or Zarr."""
    if path.is_dir() or _kind(path) is None:
        return [path]
    status = path.stat()
    key = (path.resolve(), status.st_size, status.st_mtime_ns)
    with _lock:
        if key not in _unpacked:
            _unpacked[key] = _unpack_anew(path)
        return list(_unpacked[key])


def _unpack_anew(path: Path) -> list[Path]:
    folder = Path(tempfile.mkdtemp(dir=_cache_folder()))
    try:
        members = _Unpacker(path).expand(path, folder, depth=1)
    # zipfile raises the last two for a password and for a method of compression that it lacks.
    except (TpdlError, *_DAMAGED, RuntimeError, NotImplementedError) as error:
        shutil.rmtree(folder, ignore_errors=True)
        if isinstance(error, TpdlError):
            raise
        raise TpdlError(
            f"{path}: the archive cannot be unpacked ({error}). If it is truncated or damaged, "
            "download it again; otherwise unpack it yourself and point `path:` at its contents."
        ) from None
    if not members:
        raise TpdlError(f"{path}: the archive is empty. Download it again.")
    return sorted(members)


@cache
def _cache_folder() -> Path:
    folder = Path(tempfile.mkdtemp(prefix="tpdl-"))
    atexit.register(_remove, folder, os.getpid())
    return folder


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked worker that exits must leave its parent's files
        shutil.rmtree(folder, ignore_errors=True)


def _kind(path: Path) -> str | bytes | None:
    """Either "zip", "tar", a key of `_COMPRESSED`, or None for anything else."""
    try:
        with path.open("rb") as file:
            head = file.read(512)
    except OSError as error:
        raise TpdlError(f"{path}: cannot be read ({error.strerror}). Check `path:`.") from None
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None if _is_workbook(path) else "zip"
    if head[257:262] == b"ustar":
        return "tar"
    if head.startswith(b"BZh"):  # the fourth byte is the level of compression
        head = b"BZh9" + head[4:]
    return next((magic for magic in _COMPRESSED if head.startswith(magic)), None)


def _is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "[Content_Types].xml" in archive.namelist()
    except _DAMAGED:
        return False


class _Unpacker:
    """Unpacks one archive and those inside it, counting all of them against the limits."""

    def __init__(self, origin: Path) -> None:
        self.origin = origin
        self.bytes = 0
        self.members = 0

    def expand(self, path: Path, folder: Path, depth: int) -> list[Path]:
        kind = _kind(path)
        if kind is None:
            return [path]
        if depth > limits.MAX_ARCHIVE_DEPTH:
            raise self._refusal(f"nests more than {limits.MAX_ARCHIVE_DEPTH} archives")
        if isinstance(kind, bytes):
            name = path.stem if path.suffix.lower() in (".gz", ".bz2", ".xz") else path.name
            with _COMPRESSED[kind](path) as stream:
                files = [self._write(stream, folder, name)]
        else:
            files = self._zip(path, folder) if kind == "zip" else self._tar(path, folder)
        if depth > 1:
            path.unlink()  # our own copy of an inner archive
        return [
            member
            for file in files
            for member in self.expand(file, file.with_name(f"{file.name}.unpacked"), depth + 1)
        ]

    def _zip(self, path: Path, folder: Path) -> list[Path]:
        files = []
        with zipfile.ZipFile(path) as archive:
            entries = [e for e in archive.infolist() if not e.is_dir() and _wanted(e.filename)]
            self._check(sum(entry.file_size for entry in entries), len(entries))
            for entry in entries:
                with archive.open(entry) as stream:
                    files.append(self._write(stream, folder, entry.filename))
        return files

    def _tar(self, path: Path, folder: Path) -> list[Path]:
        files = []
        with tarfile.open(path) as archive:
            for entry in archive:
                if entry.isfile() and _wanted(entry.name) and (data := archive.extractfile(entry)):
                    self._check(entry.size, 1)
                    files.append(self._write(data, folder, entry.name))
        return files

    def _write(self, stream: IO[bytes], folder: Path, name: str) -> Path:
        parts = PurePosixPath(name.replace("\\", "/")).parts
        target = folder.joinpath(*(part for part in parts if part.strip("/.")))
        if target.exists():
            raise self._refusal(f"holds '{name}' twice")
        target.parent.mkdir(parents=True, exist_ok=True)
        self.members += 1
        with target.open("wb") as file:
            while block := stream.read(2**20):
                self._check(len(block), 0)
                self.bytes += file.write(block)
        return target

    def _check(self, more_bytes: int, more_members: int) -> None:
        if self.bytes + more_bytes > limits.MAX_UNPACKED_BYTES:
            raise self._refusal(f"unpacks to more than {limits.MAX_UNPACKED_BYTES / 2**30:g} GiB")
        if self.members + more_members > limits.MAX_ARCHIVE_MEMBERS:
            raise self._refusal(f"holds more than {limits.MAX_ARCHIVE_MEMBERS:,} files")

    def _refusal(self, reason: str) -> TpdlError:
        return TpdlError(
            f"{self.origin}: the archive {reason}, which tpdl refuses. If that is intended, unpack "
            "it yourself and point `path:` at its contents."
        )


def _wanted(name: str) -> bool:
    """False for the litter that macOS adds to an archive."""
    path = PurePosixPath(name)
    return "__MACOSX" not in path.parts and not path.name.startswith(("._", ".DS_Store"))
