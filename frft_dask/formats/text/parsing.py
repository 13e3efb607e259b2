"""Turns the lines of a table into numbers, a block at a time.

Arrow parses a block, quickly and exactly. A block that it refuses is read line by line, which allows for comments,
footers and odd spellings, and names the line that is wrong.
"""

import io
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from typing import IO, Any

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
# Arrow's threads each take such a piece of a block, which must hold a whole row.
_BYTES_FOR_A_THREAD, _BYTES_FOR_A_CELL = 1 << 18, 64
_NULLS = [spelling for word in cells.MISSING for spelling in (word, word.upper(), word.title())]


@dataclass
class ParsedTable:
    """`values` is mapped from a file, so that it need not fit in memory."""

    values: Array
    slots: dict[int, int]  # Where each column starts in a row of `values`. Complex numbers and stamps take two.
    used: list[int]  # The columns that hold anything.
    notes: list[str] = field(default_factory=list)
    doubt: str = ""  # About its times.


def _blocks(file: IO[str]) -> Iterator[str]:
    while block := file.read(_BLOCK_CHARACTERS):
        yield block + file.readline()


def _line_count(block: str) -> int:
    """Several times as fast as `str.count`."""
    return int(np.count_nonzero(np.frombuffer(block.encode(), np.uint8) == ord("\n")))


def _single_spaced(block: str) -> str:
    block = f"\n{block}\n".replace("\t", " ")
    while "  " in block:
        block = block.replace("    ", " ").replace("  ", " ")
    return block.replace("\n ", "\n").replace(" \n", "\n")


class _Parser:
    def __init__(self, found: Dialect) -> None:
        self.found = found
        self.stamps = {j: StampReader() for j, kind in found.kinds.items() if kind is Kind.STAMP}
        self.footer: tuple[Row, InputError] | None = None  # Words that are a fault if numbers follow them.

    def quickly(self, block: str) -> dict[int, Any] | None:
        found = self.found
        content = (_single_spaced(block) if found.delimiter == " " else block).encode()
        has_labels = found.words or found.beside
        if Kind.COMPLEX in found.kinds.values() or (
            has_labels and any(mark in content for mark in (b"#", b"%", b"//"))
        ):
            return None
        types = {str(j): pa.string() if kind is Kind.STAMP else pa.float64() for j, kind in found.kinds.items()}
        names = [*map(str, range(found.cells))]
        try:
            table = pyarrow.csv.read_csv(
                io.BytesIO(content),
                pyarrow.csv.ReadOptions(
                    block_size=_BYTES_FOR_A_THREAD + _BYTES_FOR_A_CELL * found.cells, column_names=names
                ),
                pyarrow.csv.ParseOptions(delimiter=found.delimiter),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=_NULLS, decimal_point=found.decimal
                ),
            )
        except pa.ArrowInvalid:
            return None
        columns = {j: table[str(j)].to_pandas() if j in self.stamps else table[str(j)].to_numpy() for j in found.kinds}
        # A row without any number is a gap in the data if it says so, and nothing if it is only delimiters.
        is_blank = np.logical_and.reduce([np.isnan(each) for j, each in columns.items() if j not in self.stamps])
        return None if np.any(is_blank) or self.footer else columns

    def _values(self, row: Row) -> list[Any]:
        found = self.found
        further = {cells.kind_of(cell, found.decimal) for cell in row.cells[found.cells :]}
        if len(row.cells) < found.least_cells or further - {Kind.WORD, Kind.EMPTY}:
            raise InputError(
                f"Line {row.line} has {row.width} values, where others have {found.cells}. Mend or remove it."
            )
        values: list[Any] = []
        for j, kind in found.kinds.items():
            parse = cells.complex_number if kind is Kind.COMPLEX else cells.number
            value = row.cell(j) if kind is Kind.STAMP else parse(row.cell(j), found.decimal)
            if value is None:
                raise InputError(
                    f"Line {row.line}: '{row.cell(j)[:40]}' is not a number with the decimal mark '{found.decimal}'. "
                    "Mend or remove it."
                )
            values.append(value)
        return values

    def slowly(self, block: str, first_line: int) -> dict[int, Any]:
        parsed = []
        for row in data_rows(block.split("\n"), self.found, first_line):
            try:
                values = self._values(row)
            except InputError as error:
                begins_with_a_word = cells.kind_of(row.cells[0], self.found.decimal) is Kind.WORD
                if not begins_with_a_word or 0 not in self.found.kinds or is_remarked_data(row, self.found):
                    raise
                self.footer = self.footer or (row, error)
                continue
            if self.footer:
                raise self.footer[1]
            parsed.append(values)
        by_column = zip(*parsed, strict=True) if parsed else [()] * len(self.found.kinds)
        return {
            j: pd.Series(values, dtype=object) if j in self.stamps else np.array(values)
            for j, values in zip(self.found.kinds, by_column, strict=True)
        }

    def slotted(self, columns: dict[int, Any]) -> Array:
        slots: list[Array] = []
        for j, kind in self.found.kinds.items():
            if kind is Kind.STAMP:
                slots += self.stamps[j](columns[j]) if len(columns[j]) else [np.empty(0)] * 2
            else:
                slots += [columns[j].real, columns[j].imag] if kind is Kind.COMPLEX else [columns[j]]
        return np.stack(slots, axis=1, dtype=float)


def data_rows(lines: Any, found: Dialect, first_line: int) -> Iterator[Row]:
    for row in cells.rows(lines, found.delimiter, first_line):
        # Settings beside a short table may go on below it.
        if not row.comment and not (found.beside and not any(map(row.cell, found.kinds))):
            yield row


def line_of(file: IO[str], found: Dialect, row: int) -> int:
    """The line on which that row of the table stands."""
    file.seek(0)
    rows = data_rows(islice(file, found.first_line - 1, None), found, found.first_line)
    return next(islice(rows, row, None)).line


def parse(file: IO[str], found: Dialect, spool: IO[bytes]) -> ParsedTable:
    file.seek(0)
    for _ in range(found.first_line - 1):
        file.readline()
    widths = [1 if kind is Kind.NUMBER else 2 for kind in found.kinds.values()]
    slots = dict(zip(found.kinds, np.cumsum([0, *widths]).tolist(), strict=False))
    parser, line, count = _Parser(found), found.first_line, 0
    is_used, infinite = np.zeros(sum(widths), bool), 0
    for block in _blocks(file):
        values = parser.slotted(parser.quickly(block) or parser.slowly(block, line))
        spool.write(values.data)
        if not is_used.all():
            is_used |= ~np.isnan(values).all(axis=0)
        line, count, infinite = line + _line_count(block), count + len(values), infinite + np.isinf(values).sum()
    if not count:
        raise parser.footer[1] if parser.footer else InputError("It holds no samples.")
    spool.flush()
    values = np.memmap(spool, np.float64, "r", shape=(count, sum(widths)))
    table = ParsedTable(values, slots, [j for j in found.kinds if is_used[slots[j]]])
    if len(parser.stamps) == 1:
        table.doubt = next(iter(parser.stamps.values())).doubt
    if parser.footer:
        table.notes.append(f"The text from line {parser.footer[0].line} on was left out.")
    if infinite:
        table.notes.append(f"Infinite values, as an instrument writes them beyond its range: {infinite:,}.")
    return table
