"""Works out how a text table is written: its delimiter, its decimal mark, and which rows and columns hold its numbers.

The second half of the first lines is taken for typical, since settings stand above the numbers, or beside the first.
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
# Enough to tell a delimiter by. A longer table's rows are all alike.
_JUDGED_CELLS = 1000
# Fewer rows of numbers than this, above a row of names, are settings.
_LEAST_RUN = 4


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    first_line: int
    cells: int  # In a typical row.
    dense: list[int]  # The columns that have a value in most rows.
    kinds: dict[int, Kind]  # Of the columns to read.
    words: tuple[int, ...]  # The columns of labels or remarks.
    beside: tuple[int, ...]  # The columns in which settings stand beside the first rows.
    above: list[Row]
    settings: list[list[str]]  # The cells of `beside`, for each row.
    units: dict[int, str] = field(default_factory=dict)  # For a column, the unit that follows it in every row.

    @property
    def least_cells(self) -> int:
        return self.dense[-1] + 1


def _kinds(row: Row, decimal: str) -> list[Kind]:
    return [kind_of(cell, decimal) for cell in row.cells]


def _is_clean(row: Row, decimal: str) -> bool:
    kinds = [kind_of(cell, decimal) for cell in row.cells[:_JUDGED_CELLS]]
    return not row.comment and Kind.GARBLED not in kinds and any(kind in NUMBERS for kind in kinds)


def _column_kind(counts: Counter[Kind]) -> Kind:
    """By the majority, so that a damaged cell is later reported, and does not turn its column into text."""
    if counts[Kind.WORD] and counts[Kind.WORD] >= sum(counts[kind] for kind in VALUES) + counts[Kind.GARBLED]:
        return Kind.WORD if not any(counts[kind] for kind in NUMBERS) else Kind.GARBLED
    if counts[Kind.STAMP] > counts[Kind.NUMBER]:
        return Kind.STAMP
    return Kind.COMPLEX if counts[Kind.COMPLEX] else Kind.NUMBER


class _Layout:
    """Of the sampled rows, for one delimiter and one decimal mark."""

    def __init__(self, sample: list[Row], body: list[Row], delimiter: str, decimal: str) -> None:
        self.sample, self.delimiter, self.decimal = sample, delimiter, decimal
        self.cells = Counter(len(row.cells) for row in body).most_common(1)[0][0]
        self.body = [row for row in body if len(row.cells) == self.cells]
        counts = self._counts(self.body[: 1 + _JUDGED_CELLS * 2 // self.cells])
        self.dense = [j for j, each in enumerate(counts) if 2 * sum(each[kind] for kind in VALUES) > each.total()]
        self.dense = self.dense or [j for j, each in enumerate(counts) if any(each[kind] for kind in NUMBERS)]

    def _counts(self, some: list[Row]) -> list[Counter[Kind]]:
        return [Counter(kind_of(row.cell(j), self.decimal) for row in some) for j in range(self.cells)]

    def _is_data(self, row: Row) -> bool:
        """Or a damaged row of data, which parsing will report."""
        # pandas heads a table without names by its columns' numbers.
        numbers = [*map(str, range(len(row.cells) - 1))]
        is_numbered = row.line == 1 and row.cells == ["", *numbers] and len(self.sample) > 1
        if row.comment or is_numbered or len(row.cells) <= self.dense[-1] or row.width > self.cells + 1:
            return False
        kinds = _kinds(row, self.decimal)
        is_a_setting = self.dense[0] == 1 and kinds[0] is Kind.WORD and not any(each.cell(0) for each in self.body)
        own = [kinds[j] for j in self.dense]
        is_damaged = all(_LIKE_A_NUMBER.fullmatch(row.cell(j)) for j in self.dense)
        has_values = any(kind in VALUES for kind in (own if Kind.WORD in kinds else kinds))
        is_missing = all(kind is Kind.EMPTY for kind in kinds)  # As R writes NA.
        return not is_a_setting and Kind.WORD not in own and (has_values or is_damaged or is_missing)

    def _is_names(self, row: Row) -> bool:
        kinds = [kind_of(row.cell(j), self.decimal) for j in self.dense]
        return len(kinds) > 1 and all(kind is Kind.WORD for kind in kinds)

    def _start(self) -> int:
        is_data = map(self._is_data, self.sample)
        start = next((at for at, each in enumerate(is_data) if each), self.sample.index(self.body[0]))
        for at in range(start + 1, min(start + _LEAST_RUN + 1, len(self.sample) - 1)):
            if self._is_names(self.sample[at]) and self.sample[at].line < self.body[0].line:
                return next(k for k in range(at, len(self.sample)) if self._is_data(self.sample[k]))
        return start

    def garbled(self) -> int:
        some = self.sample[self._start() :][: 1 + _JUDGED_CELLS * 2 // self.cells]
        return sum(Kind.GARBLED in (kind_of(row.cell(j), self.decimal) for j in self.dense) for row in some)

    def dialect(self) -> Dialect:
        start = self._start()
        data = (row for row in self.sample[start:] if self._is_data(row))
        below = list(islice(data, 1 + _JUDGED_CELLS * 4 // self.cells)) or self.body
        kinds, words, beside = dict[int, Kind](), list[int](), list[int]()
        for j, counts in enumerate(self._counts(below)):
            kind, is_sparse = _column_kind(counts), bool(counts[Kind.EMPTY]) and j not in self.dense
            # A setting's name has its value to its right, and perhaps a unit after that.
            follows_a_name = j - 1 in (*words, *beside) and j - 1 not in self.dense
            is_a_value = follows_a_name and all(row.cell(j - 1) or j - 2 in beside for row in below if row.cell(j))
            has_gaps_before = j - 1 in beside or any(not row.cell(j - 1) for row in below)
            is_used = counts[Kind.EMPTY] < counts.total()
            if is_a_value and is_used and (kind is Kind.GARBLED or (is_sparse and has_gaps_before)):
                beside += [words.pop()] if j - 1 in words else []
                beside.append(j)
            elif kind is Kind.WORD or (kind is Kind.GARBLED and j not in self.dense):
                words.append(j)
            else:
                kinds[j] = Kind.NUMBER if kind is Kind.GARBLED else kind
        settings = [cells for row in below if any(cells := [row.cell(j) for j in beside])]
        first_line, above = self.sample[start].line, self.sample[:start]
        return Dialect(
            self.delimiter,
            self.decimal,
            first_line,
            self.cells,
            self.dense,
            kinds,
            tuple(words),
            tuple(beside),
            above,
            settings,
        )


def _candidates(lines: list[str], delimiter: str | None, decimal: str | None) -> list[_Layout]:
    """Those that make the most rows clean."""
    filled = [number for number, line in enumerate(lines) if re.search(r"\d", line)]
    middle, scored = filled[len(filled) // 2] if filled else 0, []
    for each in [delimiter] if delimiter else _DELIMITERS:
        judged = list(rows(lines[middle : middle + 100], each, middle + 1))
        for mark in [decimal] if decimal else ".,":
            unquoted_clash = each == mark == "," and not any('"' in line for line in lines)
            if not unquoted_clash:
                # A damaged row counts a little, so that it is named where there are no others.
                damaged = sum(Kind.NUMBER in _kinds(row, mark) for row in judged[:3] if not row.comment)
                clean = sum(_is_clean(row, mark) for row in judged)
                scored.append((clean or damaged / 4, each, mark))
    most, layouts = max(score for score, _, _ in scored), []
    for _, each, mark in (entry for entry in scored if entry[0] == most > 0):
        sample = list(rows(lines, each))
        body = [row for row in sample if row.line > middle and not row.comment]
        clean_rows = [row for row in body if _is_clean(row, mark)]
        body = clean_rows or [row for row in body if Kind.NUMBER in _kinds(row, mark)]
        layouts.append(_Layout(sample, body, each, mark))
    # Whole numbers suit either mark, and the other rows then decide.
    garbled = [each.garbled() for each in layouts]
    return [each for each, count in zip(layouts, garbled, strict=True) if count == min(garbled)]


def _with_units_in_cells(found: Dialect, data: list[Row]) -> Dialect:
    """Split at its spaces, `0.5 ms` is a number and a word, and `0.5 ms,1.07` hides the signal within that word."""
    units: dict[int, str] = {}
    for j in (j for j in found.words if found.kinds.get(j - 1) is Kind.NUMBER):
        rows_with = [row for row in data if row.cell(j) and kind_of(row.cell(j - 1), found.decimal) is Kind.NUMBER]
        words = Counter(row.cell(j) for row in rows_with)
        hiding = [(row, match) for row in rows_with if (match := _UNIT_AND_MORE.match(row.cell(j)))]
        if found.delimiter == " " and 2 * len(hiding) > len(rows_with):
            row, match = hiding[0]
            raise InputError(
                f"Line {row.line}: '{row.cell(j - 1)} {match[1]}' has the unit '{match[1]}' within its cell. "
                f"Save plain numbers, with the unit in the column's name, as in `time ({match[1]})`."
            )
        if words and all(map(is_unit, words)) and 2 * words.total() > len(data):
            if len(words) > 1 and max(map(len, words)) > 1:  # Single letters may be labels.
                raise InputError(f"Column {j} is in several units: {', '.join(words)}. Save it in one.")
            units |= {j - 1: next(iter(words))} if len(words) == 1 else {}
    return replace(found, units=units)


def detect(lines: list[str], delimiter: str | None, decimal: str | None) -> Dialect:
    """From the first lines of a file, and whatever the user has stated."""
    if delimiter is None and (hint := re.fullmatch(r"\ufeff?sep=(.)\s*", lines[0] if lines else "")):
        delimiter = hint[1]
    if not (layouts := _candidates(lines, delimiter, decimal)):
        raise InputError(
            "No row of it holds numbers. Save them without units or marks between thousands; "
            "or state --delimiter and --decimal."
        )
    found = layouts[0].dialect()
    data = [row for row in layouts[0].sample if row.line >= found.first_line and not row.comment]
    found = _with_units_in_cells(found, data)
    commas = [(row.line, row.cell(j)) for row in data for j in found.kinds if "," in row.cell(j)]
    if found.decimal == "," and decimal is None and commas:
        if split := next((each.dialect() for each in layouts if each.delimiter == "," and each.cells == 2), None):
            if split.above and split.above[-1].width == 2:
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
