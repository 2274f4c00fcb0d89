"""The cells of a table as text, held compactly however many rows there are."""

import logging
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from tpdl.errors import TpdlError
from tpdl.io.gauges.names import key

log = logging.getLogger(__name__)

Rows = Iterator[Sequence[str]]

_CELLS_PER_CHUNK = 100_000
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\ufeff\u200b")) | {0x2212: "-", 0x2013: "-"}
_SUMMARIES = {"total", "totals", "grandtotal", "sum", "mean", "average", "合计", "总计", "平均"}


def clean(cell: str) -> str:
    """A cell without padding, and with full-width and typographic characters made plain."""
    if cell.isascii() and cell.isprintable():
        return cell.strip()
    plain = unicodedata.normalize("NFKC", cell.replace("º", "°")).translate(_INVISIBLE)
    return " ".join(plain.split())


@dataclass(frozen=True)
class Column:
    """Cells as their distinct `words` and, for each cell, the position of its word.

    Stations, dates and rounded values repeat, so each word is parsed once, not once a row.
    """

    table: "Table"
    index: int | list[int]
    words: np.ndarray
    codes: np.ndarray

    def fault(self, word: int, problem: str) -> TpdlError:
        """An error about the first cell that holds `words[word]`."""
        row, *across = np.argwhere(self.codes == word)[0]
        column = self.index if isinstance(self.index, int) else self.index[across[0]]
        return TpdlError(
            f"{self.table.where}, row {self.table.row_number(row)}, column "
            f"'{self.table.names[column]}': '{self.words[word][:60]}' {problem}"
        )

    def among(self, words: Iterable[str]) -> np.ndarray:
        """For each cell, whether it is one of `words`, in any letter case."""
        wanted = {word.casefold() for word in words}
        return np.array([word.casefold() in wanted for word in self.words], bool)[self.codes]


@dataclass(eq=False)
class Table:
    """A header, and rows that are read when first needed.

    Attributes:
        rows: Opens all rows of the file or sheet, of which the first `skip` are not data.
        units: What a row below the header states for each column.
        preamble: The text above the header.
        first: The first row of data.
        unterminated: The file does not end in a line break.
    """

    path: Path
    names: list[str]
    rows: Callable[[], Rows]
    skip: int = 0
    sheet: str | None = None
    units: dict[int, str] = field(default_factory=dict)
    preamble: str = ""
    first: Sequence[str] = ()
    unterminated: bool = False

    @property
    def where(self) -> str:
        return f"{self.path}, sheet '{self.sheet}'" if self.sheet else str(self.path)

    @property
    def words(self) -> np.ndarray:
        """Every distinct cell."""
        return self._body[0]

    def __len__(self) -> int:
        return len(self._body[1])

    def row_number(self, row: int) -> int:
        """The number that an editor or a spreadsheet shows for a row of data."""
        return int(self._body[2][row])

    def column(self, index: int | list[int]) -> Column:
        """One column, or several as a block (row, column)."""
        cells = self._body[1][:, index]
        codes, used = pd.factorize(cells.ravel())
        return Column(self, index, self.words[used], codes.astype(np.int32).reshape(cells.shape))

    @cached_property
    def _body(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The words, the codes (row, column) into them, and the number of each row."""
        width = len(self.names)
        vocabulary = {"": 0}
        header = [vocabulary.setdefault(name, len(vocabulary)) for name in self.names]
        blocks, numbers = [np.empty((0, width), np.int32)], [np.empty(0, np.int32)]
        rows, start = islice(self.rows(), self.skip, None), self.skip + 1
        while chunk := self._cells(islice(rows, _CELLS_PER_CHUNK // width + 1), start):
            codes, cells = pd.factorize(np.fromiter(chunk, object, len(chunk)))
            known = [vocabulary.setdefault(clean(cell), len(vocabulary)) for cell in cells]
            block = np.array(known, np.int32)[codes].reshape(-1, width)
            # Files that were joined end to end repeat their header.
            keep = block.any(axis=1) & (block != header).any(axis=1)
            blocks.append(block[keep])
            numbers.append((start + np.flatnonzero(keep)).astype(np.int32))
            start += len(block)
        words, codes = np.fromiter(vocabulary, object), np.concatenate(blocks)
        end = self._end_of_data(words, codes)
        if self.unterminated and end == len(codes):
            self._check_last_cell(words, codes)
        return words, codes[:end], np.concatenate(numbers)[:end]

    def _cells(self, rows: Rows, start: int) -> list[str]:
        """One flat list, because a list for each row would keep the garbage collector busy."""
        width = len(self.names)
        cells: list[str] = []
        for row in rows:
            cells += row if len(row) == width else self._fitted(row, start + len(cells) // width)
        return cells

    def _fitted(self, row: Sequence[str], number: int) -> list[str]:
        """A row of the wrong length, mended where only empty cells are concerned."""
        width = len(self.names)
        cells = [clean(cell) for cell in row]
        if not any(cells) or cells[0].startswith(("#", "```")):
            return [""] * width
        if not any(cells[width:]) and not any(self.names[len(cells) :]):
            return (cells + [""] * width)[:width]
        cause = (
            "The file may be truncated: get it again, or complete or remove that row."
            if len(cells) < width
            else "Put quotes round any cell that holds the separator, such as a decimal comma."
        )
        raise TpdlError(
            f"{self.where}, row {number}: found {len(cells)} cells where {width} were expected. "
            + cause
        )

    def _end_of_data(self, words: np.ndarray, codes: np.ndarray) -> int:
        end = len(codes)
        while end and key(label := next(filter(None, words[codes[end - 1]]))) in _SUMMARIES:
            log.warning("%s: left out the '%s' row below the data.", self.where, label)
            end -= 1
        return end

    def _check_last_cell(self, words: np.ndarray, codes: np.ndarray) -> None:
        """A file cut inside its last number shows only by that number's lost decimals."""
        cells = [cell for cell in words[codes[-200:, -1]] if re.fullmatch(r"-?\d+[.,]?\d*", cell)]
        if not cells or cells[-1] != words[codes[-1, -1]]:
            return
        *others, last = (len(cell.lstrip("-0123456789")) for cell in cells)
        if last == 1 or (len(others) >= 10 and last < min(others) == max(others)):
            raise TpdlError(
                f"{self.where}: the file stops at '{cells[-1]}', which has fewer decimals than the "
                "numbers above it, so it seems truncated. Get it again or, if it is complete, end "
                "it with a line break."
            )
        if last < max(others, default=0):
            log.warning(
                "%s: the file stops at '%s' without a line break; check that it is not truncated.",
                self.where,
                cells[-1],
            )
