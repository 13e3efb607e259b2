"""Work out how a text table is written: its delimiter, its decimal mark, and which rows and columns hold its numbers.

The second half of the sampled lines is assumed to be typical, since an instrument's settings stand above the numbers or
beside the first rows.
"""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from itertools import islice

from frft_dask.common.errors import InputError
from frft_dask.formats.text.cells import NUMBERS, VALUES, Kind, Row, is_unit, kind_of, rows

_DELIMITERS = (";", "\t", "|", ",", " ")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+")
_LIKE_A_NUMBER = re.compile(r"[-+.,]*\d[\w.,+-]*[\d.]")
_UNIT_AND_MORE = re.compile(r'([^\s\d,;|"][^\s,;|"]*)"?[,;|]"?(?:[-+.]*\d|$)')
# This many cells are enough to tell the delimiter, since a longer table's rows are all alike.
_JUDGED_CELLS = 1000
# Fewer rows of numbers than this, above a row of names, are settings.
_LEAST_RUN = 4


@dataclass(frozen=True)
class Dialect:
    """A dialect describes how one table is written, and holds the rows and cells around its numbers.

    `first_line` is the first line of data, counted from 1. Columns count from 0.
    """

    delimiter: str
    decimal: str
    first_line: int
    cells: int  # A typical row has this many cells.
    dense: list[int]  # These columns have a value in most rows.
    kinds: dict[int, Kind]  # This has the kind of each column that is read.
    words: tuple[int, ...]  # These columns hold labels or remarks.
    beside: tuple[int, ...]  # These columns hold settings, beside the first rows of data.
    above: list[Row]  # These rows come before the data.
    settings: list[list[str]]  # These are the cells of the columns `beside`, row by row.
    units: dict[int, str] = field(default_factory=dict)  # This maps a column to the unit that follows it in every row.

    @property
    def least_cells(self) -> int:
        """Return the fewest cells that a row of data can have."""
        return self.dense[-1] + 1


def _kinds(row: Row, decimal: str) -> list[Kind]:
    return [kind_of(cell, decimal) for cell in row.cells]


def _is_clean(row: Row, decimal: str) -> bool:
    """Tell whether a row has a number and no garbled cell, and is not a comment."""
    kinds = [kind_of(cell, decimal) for cell in row.cells[:_JUDGED_CELLS]]
    return not row.comment and Kind.GARBLED not in kinds and any(kind in NUMBERS for kind in kinds)


def _count_of(kinds: tuple[Kind, ...], counts: Counter[Kind]) -> int:
    return sum(counts[kind] for kind in kinds)


def _column_kind(counts: Counter[Kind]) -> Kind:
    """Return a column's kind by majority, so that a damaged cell is reported later and does not make it text."""
    if counts[Kind.WORD] and counts[Kind.WORD] >= _count_of(VALUES, counts) + counts[Kind.GARBLED]:
        return Kind.GARBLED if _count_of(NUMBERS, counts) else Kind.WORD
    if counts[Kind.STAMP] > counts[Kind.NUMBER]:
        return Kind.STAMP
    return Kind.COMPLEX if counts[Kind.COMPLEX] else Kind.NUMBER


class _Layout:
    """A layout is one way to read the sampled rows, with one delimiter and one decimal mark.

    `sample` has all of those rows, and `body` the typical ones.
    """

    def __init__(self, sample: list[Row], body: list[Row], delimiter: str, decimal: str) -> None:
        self.sample, self.delimiter, self.decimal = sample, delimiter, decimal
        self.cells, _ = Counter(len(row.cells) for row in body).most_common(1)[0]
        self.body = [row for row in body if len(row.cells) == self.cells]
        counts = self._counts(self.body[: 1 + _JUDGED_CELLS * 2 // self.cells])
        self.dense = [j for j, column in enumerate(counts) if 2 * _count_of(VALUES, column) > column.total()]
        if not self.dense:
            self.dense = [j for j, column in enumerate(counts) if _count_of(NUMBERS, column)]

    def _counts(self, judged: list[Row]) -> list[Counter[Kind]]:
        """Count the kinds of cell in each column of these rows."""
        return [Counter(kind_of(row.cell(j), self.decimal) for row in judged) for j in range(self.cells)]

    def _is_data(self, row: Row) -> bool:
        """Tell whether a row is data. A damaged row of data counts too, so that parsing will report it."""
        # pandas heads a table without names by its columns' numbers.
        numbers = [*map(str, range(len(row.cells) - 1))]
        is_numbered = row.line == 1 and row.cells == ["", *numbers] and len(self.sample) > 1
        if row.comment or is_numbered or len(row.cells) <= self.dense[-1] or row.width > self.cells + 1:
            return False
        kinds = _kinds(row, self.decimal)
        is_a_setting = self.dense[0] == 1 and kinds[0] is Kind.WORD and not any(other.cell(0) for other in self.body)
        dense_kinds = [kinds[j] for j in self.dense]
        is_damaged = all(_LIKE_A_NUMBER.fullmatch(row.cell(j)) for j in self.dense)
        has_values = any(kind in VALUES for kind in (dense_kinds if Kind.WORD in kinds else kinds))
        is_missing = all(kind is Kind.EMPTY for kind in kinds)  # R writes a missing row as NA.
        return not is_a_setting and Kind.WORD not in dense_kinds and (has_values or is_damaged or is_missing)

    def _is_names(self, row: Row) -> bool:
        kinds = [kind_of(row.cell(j), self.decimal) for j in self.dense]
        return len(kinds) > 1 and all(kind is Kind.WORD for kind in kinds)

    def _start(self) -> int:
        """Return the index in `sample` of the first row of data."""
        data_indices = (index for index, row in enumerate(self.sample) if self._is_data(row))
        start = next(data_indices, self.sample.index(self.body[0]))
        for index in range(start + 1, min(start + _LEAST_RUN + 1, len(self.sample) - 1)):
            if self._is_names(self.sample[index]) and self.sample[index].line < self.body[0].line:
                return next(k for k in range(index, len(self.sample)) if self._is_data(self.sample[k]))
        return start

    def count_garbled_rows(self) -> int:
        judged = self.sample[self._start() :][: 1 + _JUDGED_CELLS * 2 // self.cells]
        return sum(Kind.GARBLED in (kind_of(row.cell(j), self.decimal) for j in self.dense) for row in judged)

    def dialect(self) -> Dialect:
        """Sort the columns into numbers, text and settings, and return the resulting dialect."""
        start = self._start()
        data = (row for row in self.sample[start:] if self._is_data(row))
        data_rows = list(islice(data, 1 + _JUDGED_CELLS * 4 // self.cells)) or self.body
        kinds: dict[int, Kind] = {}
        words: list[int] = []
        beside: list[int] = []
        for j, counts in enumerate(self._counts(data_rows)):
            kind = _column_kind(counts)
            is_sparse = bool(counts[Kind.EMPTY]) and j not in self.dense
            # A setting's name has its value to its right, and perhaps a unit after that.
            follows_a_name = j - 1 in (*words, *beside) and j - 1 not in self.dense
            is_a_value = follows_a_name and all(row.cell(j - 1) or j - 2 in beside for row in data_rows if row.cell(j))
            has_gaps_before = j - 1 in beside or any(not row.cell(j - 1) for row in data_rows)
            is_used = counts[Kind.EMPTY] < counts.total()
            if is_a_value and is_used and (kind is Kind.GARBLED or (is_sparse and has_gaps_before)):
                if j - 1 in words:
                    beside.append(words.pop())
                beside.append(j)
            elif kind is Kind.WORD or (kind is Kind.GARBLED and j not in self.dense):
                words.append(j)
            else:
                kinds[j] = Kind.NUMBER if kind is Kind.GARBLED else kind
        settings = []
        for row in data_rows:
            cells = [row.cell(j) for j in beside]
            if any(cells):
                settings.append(cells)
        return Dialect(
            delimiter=self.delimiter,
            decimal=self.decimal,
            first_line=self.sample[start].line,
            cells=self.cells,
            dense=self.dense,
            kinds=kinds,
            words=tuple(words),
            beside=tuple(beside),
            above=self.sample[:start],
            settings=settings,
        )


def _best_layouts(lines: list[str], delimiter: str | None, decimal: str | None) -> list[_Layout]:
    """Return a layout for each pair of delimiter and decimal mark that makes the most rows clean."""
    lines_with_digits = [number for number, line in enumerate(lines) if re.search(r"\d", line)]
    middle = lines_with_digits[len(lines_with_digits) // 2] if lines_with_digits else 0
    separators = [delimiter] if delimiter else _DELIMITERS
    marks = [decimal] if decimal else ".,"
    scored = []
    for separator in separators:
        judged = list(rows(lines[middle : middle + 100], separator, middle + 1))
        for mark in marks:
            unquoted_clash = separator == mark == "," and not any('"' in line for line in lines)
            if not unquoted_clash:
                # A damaged row counts a little, so that it is named where there are no others.
                damaged = sum(Kind.NUMBER in _kinds(row, mark) for row in judged[:3] if not row.comment)
                clean = sum(_is_clean(row, mark) for row in judged)
                scored.append((clean or damaged / 4, separator, mark))
    best_score = max(score for score, _, _ in scored)
    layouts = []
    for score, separator, mark in scored:
        if score == best_score and score > 0:
            sample = list(rows(lines, separator))
            body = [row for row in sample if row.line > middle and not row.comment]
            clean_rows = [row for row in body if _is_clean(row, mark)]
            body = clean_rows or [row for row in body if Kind.NUMBER in _kinds(row, mark)]
            layouts.append(_Layout(sample, body, separator, mark))
    # Whole numbers suit either mark, and the other rows then decide.
    garbled = [layout.count_garbled_rows() for layout in layouts]
    return [layout for layout, count in zip(layouts, garbled, strict=True) if count == min(garbled)]


def _with_units_in_cells(dialect: Dialect, data: list[Row]) -> Dialect:
    """Return the dialect with the units that follow numbers in every row. Raise if they are mixed or hide data.

    Split at its spaces, `0.5 ms` is a number and a word, and `0.5 ms,1.07` hides the signal within that word.
    """
    units: dict[int, str] = {}
    for j in dialect.words:
        if dialect.kinds.get(j - 1) is not Kind.NUMBER:
            continue
        rows_with_word = [
            row for row in data if row.cell(j) and kind_of(row.cell(j - 1), dialect.decimal) is Kind.NUMBER
        ]
        words = Counter(row.cell(j) for row in rows_with_word)
        hidden_units = [(row, match) for row in rows_with_word if (match := _UNIT_AND_MORE.match(row.cell(j)))]
        if dialect.delimiter == " " and 2 * len(hidden_units) > len(rows_with_word):
            row, match = hidden_units[0]
            raise InputError(
                f"Line {row.line}: '{row.cell(j - 1)} {match[1]}' has the unit '{match[1]}' within its cell. "
                f"Save plain numbers, with the unit in the column's name, as in `time ({match[1]})`."
            )
        if words and all(map(is_unit, words)) and 2 * words.total() > len(data):
            if len(words) > 1 and max(map(len, words)) > 1:  # Single letters may be labels.
                raise InputError(f"Column {j} is in several units: {', '.join(words)}. Save it in one.")
            if len(words) == 1:
                units[j - 1] = next(iter(words))
    return replace(dialect, units=units)


def detect_dialect(lines: list[str], delimiter: str | None, decimal: str | None) -> Dialect:
    """Return a table's dialect, from its first lines and any delimiter or decimal mark that the user has stated."""
    hint = re.fullmatch(r"\ufeff?sep=(.)\s*", lines[0] if lines else "")  # This is Excel's way to state a delimiter.
    if delimiter is None and hint:
        delimiter = hint[1]
    layouts = _best_layouts(lines, delimiter, decimal)
    if not layouts:
        raise InputError(
            "No row of it holds numbers. Save them without units or thousands separators; "
            "or state --delimiter and --decimal."
        )
    dialect = layouts[0].dialect()
    data = [row for row in layouts[0].sample if row.line >= dialect.first_line and not row.comment]
    dialect = _with_units_in_cells(dialect, data)
    commas = [(row.line, row.cell(j)) for row in data for j in dialect.kinds if "," in row.cell(j)]
    if dialect.decimal == "," and decimal is None and commas:
        line, example = commas[0]
        two_columns = next((layout for layout in layouts if layout.delimiter == "," and layout.cells == 2), None)
        if two_columns:
            split = two_columns.dialect()
            if split.above and split.above[-1].width == 2:
                return split
            raise InputError(
                f"Line {line}: '{example}' may be two columns, or one with a decimal comma. "
                "State --delimiter , or --decimal ,"
            )
        if all(_THOUSANDS.fullmatch(cell) for _, cell in commas):
            raise InputError(
                f"Line {line}: the comma in '{example}' may mark decimals or thousands. "
                "State --decimal , or save the table without thousands separators."
            )
    return dialect
