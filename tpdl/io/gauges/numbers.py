"""From the text of cells to numbers, with trace, missing and zero kept apart."""

import re

import numpy as np

from tpdl.io.gauges.table import Column
from tpdl.io.table_keys import TableKeys

_MISSING = {
    "", "na", "n/a", "n.a.", "nan", "<na>", "null", "none", "nd", "n.d.", "m", "missing", "dna",
    "-", "--", "---", "—", "/", "//", "///", ".", "?", "#n/a", "#value!", "#div/0!", "#ref!",
    "#num!", "#name?", "#null!", "缺测",
}  # fmt: skip
_TRACE = re.compile(r"t|tr\.?|trace|微量|< ?0[.,]\d+", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", re.ASCII)
_NUMERIC = re.compile(r"[-+]?[\d., ]*\d[.,]?(?:[eE][-+]?\d+)?", re.ASCII)
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[, ]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[. ]\d{3})+(?:,\d*)?"),
}


def read_numbers(column: Column, keys: TableKeys) -> tuple[np.ndarray, np.ndarray]:
    """The value of each cell (NaN if missing, 0 for a trace), and whether it is a trace."""
    mark = keys.decimal or _decimal_mark(column)
    missing = _MISSING | {word.casefold() for word in keys.missing or ()}
    values = np.full(len(column.words), np.nan)
    trace = np.zeros(len(column.words), bool)
    for at, word in enumerate(column.words):
        if word.casefold() in missing:
            continue
        if (number := _number(word, mark)) is not None:
            values[at] = number
        elif _TRACE.fullmatch(word):
            values[at], trace[at] = 0.0, True
        elif _NUMERIC.fullmatch(word):
            raise column.fault(
                at,
                f"is not a number with the decimal mark '{mark}'. Write all numbers one way, and "
                "name the mark with `decimal:`.",
            )
        else:
            raise column.fault(
                at, "is not a number. Correct it or, if it means no value, add it to `missing:`."
            )
    values[np.isin(values, missing_numbers(keys))] = np.nan
    return values[column.codes], trace[column.codes]


def read_integers(column: Column) -> np.ndarray:
    """The whole number in each cell, or -1 where it is empty."""
    values = np.full(len(column.words), -1, np.int32)
    for at, word in enumerate(column.words):
        if match := re.fullmatch(r"(\d{1,9})(?:[.,]0*)?", word):
            values[at] = int(match[1])
        elif word:
            raise column.fault(
                at,
                "is not a whole number. Correct it or, if the column is something else, name the "
                "right one under `columns:`.",
            )
    return values[column.codes]


def missing_numbers(keys: TableKeys) -> list[float]:
    """The numbers among the user's codes for a missing value."""
    words = (word.replace(",", ".") for word in keys.missing or ())
    return [float(word) for word in words if _PLAIN.fullmatch(word)]


def is_text(column: Column) -> bool:
    """Whether a column holds remarks: some words, and not one number."""
    if any(_NUMERIC.fullmatch(word) or _TRACE.fullmatch(word) for word in column.words):
        return False
    return any(word.casefold() not in _MISSING for word in column.words)


def _number(word: str, mark: str) -> float | None:
    if mark == "." and _PLAIN.fullmatch(word):
        return float(word)
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(word):
        word = word.replace(other, "").replace(" ", "")
    if other in word or not _PLAIN.fullmatch(word := word.replace(",", ".")):
        return None
    return float(word)


def _decimal_mark(column: Column) -> str:
    """The mark that the numbers prove. 1,234 alone proves nothing, and is never guessed."""
    commas = [word for word in column.table.words if "," in word and _NUMERIC.fullmatch(word)]
    if not commas:
        return "."
    comma_table = any(_mark_of(word) == "," for word in commas)
    words = column.words
    proved = {mark for word in words if (mark := _mark_of(word))}
    proved_by_groups = any("," in word and "." in word for word in words)
    mark = proved.pop() if len(proved) == 1 else "," if comma_table and not proved else "."
    for at, word in enumerate(words):
        if _EITHER.fullmatch(word) and mark not in word and not proved_by_groups:
            raise column.fault(
                at,
                "may have a decimal mark or a thousands separator. Name the decimal mark with "
                "`decimal: ','` or `decimal: '.'`.",
            )
    return mark


def _mark_of(word: str) -> str | None:
    if not _NUMERIC.fullmatch(word) or _EITHER.fullmatch(word):
        return None
    marks = [character for character in word if character in ".,"]
    return marks[-1] if marks and marks.count(marks[-1]) == 1 else None
