"""Rewrite a text table's cells of samples. Its settings, names, times and comments stay as they are."""

import cmath
import itertools
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from frft_dask.formats.recording import Recording
from frft_dask.formats.text import cells
from frft_dask.formats.text.delimited import TableForm, text_encoding
from frft_dask.formats.text.parsing import data_rows

_ROWS_AT_ONCE = 1 << 16
# Adding up frames rounds a sample by less than this fraction. A cell that changes no more than that keeps its text.
_ROUNDING = 1e-13
_AROUND_A_NUMBER = re.compile(r'([\s"\ufeff]*)(.*?)([\s"]*)', re.S)


def _rows_of_values(recording: Recording, form: TableForm) -> Iterator[list[complex]]:
    """Yield the new values for each row of the table, one for each column in `form.columns`."""
    if form.is_one_row:
        yield recording.whole().tolist()
        return
    is_iq = recording.dtype.kind == "c" and all(form.dialect.kinds[j] is not cells.Kind.COMPLEX for j in form.columns)
    has_segments = recording.names.get(0) == "segment"
    rows, *channels = recording.shape[1:] if has_segments else recording.shape
    for segment in range(recording.shape[0] if has_segments else 1):
        for start in range(0, rows, _ROWS_AT_ONCE):
            times = slice(start, min(start + _ROWS_AT_ONCE, rows))
            box = (times, *(slice(0, size) for size in channels))
            if has_segments:
                box = (slice(segment, segment + 1), *box)
            values = np.reshape(recording.read(box), (times.stop - start, -1))
            yield from (np.hstack([values.real, values.imag]) if is_iq else values).tolist()


def _rewritten_cell(old: str, value: complex, decimal: str) -> str:
    """Return a cell's text for a new value, in the old text's style. Keep it if the value is the same or not finite."""
    before, text, after = _AROUND_A_NUMBER.fullmatch(old).groups()  # type: ignore[union-attr]
    old_value = cells.complex_number(text.replace("\u2212", "-"), decimal)
    if not cmath.isfinite(value) or (old_value is not None and cmath.isclose(value, old_value, rel_tol=_ROUNDING)):
        return old
    new = repr(value.real)
    imaginary_unit = re.search(r"\*?[iIj]m?(?=\)?$)", text)
    if imaginary_unit or value.imag:
        new = f"{new}{value.imag:+}{imaginary_unit[0] if imaginary_unit else 'j'}"
        new = f"({new})" if text.startswith("(") else new
    return before + new.replace(".", decimal) + after


def _rewritten_line(old: str, cell_pattern: re.Pattern[str], values: dict[int, complex], decimal: str) -> str:
    """Return a line with new values in its cells. `values` is keyed by column."""
    columns = itertools.count()

    def replaced(match: re.Match[str]) -> str:
        value = values.get(next(columns))
        return match[0] if value is None else _rewritten_cell(match[0], value, decimal)

    return cell_pattern.sub(replaced, old)


def rewrite(recording: Recording, source: Path, path: Path) -> None:
    """Write a copy of the table `source` with the recording's samples."""
    form: TableForm = recording.encoding
    dialect = form.dialect
    encoding = text_encoding(source)
    mark = re.escape(dialect.delimiter)
    if dialect.delimiter == " ":
        cell_pattern = re.compile(r'(?:"[^"]*"|\S)+')
    else:
        cell_pattern = re.compile(rf'(?:^|(?<={mark}))(?:"[^"]*"|[^{mark}\r\n])*')
    rows = _rows_of_values(recording, form)
    lossless = {"encoding": encoding, "errors": "surrogateescape", "newline": ""}
    with source.open(**lossless) as old, path.open("w", **lossless) as new:  # type: ignore[call-overload]
        for number, line in enumerate(old, 1):
            is_data = number >= dialect.first_line and any(data_rows([line], dialect, number))
            values = next(rows, None) if is_data else None  # Any lines after the last row are a footer.
            if values is not None:
                line = _rewritten_line(
                    line, cell_pattern, dict(zip(form.columns, values, strict=True)), dialect.decimal
                )
            new.write(line)
