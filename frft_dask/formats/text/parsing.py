"""Turn the lines of a table into numbers, a block at a time.

Arrow parses a block quickly and exactly. A block that it refuses is read line by line, which allows for comments,
footers and odd spellings, and names the line that is wrong.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from frft_dask.common.dtypes import Array
from frft_dask.common.errors import InputError
from frft_dask.formats.text import cells
from frft_dask.formats.text.cells import Kind, Row
from frft_dask.formats.text.dialect import Dialect
from frft_dask.formats.text.skipped_rows import is_remarked_data
from frft_dask.formats.text.stamps import StampReader

_BLOCK_CHARACTERS = 1 << 22
# These set the size of the piece of a block that each of Arrow's threads takes. A piece must hold a whole row.
_BYTES_FOR_A_THREAD = 1 << 18
_BYTES_FOR_A_CELL = 64
_NULLS = [spelling for word in cells.MISSING for spelling in (word, word.upper(), word.title())]


@dataclass
class ParsedTable:
    """A parsed table holds a table's numbers as floats.

    `values` is mapped from a file, so it need not fit in memory.
    """

    values: Array
    slots: dict[int, int]  # Each column starts at this index of `values`. Complex numbers and timestamps take two.
    used: list[int]  # These columns hold at least one value.
    notes: list[str] = field(default_factory=list)
    doubt: str = ""  # This message says why its timestamps are ambiguous, if they are.


def _blocks(file: IO[str]) -> Iterator[str]:
    """Yield the rest of a file in blocks of whole lines."""
    while block := file.read(_BLOCK_CHARACTERS):
        yield block + file.readline()


def _line_count(block: str) -> int:
    """Count the line breaks in a block, several times as fast as `str.count` would."""
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == ord("\n")))


def _single_spaced(block: str) -> str:
    block = f"\n{block}\n".replace("\t", " ")
    while "  " in block:
        block = block.replace("    ", " ").replace("  ", " ")
    return block.replace("\n ", "\n").replace(" \n", "\n")


class _Footer(NamedTuple):
    """A footer is text below the numbers. If more numbers follow it, it was a damaged row, and `error` is raised."""

    row: Row
    error: InputError


class _Parser:
    def __init__(self, dialect: Dialect) -> None:
        self.dialect = dialect
        self.stamps = {j: StampReader() for j, kind in dialect.kinds.items() if kind is Kind.STAMP}
        self.footer: _Footer | None = None

    def parse_with_arrow(self, block: str) -> dict[int, Any] | None:
        """Return a block's values by column, or None if it must be read line by line."""
        dialect = self.dialect
        content = (_single_spaced(block) if dialect.delimiter == " " else block).encode()
        has_labels = dialect.words or dialect.beside
        if Kind.COMPLEX in dialect.kinds.values():
            return None
        if has_labels and any(mark in content for mark in (b"#", b"%", b"//")):  # It may have comments.
            return None
        types = {str(j): pa.string() if kind is Kind.STAMP else pa.float64() for j, kind in dialect.kinds.items()}
        names = [*map(str, range(dialect.cells))]
        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(content),
                pyarrow.csv.ReadOptions(
                    block_size=_BYTES_FOR_A_THREAD + _BYTES_FOR_A_CELL * dialect.cells, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=dialect.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=_NULLS, decimal_point=dialect.decimal
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = {
            j: table[str(j)].to_pandas() if j in self.stamps else table[str(j)].to_numpy() for j in dialect.kinds
        }
        # A row of missing values is a gap in the data, but a row of only delimiters is not. Arrow gives NaN for both.
        is_blank = np.logical_and.reduce([np.isnan(column) for j, column in columns.items() if j not in self.stamps])
        return None if np.any(is_blank) or self.footer else columns

    def _values(self, row: Row) -> list[Any]:
        """Return a row's value for each column that is read, or raise if the row is damaged."""
        dialect = self.dialect
        extra_kinds = {cells.kind_of(cell, dialect.decimal) for cell in row.cells[dialect.cells :]}
        if len(row.cells) < dialect.least_cells or extra_kinds - {Kind.WORD, Kind.EMPTY}:
            raise InputError(
                f"Line {row.line} has {row.width} values, where others have {dialect.cells}. Correct or remove it."
            )
        values: list[Any] = []
        for j, kind in dialect.kinds.items():
            parse = cells.complex_number if kind is Kind.COMPLEX else cells.number
            value = row.cell(j) if kind is Kind.STAMP else parse(row.cell(j), dialect.decimal)
            if value is None:
                raise InputError(
                    f"Line {row.line}: '{row.cell(j)[:40]}' is not a number with the decimal mark '{dialect.decimal}'. "
                    "Correct or remove it."
                )
            values.append(value)
        return values

    def parse_by_line(self, block: str, first_line: int) -> dict[int, Any]:
        """Return a block's values by column, skipping comments and any footer. Raise at the first damaged row."""
        parsed = []
        for row in data_rows(block.split("\n"), self.dialect, first_line):
            try:
                values = self._values(row)
            except InputError as error:
                begins_with_a_word = cells.kind_of(row.cells[0], self.dialect.decimal) is Kind.WORD
                if not begins_with_a_word or 0 not in self.dialect.kinds or is_remarked_data(row, self.dialect):
                    raise
                self.footer = self.footer or _Footer(row, error)
                continue
            if self.footer:
                raise self.footer.error
            parsed.append(values)
        by_column = zip(*parsed, strict=True) if parsed else [()] * len(self.dialect.kinds)
        return {
            j: pd.Series(values, dtype=object) if j in self.stamps else np.array(values)
            for j, values in zip(self.dialect.kinds, by_column, strict=True)
        }

    def to_slots(self, columns: dict[int, Any]) -> Array:
        """Return the columns as one array of floats, in which complex numbers and timestamps take two slots."""
        slots: list[Array] = []
        for j, kind in self.dialect.kinds.items():
            if kind is Kind.STAMP:
                slots += self.stamps[j](columns[j]) if len(columns[j]) else [np.empty(0)] * 2
            elif kind is Kind.COMPLEX:
                slots += [columns[j].real, columns[j].imag]
            else:
                slots.append(columns[j])
        return np.stack(slots, axis=1, dtype=float)


def data_rows(lines: Any, dialect: Dialect, first_line: int) -> Iterator[Row]:
    """Yield the rows that are neither comments nor only settings. `first_line` is the number of the first line."""
    for row in cells.rows(lines, dialect.delimiter, first_line):
        # Settings beside a short table may continue below it.
        has_only_settings = dialect.beside and not any(map(row.cell, dialect.kinds))
        if not row.comment and not has_only_settings:
            yield row


def line_of(file: IO[str], dialect: Dialect, row: int) -> int:
    """Return the number of the line that holds a row of data. Rows count from 0, and lines from 1."""
    file.seek(0)
    rows = data_rows(islice(file, dialect.first_line - 1, None), dialect, dialect.first_line)
    return next(islice(rows, row, None)).line


def parse(file: IO[str], dialect: Dialect, spool: IO[bytes]) -> ParsedTable:
    """Parse all of a table's rows into the file `spool`, and return the table that is mapped from it."""
    file.seek(0)
    for _ in range(dialect.first_line - 1):
        file.readline()
    widths = [1 if kind is Kind.NUMBER else 2 for kind in dialect.kinds.values()]
    slots = dict(zip(dialect.kinds, np.cumsum([0, *widths]).tolist(), strict=False))
    parser = _Parser(dialect)
    line = dialect.first_line
    row_count, infinite_count = 0, 0
    is_used = np.zeros(sum(widths), bool)
    for block in _blocks(file):
        values = parser.to_slots(parser.parse_with_arrow(block) or parser.parse_by_line(block, line))
        spool.write(values.data)
        if not is_used.all():
            is_used |= ~np.isnan(values).all(axis=0)
        line += _line_count(block)
        row_count += len(values)
        infinite_count += np.isinf(values).sum()
    if not row_count:
        raise parser.footer.error if parser.footer else InputError("It holds no samples.")
    spool.flush()
    values = np.memmap(spool, np.float64, "r", shape=(row_count, sum(widths)))
    table = ParsedTable(values, slots, [j for j in dialect.kinds if is_used[slots[j]]])
    if len(parser.stamps) == 1:
        table.doubt = next(iter(parser.stamps.values())).doubt
    if parser.footer:
        table.notes.append(f"The text from line {parser.footer.row.line} on was skipped.")
    if infinite_count:
        table.notes.append(f"Infinite values, as an instrument writes them beyond its range: {infinite_count:,}.")
    return table
