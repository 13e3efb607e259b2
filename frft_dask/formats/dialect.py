"""Works out how a text table is written: its delimiter, its decimal mark, and where its numbers begin."""

import csv
import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from frft_dask.errors import InputError

_DELIMITERS = (";", "\t", "|", ",", " ")
# A spreadsheet's errors, such as #DIV/0!, are no comments.
_COMMENT = re.compile(r"\s*(?!#N/A|#[A-Z/0]+[!?])(#+|%+|//)")
_MISSING = {"", "na", "n/a", "#n/a", "null", "none"}
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_PLAIN = str.maketrans({"\u2212": "-", "\ufeff": None, "\u200b": None, "\x1a": None, "\xa0": " "})


class Row(NamedTuple):
    line: int
    cells: list[str]
    comment: bool = False

    @property
    def width(self) -> int:
        """Without the empty cells that spreadsheets add at the end."""
        return max((j + 1 for j, cell in enumerate(self.cells) if cell), default=0)

    def without(self, columns: Container[int]) -> "Row":
        return self._replace(cells=["" if j in columns else cell for j, cell in enumerate(self.cells)])


def rows(lines: Iterable[str], delimiter: str) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        line = line.translate(_PLAIN).rstrip("\r\n")
        if comment := _COMMENT.match(line):
            line = line[comment.end() :]
        if delimiter == " ":
            line = " ".join(line.split())
        cells = [cell.strip() for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])]
        if any(cells):
            yield Row(number, cells, bool(comment))


def number(cell: str, decimal: str) -> float | None:
    if cell.lower() in _MISSING:
        return math.nan
    if decimal == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    try:
        return float(cell)
    except ValueError:
        return None


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    first_line: int
    width: int
    header: list[str] | None
    words: frozenset[int] = frozenset()  # The columns that hold text.


def _numbers_in(row: Row, decimal: str) -> int:
    return sum(bool(cell) and number(cell, decimal) is not None for cell in row.cells)


def _numeric(row: Row, decimal: str) -> bool:
    # pandas heads a table without names by an empty cell and the columns' numbers.
    numbered = row.line == 1 and row.cells == ["", *map(str, range(len(row.cells) - 1))]
    return not row.comment and not numbered and _numbers_in(row, decimal) == sum(map(bool, row.cells))


def _layout(sample: list[Row], delimiter: str, decimal: str) -> Dialect:
    data = [row for row in sample if _numeric(row, decimal)]
    usual = Counter(len(row.cells) for row in data).most_common(1)[0][0]
    first = next(row for row in data if len(row.cells) == usual)
    width = max(row.width for row in data if len(row.cells) == usual)
    above = [row for row in sample if row.line < first.line]
    if above and not above[-1].comment and above[-1].cells[0] and _mostly_numbers(above[-1]):
        # It is a damaged first row, not a heading. Reading from it reports what is wrong.
        first = above.pop()
    # Names may have a row of units below them, and a title above.
    headings = [row for row in above[-2 if usual > 1 else -1 :] if width <= row.width <= usual]
    width = headings[0].width if headings else width
    return Dialect(delimiter, decimal, first.line, width, headings[0].cells[:width] if headings else None)


def _mostly_numbers(row: Row) -> bool:
    return 2 * sum(bool(re.fullmatch(r"[-+.,]*\d[\w.,+-]*[\d.]|\d", cell)) for cell in row.cells) >= row.width


def _beside_words(lines: list[str], delimiter: str | None, decimal: str | None) -> Dialect | None:
    """For a table in which some columns are labels or remarks, and the others numbers."""
    for each in [delimiter] if delimiter else _DELIMITERS[:-1]:
        sample = list(rows(lines, each))
        body = sample[len(sample) // 2 :]
        words = {j for row in body for j, cell in enumerate(row.cells) if _is_word(cell)}
        if any(number(row.cells[j], ".") is not None for row in body for j in words if any(row.cells[j : j + 1])):
            continue
        blanked, usable = list(lines), 0
        for row in sample:
            if _numbers_in(row, ".") + _numbers_in(row, ","):
                blanked[row.line - 1] = _joined(row.without(words).cells, each)
                usable += _numeric(row.without(words), ".") or _numeric(row.without(words), ",")
        if words and usable:
            return replace(detect(blanked, each, decimal), words=frozenset(words))
    return None


def _is_word(cell: str) -> bool:
    return cell[:1].isalpha() and number(cell, ".") is None


def _joined(cells: list[str], delimiter: str) -> str:
    return delimiter.join(f'"{cell}"' if delimiter in cell else cell for cell in cells)


def detect(lines: list[str], delimiter: str | None, decimal: str | None) -> Dialect:
    """From the first lines of a file, and whatever the user has stated."""
    if delimiter is None and (hint := re.fullmatch(r"sep=(.)\s*", lines[0] if lines else "")):
        delimiter = hint[1]
    scored = []
    for each in [delimiter] if delimiter else _DELIMITERS:
        sample = list(rows(lines, each))
        for mark in [decimal] if decimal else ".,":
            unquoted_clash = each == mark == "," and not any('"' in line for line in lines)
            if (count := sum(_numeric(row, mark) for row in sample)) and not unquoted_clash:
                scored.append((count, sample, each, mark))
    if not scored and (found := _beside_words(lines, delimiter, decimal)):
        return found
    if not scored:
        raise InputError(
            "No row of it holds numbers alone. Keep only columns of numbers, without units, dates or marks "
            "between thousands; or state --delimiter and --decimal."
        )
    most = max(each[0] for each in scored)
    best = [(_layout(*each[1:]), each[1]) for each in scored if each[0] == most]
    found, sample = best[0]
    if found.decimal == "," and decimal is None:
        commas = [(row.line, cell) for row in sample if _numeric(row, ",") for cell in row.cells if "," in cell]
        if split := next((each for each, _ in best if each.delimiter == "," and each.width == 2), None):
            if split.header:
                return split
            raise InputError(
                f"Line {commas[0][0]}: '{commas[0][1]}' may be two columns, or one with a decimal comma. "
                "State --delimiter , or --decimal ,"
            )
        if all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"Line {commas[0][0]}: the comma in '{commas[0][1]}' may mark decimals or thousands. "
                "State --decimal , or save the table without marks between thousands."
            )
    return found
