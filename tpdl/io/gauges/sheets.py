"""Finding the tables in delimited text and in workbooks: the separator, the header, the units."""

import csv
import datetime
import logging
import re
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from tpdl.errors import TpdlError
from tpdl.io.gauges.dates import looks_like_date
from tpdl.io.gauges.names import as_units, find_roles, has_time
from tpdl.io.gauges.table import Rows, Table, clean
from tpdl.io.table_keys import TableKeys
from tpdl.io.text import open_text
from tpdl.schema import suggest

log = logging.getLogger(__name__)

# The comma comes late, because a table with another separator may hold decimal commas.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_HEAD_ROWS = 200
_MAX_WORKBOOK_BYTES = 2 * 2**30
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_NO_HEADER = (
    "found no header that names a date column (such as date, or year, month and day) or latitude "
    "and longitude. Add one, with dates down the rows, or name the columns, for example "
    "`columns: {station: Code, time: When}` or `columns: {lat: Y, lon: X}`. Positions must be in "
    "degrees, not projected."
)


def magic(path: Path) -> bytes:
    """The first bytes of a file."""
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise TpdlError(f"{path}: cannot be read ({error.strerror}). Check `path:`.") from None


def is_workbook(path: Path) -> bool:
    """True for xlsx and the older xls; other zip files have been unpacked by now."""
    return magic(path).startswith((b"PK", b"\xd0\xcf\x11\xe0"))


def first_lines(path: Path, keys: TableKeys) -> list[str]:
    """The first lines of a text file that are not blank."""
    with open_text(path, keys.encoding) as stream:
        lines = list(islice((line.rstrip() for line in stream if clean(line)), _HEAD_ROWS))
    if not lines:
        raise TpdlError(f"{path}: the file is empty. Download or export it again.")
    return lines


def text_rows(path: Path, keys: TableKeys, separator: str) -> Rows:
    """The rows of a text file; a space as `separator` stands for any run of blanks."""
    with open_text(path, keys.encoding) as stream:
        lines = (" ".join(line.split()) for line in stream) if separator == " " else stream
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            yield from reader
        except csv.Error as error:
            raise TpdlError(
                f"{path}, line {reader.line_num}: a quotation mark at or above this line is "
                f"misplaced or never closed ({error}). Mend it or, if the file is truncated, get "
                "it again."
            ) from None


def find_tables(path: Path, keys: TableKeys) -> list[Table]:
    """The table in a text file, or one for each sheet of a workbook that holds any."""
    if is_workbook(path):
        return _workbook_tables(path, keys)
    first_lines(path, keys)
    for separator in _SEPARATORS:
        rows = partial(text_rows, path, keys, separator)
        head: list[Sequence[str]] = []
        # Quotes look misplaced under a wrong separator. A real fault comes up again with the body.
        with suppress(TpdlError):
            head.extend(islice(rows(), _HEAD_ROWS))
        if (table := _with_header(path, head, rows, keys)) is not None:
            with path.open("rb") as file:
                file.seek(max(path.stat().st_size - 4, 0))
                table.unterminated = not file.read().rstrip(b"\0").endswith((b"\n", b"\r"))
            return [table]
    raise TpdlError(f"{path}: {_NO_HEADER}")


def _with_header(
    path: Path, head: Sequence[Sequence[str]], rows: Callable[[], Rows], keys: TableKeys
) -> Table | None:
    head = [[clean(cell) for cell in row] for row in head]
    at = _header_row(head, keys)
    if at is None:
        return None
    names = list(head[at])
    names[0] = names[0].lstrip("# ")
    table = Table(path, names, rows, skip=at + 1)
    table.preamble = "\n".join(" ".join(row) for row in head[:at])
    below = [i for i in range(at + 1, len(head)) if any(head[i]) and head[i][0][:1] != "#"]
    if below and not _holds_data(head[below[0]]):
        stated = {i: units for i, cell in enumerate(head[below[0]]) if (units := as_units(cell))}
        if stated or not re.search(r"\d", "".join(head[below[0]])):
            table.units, table.skip = stated, below.pop(0) + 1
    table.first = head[below[0]] if below else ()
    return table


def _holds_data(row: Sequence[str]) -> bool:
    return any(_NUMBER.fullmatch(cell) or looks_like_date(cell) for cell in row)


def _is_record(row: Sequence[str]) -> bool:
    """Whether a row holds several numbers or dates, as the rows of a sheet of notes do not."""
    return sum(_holds_data([cell]) for cell in row) > 1


def _header_row(head: Sequence[Sequence[str]], keys: TableKeys) -> int | None:
    """The widest row that names dates or positions, else the row above the first date."""
    best, best_score = None, (False, False, 0, 0)
    # Eight digits may be a station's id as well as a date.
    dated = [any(looks_like_date(cell) and not cell.isdigit() for cell in row) for row in head]
    for at, row in enumerate(head):
        width = sum(map(bool, row))
        if width < 2 or dated[at] or all(_NUMBER.fullmatch(cell) for cell in row if cell):
            continue
        roles = find_roles(row, keys.columns)
        if not (has_time(roles) or {"lat", "lon"} <= roles.keys()):
            continue
        # A title may hold the word "date", but no row of data as wide as itself follows it.
        below = [other for other in head[at + 1 :] if any(other) and other[0][:1] != "#"][:2]
        fits = not below or any(
            _holds_data(other) and len(other) >= width and not any(other[len(row) :])
            for other in below
        )
        score = (fits, row[0][:1] != "#", width, len(roles))
        if (best is None or score > best_score) and (fits or len(below[0]) > 1):
            best, best_score = at, score
    if best is not None:
        return best
    above = None
    for at, row in enumerate(head):
        if (
            any(map(looks_like_date, row))
            and above is not None
            and 1 < len(row) == len(head[above])
        ):
            return above
        if any(row) and not (above is not None and any(map(as_units, row))):
            above = None if dated[at] or looks_like_date(row[0]) else at
    return None


def _workbook_tables(path: Path, keys: TableKeys) -> list[Table]:
    tables = []
    with _workbook(path) as book:
        sheets = {clean(sheet.title): sheet for sheet in book.worksheets}
        if keys.sheet is None:
            chosen = [name for name, sheet in sheets.items() if sheet.sheet_state == "visible"]
            if hidden := ", ".join(name for name in sheets if name not in chosen):
                log.warning("%s: left out the hidden sheets %s.", path, hidden)
        elif not (chosen := [name for name in sheets if name.lower() == keys.sheet.lower()]):
            raise TpdlError(f"{path}: has no sheet '{keys.sheet}'. {suggest(keys.sheet, sheets)}")
        for name in chosen:
            sheets[name].reset_dimensions()  # some writers state a size that is too small
            rows = [[_text(cell, keys) for cell in row] for row in sheets[name].iter_rows()]
            width = max(map(len, rows), default=0)
            for row in rows:
                row.extend([""] * (width - len(row)))
            table = _with_header(path, rows[:_HEAD_ROWS], partial(iter, rows), keys)
            if table is not None:
                table.sheet = name
                tables.append(table)
            elif sum(map(_is_record, rows)) > 1:
                raise TpdlError(
                    f"{path}, sheet '{name}': {_NO_HEADER} To read another sheet, set `sheet:`."
                )
    if not tables:
        raise TpdlError(f"{path}: in its sheets, {_NO_HEADER}")
    return tables


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl  # slow to import, and most runs read no workbook

    if not magic(path).startswith(b"PK"):
        raise TpdlError(
            f"{path}: is an old or password-protected workbook. Save it as xlsx or CSV."
        )
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        if size > _MAX_WORKBOOK_BYTES:
            raise TpdlError(
                f"{path}: the workbook unpacks to more than {_MAX_WORKBOOK_BYTES / 2**30:g} GiB, "
                "which tpdl refuses. Save it as CSV."
            )
        # An open file, because openpyxl judges a path by its suffix.
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # about styles, which are not read
            yield openpyxl.load_workbook(file, read_only=True, data_only=True)
    except TpdlError:
        raise
    except (zipfile.BadZipFile, zlib.error, OSError, LookupError, SyntaxError, ValueError) as error:
        raise TpdlError(
            f"{path}: cannot be read as an xlsx workbook ({error}). It may be truncated or of "
            "another kind: save it again as xlsx or CSV."
        ) from None


def _text(cell: Any, keys: TableKeys) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime.datetime):
        # A time is stored as a fraction of a day, so 08:00 may come back as 07:59:59.997.
        return (value + datetime.timedelta(seconds=0.5)).isoformat(" ", "seconds")
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if float(value).is_integer():
        # A format of zeros is how a spreadsheet shows an id with its leading zeros.
        digits = len(cell.number_format) if set(cell.number_format) == {"0"} else 1
        return f"{int(value):0{digits}d}"
    # The exponent shows that the mark is a decimal one: 1.234 alone might be a thousand.
    text = repr(value) + ("e0" if re.fullmatch(r"-?\d+\.\d{3}", repr(value)) else "")
    return text.replace(".", keys.decimal or ".")
