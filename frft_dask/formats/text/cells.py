"""Split the lines of a table into cells, and tell what each cell holds."""

import csv
import enum
import math
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import NamedTuple

from frft_dask.common.quantities import hertz_in, metres_in, seconds_in

# A spreadsheet's errors, such as #DIV/0! or the ##### of a narrow column, are not comments.
_COMMENT = re.compile(r"\s*(?!#N/A|#NV\b|#[A-Z/0]+[!?]|#{3,}[,;\t][-+.]?\d)(#+|%+|//)")
MISSING = ("", "na", "n/a", "#n/a", "null", "none")
_PLAIN = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None, "\xa0": " "})
DATE = r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?([-/.])(?:\d\d?|[A-Za-z]{3})\1\d\d(?:\d\d)?"
_CLOCK = r"\d+:\d\d(?::\d\d)?(?:[.,]\d+)?(?: ?[AP]M)?(?: ?(?:Z|UTC|[-+]\d\d:?\d\d))?"
_STAMP = re.compile(rf"(?:{DATE})(?:[T ] *{_CLOCK})?|{_CLOCK}", re.I)
_MEASURE = re.compile(r"[mkun\u00b5\u03bc]?(?:V|A|W|Pa|Volts?|Amps?|Amperes?|Watts?)|dB\w*|%|g|\u00b0C|[Cc]ounts?")
_NUMBER_LIKE = re.compile(r"[-+(]?[.,]?\d|.[.,]\d+$|#[A-Z/0]+[!?]")


class Kind(enum.Enum):
    """The kind of a cell says what it holds."""

    EMPTY = enum.auto()
    NUMBER = enum.auto()
    COMPLEX = enum.auto()
    STAMP = enum.auto()  # It is a date, a clock time, or both.
    GARBLED = enum.auto()  # It looks like a number, but cannot be read as one.
    WORD = enum.auto()


NUMBERS = (Kind.NUMBER, Kind.COMPLEX)
VALUES = (*NUMBERS, Kind.STAMP)


class Row(NamedTuple):
    """A row holds one line's number, counted from 1, its stripped cells, and whether the line is a comment."""

    line: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """Return the number of cells, without the empty ones that spreadsheets add at the end."""
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)

    def cell(self, column: int) -> str:
        """Return the cell in a column, or an empty string if the row is shorter."""
        return self.cells[column] if column < len(self.cells) else ""


def rows(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """Yield the rows that are not empty. A lone `""` is how pandas writes a missing value in a single column."""
    for number, line in enumerate(lines, first):
        line = line.translate(_PLAIN).rstrip("\r\n")
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if delimiter == " ":
            line = " ".join(line.split())
        if '"' in line:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
        else:
            cells = line.split(delimiter)  # csv refuses a long field, which is what a wrong delimiter gives.
        cells = [cell.strip() for cell in cells]
        if any(cells) or line == '""':
            yield Row(number, cells, bool(comment))


def _with_point(cell: str, decimal: str) -> str:
    """Return the cell as Python would write the number. With decimal commas, a point is made unreadable."""
    cell = cell.replace("\u221e", "inf")
    return cell.replace(".", "?").replace(",", ".") if decimal == "," else cell


def number(cell: str, decimal: str) -> float | None:
    """Return the real number in a cell: NaN for a missing value, and None if the cell holds something else."""
    try:
        return math.nan if cell.lower() in MISSING else float(_with_point(cell, decimal))
    except ValueError:
        return None


def complex_number(cell: str, decimal: str) -> complex | None:
    """Return the real or complex number in a cell, as Python, NumPy, MATLAB or Julia writes it; or None."""
    if (real := number(cell, decimal)) is not None:
        return real
    text = re.sub(r" *([-+()]) *", r"\1", _with_point(cell, decimal)).replace("+-", "-")
    text, has_imaginary_part = re.subn(r" ?\*?[iIj]m?(\)?)$", r"j\1", text)
    try:
        # Python also takes `(0.5)`, which to an accountant is -0.5.
        return complex(text) if has_imaginary_part and re.search(r"\d|nan", text, re.I) else None
    except ValueError:
        return None


@lru_cache(maxsize=4096)
def kind_of(cell: str, decimal: str) -> Kind:
    """Return what a cell holds, given the decimal mark."""
    if cell.lower() in MISSING:
        return Kind.EMPTY
    if number(cell, decimal) is not None:
        return Kind.NUMBER
    if _STAMP.fullmatch(cell):
        return Kind.STAMP
    if cell[-1] in "iIjm)" and complex_number(cell, decimal) is not None:
        return Kind.COMPLEX
    return Kind.GARBLED if _NUMBER_LIKE.match(cell) else Kind.WORD


def is_measure(unit: str) -> bool:
    """Tell whether a unit is that of a measured value, such as V or Pa, and so not that of an axis."""
    return bool(_MEASURE.fullmatch(unit))


def is_unit(word: str) -> bool:
    """Tell whether a word is a known unit of time, frequency, length or a measured value."""
    return bool(seconds_in(word) or hertz_in(word) or metres_in(word) or is_measure(word))
