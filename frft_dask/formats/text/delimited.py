"""Columns of numbers in a text or CSV file."""

import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from frft_dask.common.charsets import encoding_of
from frft_dask.common.errors import InputError
from frft_dask.formats import rates
from frft_dask.formats.recording import Recording, Stated
from frft_dask.formats.text import dialect, headings, parsing, skipped_rows
from frft_dask.formats.text.cells import Kind
from frft_dask.formats.text.columns import recording_of
from frft_dask.formats.text.headings import Heading
from frft_dask.formats.text.timing import Column

# Some instruments write hundreds of lines of settings.
_SAMPLED_LINES = 2000
_SAMPLED_CHARACTERS = 1 << 20


class TableForm(NamedTuple):
    dialect: dialect.Dialect
    columns: list[int]  # Those that hold samples, in the sequence of the channels.
    is_one_row: bool  # Then they are the samples of one signal.


def text_encoding(path: Path) -> str:
    with path.open("rb") as raw:
        return encoding_of(raw.read(_SAMPLED_CHARACTERS))


def open_text(path: Path) -> IO[str]:
    return path.open(encoding=text_encoding(path), errors="replace")


def first_lines(file: IO[str]) -> list[str]:
    lines, size = list[str](), 0
    while len(lines) < _SAMPLED_LINES and (size < _SAMPLED_CHARACTERS or len(lines) < 16) and (line := file.readline()):
        lines.append(line)
        size += len(line)
    return lines


def holds_a_table(path: Path, rows: int) -> bool:
    """Whether it has at least so many rows of numbers."""
    with open_text(path) as file:
        lines = first_lines(file)
    try:
        return len(lines) - dialect.detect(lines, None, None).first_line >= rows - 1
    except InputError as error:
        return str(error).startswith("Line")


def _values(table: parsing.ParsedTable, j: int, kind: Kind) -> Any:
    slot = table.slots[j]
    if kind is Kind.COMPLEX:
        return table.values[:, slot : slot + 2].view(complex)[:, 0]
    return [table.values[:, slot], table.values[:, slot + 1]] if kind is Kind.STAMP else table.values[:, slot]


def read(path: Path, options: Stated, stack: ExitStack) -> Recording:
    file = stack.enter_context(open_text(path))
    found = dialect.detect(first_lines(file), options.delimiter, options.decimal)
    notes = skipped_rows.check_rows_above(found)
    table = parsing.parse(file, found, stack.enter_context(tempfile.TemporaryFile()))  # noqa: SIM115
    if not any(found.kinds[j] is not Kind.STAMP for j in table.used):
        raise InputError("It holds no samples.")
    if table.doubt and options.sample_rate is None:
        raise InputError(table.doubt)
    named, settings = headings.read(found, table.used)
    # An empty column is a channel only if it has a name.
    channels = [j for j, each in named.items() if j and each.name.lower() not in ("", "comment")]
    kept = [j for j in found.kinds if j in table.used or j in channels]
    columns = {
        j: Column(named.get(j, Heading()), _values(table, j, found.kinds[j]), found.kinds[j] is Kind.STAMP)
        for j in kept
    }
    stated_rate = partial(rates.in_lines, settings, found.decimal)
    across = [j for j, each in columns.items() if not each.is_stamp]
    if is_one_row := len(table.values) == 1 and len(named) < len(kept):
        row = np.array([columns[j].values[0] for j in across])
        columns = {0: Column(Heading(), row)}
    recording = recording_of(columns, options, stated_rate, partial(parsing.line_of, file, found))
    recording.encoding = TableForm(found, across if is_one_row else recording.encoding, is_one_row)
    recording.notes += [
        *notes,
        *table.notes,
        *(f"Column {j + 1} holds text, and was left out." for j in found.words if j - 1 not in found.units),
    ]
    return recording
