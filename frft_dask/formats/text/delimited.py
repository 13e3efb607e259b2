"""Read columns of numbers from a text or CSV file."""

import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from frft_dask.common.charsets import encoding_of
from frft_dask.common.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import ReaderOptions, Recording
from frft_dask.formats.text import headings, parsing, skipped_rows
from frft_dask.formats.text.cells import Kind
from frft_dask.formats.text.columns import recording_of
from frft_dask.formats.text.dialect import Dialect, detect_dialect
from frft_dask.formats.text.headings import Heading
from frft_dask.formats.text.timing import Column

# Some instruments write hundreds of lines of settings.
_SAMPLED_LINES = 2000
_SAMPLED_CHARACTERS = 1 << 20


class TableForm(NamedTuple):
    """A table form records where a table's samples lie, so that the table can be rewritten with new ones."""

    dialect: Dialect
    columns: list[int]  # These columns hold the samples, in the order of the channels.
    is_one_row: bool  # True if the table is a single row, whose columns are the samples of one signal.


def text_encoding(path: Path) -> str:
    """Return a text file's encoding, judged from its start."""
    with path.open("rb") as raw:
        return encoding_of(raw.read(_SAMPLED_CHARACTERS))


def open_text(path: Path) -> IO[str]:
    """Open a text file in its own encoding, replacing any characters that cannot be decoded."""
    return path.open(encoding=text_encoding(path), errors="replace")


def first_lines(file: IO[str]) -> list[str]:
    """Read enough of a file's first lines to work out its dialect."""
    lines: list[str] = []
    size = 0
    while len(lines) < _SAMPLED_LINES and (size < _SAMPLED_CHARACTERS or len(lines) < 16):
        line = file.readline()
        if not line:
            break
        lines.append(line)
        size += len(line)
    return lines


def holds_a_table(path: Path, rows: int) -> bool:
    """Tell whether a text file has at least `rows` rows of numbers."""
    with open_text(path) as file:
        lines = first_lines(file)
    try:
        return len(lines) - detect_dialect(lines, None, None).first_line >= rows - 1
    except InputError as error:
        return str(error).startswith("Line")  # A complaint about one line means that there is a table, if a faulty one.


def _column_values(table: parsing.ParsedTable, j: int, kind: Kind) -> Any:
    """Return a view of column `j`. For timestamps, return two: read with the day first, and with the month first."""
    slot = table.slots[j]
    if kind is Kind.COMPLEX:
        return table.values[:, slot : slot + 2].view(complex)[:, 0]
    if kind is Kind.STAMP:
        return [table.values[:, slot], table.values[:, slot + 1]]
    return table.values[:, slot]


def read(path: Path, options: ReaderOptions, stack: ExitStack) -> Recording:
    """Open a text table as a recording, with a channel for each column of samples."""
    file = stack.enter_context(open_text(path))
    dialect = detect_dialect(first_lines(file), options.delimiter, options.decimal)
    notes = skipped_rows.check_rows_above(dialect)
    table = parsing.parse(file, dialect, stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    if not any(dialect.kinds[j] is not Kind.STAMP for j in table.used):
        raise InputError("It holds no samples.")
    if table.doubt and options.sample_rate is None:
        raise InputError(table.doubt)
    column_headings, settings = headings.read(dialect, table.used)
    # An empty column is a channel only if it has a name.
    channels = [j for j, heading in column_headings.items() if j and heading.name.lower() not in ("", "comment")]
    kept = [j for j in dialect.kinds if j in table.used or j in channels]
    columns = {
        j: Column(
            column_headings.get(j, Heading()),
            _column_values(table, j, dialect.kinds[j]),
            dialect.kinds[j] is Kind.STAMP,
        )
        for j in kept
    }
    stated_rate = partial(rates.in_lines, settings, dialect.decimal)
    numeric_columns = [j for j, column in columns.items() if not column.is_stamp]
    is_one_row = len(table.values) == 1 and len(column_headings) < len(kept)
    if is_one_row:
        row = np.array([columns[j].values[0] for j in numeric_columns])
        columns = {0: Column(Heading(), row)}
    recording = recording_of(columns, options, stated_rate, partial(parsing.line_of, file, dialect))
    recording.encoding = TableForm(dialect, numeric_columns if is_one_row else recording.encoding, is_one_row)
    recording.notes += [
        *notes,
        *table.notes,
        *(f"Column {j + 1} holds text, and was skipped." for j in dialect.words if j - 1 not in dialect.units),
    ]
    return recording
